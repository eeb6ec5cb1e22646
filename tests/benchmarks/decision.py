"""A decision in process against Sionna's LMMSE-only one, on one core: 16 x 4, 24 PRBs, qam256.

python tests/benchmarks/decision.py
"""

import time

import numpy as np
import torch
from sionna.phy.mimo import lmmse_equalizer
from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
from linkadapt.offline.sites import Site, draw_ues

GROUPS = 64


def median_seconds(decide, channels):
    decide(channels[0])
    seconds = []
    for h in channels:
        start = time.process_time()
        decide(h)
        seconds.append(time.process_time() - start)
    return np.median(seconds)


def sionnas():
    inner_loop = InnerLoopLinkAdaptation(PHYAbstraction(), bler_target=0.1)
    y, noise = torch.zeros(24, 16, dtype=torch.complex64), torch.eye(16, dtype=torch.complex64)

    def decide(h):
        _, error = lmmse_equalizer(y, torch.from_numpy(h), noise, whiten_interference=False)
        return inner_loop(sinr=(1 / error).reshape(1, 24, 4, 1), mcs_table_index=2, mcs_category=0)

    return decide


def ours(*detectors):
    adapter, ues = LinkAdapter(detectors=detectors), [Ue(i, mcs_table="qam256") for i in range(4)]
    return lambda h: adapter.select_mcs(ChannelEstimate(h, 1.0), Allocation(24), ues)


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    drawn = draw_ues(Site("umi", 2, 8, False, los=False), 4 * GROUPS, 1, 24, rng)
    groups = drawn.reshape(GROUPS, 4, 24, 16).transpose(0, 2, 3, 1)
    groups = (groups * 10 ** (rng.uniform(-4, 12, (GROUPS, 1, 1, 1)) / 20)).astype(np.complex64)
    with threadpool_limits(1):
        reference = median_seconds(sionnas(), groups)
        print(f"Sionna: {1e3 * reference:.2f} ms")
        for names in (("lmmse",), ("lmmse", "kbest32")):
            own = median_seconds(ours(*names), groups)
            print(f"{', '.join(names)}: {1e3 * own:.2f} ms, {own / reference:.2f} of Sionna's")
