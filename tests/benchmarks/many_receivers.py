"""The closed loop behind receivers that `random_receivers` draws, once it has settled.

PYTHONPATH=tests python tests/benchmarks/many_receivers.py
"""

import numpy as np

from linkadapt import LinkAdapter
from random_receivers import RandomReceiver, play

SEEDS = range(100, 140)

if __name__ == "__main__":
    adapter = LinkAdapter(detectors=["lmmse"])
    shares, blers = np.transpose([play(adapter, RandomReceiver.draw(seed)) for seed in SEEDS])
    print(
        f"{len(SEEDS)} receivers: {shares.mean():.3f} of the best MCS's bits, at worst "
        f"{shares.min():.3f}, and {np.sum(shares < 0.9)} under 0.9; BLER at worst {blers.max():.1%}"
    )
