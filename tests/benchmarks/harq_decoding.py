"""The rounds and the residual BLER of UEs with `harq`, by decoding with soft combining.

    PYTHONPATH=tests python tests/benchmarks/harq_decoding.py lmmse kbest32

`harq_link.py` has the loop. Each row has drops of UMi on 4 antennas and 6 PRBs, with a random SNR
and speed for each UE. Every block counts, from a UE's first on.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from harq_link import SLOT_STEP, Tally, run
from linkadapt import Harq, LinkAdapter
from linkadapt.offline.sites import PRB_HZ, moving_ue

PRBS, UPLINK_SLOTS = 6, 500
DROPS = {1: 10, 3: 4}  # by the UEs of the group
CASES = [
    (1, Harq(4, resizable=True, residual_bler=0.001)),
    (1, Harq(2, resizable=True, residual_bler=0.01)),
    (1, Harq(2, resizable=True, residual_bler=0.001)),
    (3, Harq(4, rv_sequence=[0], residual_bler=0.001)),
    (3, Harq(2, residual_bler=0.01)),
    (3, Harq(2, residual_bler=0.001)),
]


def draw(num_ues, rng):
    seconds = np.arange(UPLINK_SLOTS) * SLOT_STEP * 500e-6
    hertz = np.arange(12 * PRBS) * PRB_HZ / 12
    by_ue = [
        moving_ue("umi", 4, 1, 10 ** rng.uniform(0.3, 1.7), seconds, hertz, rng)
        * np.float32(10 ** ((rng.uniform(-3, 9) + 3 * (num_ues - 1)) / 20))
        for _ in range(num_ues)
    ]
    return np.concatenate(by_ue, axis=-1)


def main(detectors):
    adapter, rng = LinkAdapter(), np.random.default_rng(1)
    drops = {ues: [draw(ues, rng) for _ in range(count)] for ues, count in DROPS.items()}
    for detector in detectors:
        for num_ues, harq in CASES:
            by_drop = [run(adapter, h, detector, harq, rng) for h in drops[num_ues]]
            tally = Tally.of([block for blocks in by_drop for block in blocks])
            print(
                f"{detector}, {num_ues} UEs, {harq}: {tally.blocks} blocks, "
                f"{tally.first_bler:.1%} fail at first, {tally.rounds:.3f} rounds "
                f"({tally.expected_rounds:.3f} expected), {tally.residual_bler:.3%} are left "
                f"({tally.expected_residual:.3%} expected), {tally.bits_per_prb:.1f} bits a PRB",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
