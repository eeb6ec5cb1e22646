"""What the speed benchmarks share: UMi channels of the reference request, and Sionna's decision."""

import re
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import torch
from sionna.phy.mimo import lmmse_equalizer
from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction

from linkadapt.offline.sites import Site, draw_ues

LOOPBACK = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
SERVE = [sys.executable, "-m", "linkadapt", "serve", *LOOPBACK]


def umi_groups(count, rng):
    """[count, 24 PRBs, 16 antennas, 4 UEs], at -4 to 12 dB for each antenna."""
    drawn = draw_ues(Site("umi", 2, 8, False, los=False), 4 * count, 1, 24, rng)
    h = drawn.reshape(count, 4, 24, 16).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(h * 10 ** (rng.uniform(-4, 12, (count, 1, 1, 1)) / 20), "c8")


def sionnas_decision(groups):
    """The LMMSE SINR and then the inner loop, for this many groups at once."""
    inner_loop = InnerLoopLinkAdaptation(PHYAbstraction(), bler_target=0.1)
    y, noise = torch.zeros(groups, 24, 16, dtype=torch.cfloat), torch.eye(16, dtype=torch.cfloat)

    def decide(h):
        _, error = lmmse_equalizer(y, torch.from_numpy(h), noise, whiten_interference=False)
        sinr = (1 / error).reshape(groups, 1, 24, 4, 1)
        return inner_loop(sinr=sinr, mcs_table_index=2, mcs_category=0)

    return decide


def seconds(work, *arguments, **options):
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


@contextmanager
def running(command):
    """Yields the server's process and its address."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stderr if "serving on" in line)
            yield process, re.search(r"serving on ([\d.:]+)", line)[1]
        finally:
            process.terminate()
