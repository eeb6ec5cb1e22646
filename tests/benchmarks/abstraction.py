"""The PHY abstraction against our own full link, on one core, on the same channels and grants.

python tests/benchmarks/abstraction.py
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.offline.sites import Site, draw_ues

GROUPS, SLOTS, ALLOCATION = 16, 16, Allocation(24)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def compare(adapter, detector, h, rng):
    ues = [Ue(ue, mcs_table="qam256") for ue in range(4)]
    decisions = [
        adapter.select_mcs(ChannelEstimate(one, 1.0), ALLOCATION, ues, detectors=[detector])
        for one in h
    ]
    mcs = np.array([[grant.mcs_index for grant in one.grants] for one in decisions])
    every_h, every_mcs = h.repeat(SLOTS, axis=0), mcs.repeat(SLOTS, axis=0)

    def link(groups=GROUPS):
        for one, indices in zip(h[:groups], mcs, strict=False):
            grants = [(STANDARD_TABLES["qam256"][index], 1) for index in indices]
            count_block_errors(find_detector(detector).detect, one, ALLOCATION, grants, SLOTS, rng)

    def abstract():
        options = {"mcs_table": "qam256", "detector": detector}
        adapter.predict_links(every_h, ALLOCATION, every_mcs, **options).sample_acks(rng)

    link(1), abstract()
    full, fast = seconds(link), np.median([seconds(abstract) for _ in range(9)])
    each = 1e6 / GROUPS / SLOTS
    print(f"{detector}: {full * each:.0f} against {fast * each:.0f} µs, {full / fast:.0f} times")


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    drawn = draw_ues(Site("umi", 2, 8, False, los=False), 4 * GROUPS, 1, 24, generator)
    channels = drawn.reshape(GROUPS, 4, 24, 16).transpose(0, 2, 3, 1)
    channels = channels * 10 ** (generator.uniform(-4, 12, (GROUPS, 1, 1, 1)) / 20)
    with threadpool_limits(1):
        for name in ("kbest32", "lmmse"):
            compare(LinkAdapter(), name, channels.astype(np.complex64), generator)
