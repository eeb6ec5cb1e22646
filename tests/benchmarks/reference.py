"""What the speed benchmarks share: UMi channels of the reference request, and Sionna's decision."""

import time

import numpy as np
import torch
from sionna.phy.mimo import lmmse_matrix
from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction

from linkadapt.offline.sites import Site, draw_ues


def umi_groups(count, rng, prbs=24):
    """[count, PRBs, 16 antennas, 4 UEs], at -4 to 12 dB for each antenna."""
    drawn = draw_ues(Site("umi", 2, 8, False, los=False), 4 * count, 1, prbs, rng)
    h = drawn.reshape(count, 4, prbs, 16).transpose(0, 2, 3, 1)
    return np.ascontiguousarray(h * 10 ** (rng.uniform(-4, 12, (count, 1, 1, 1)) / 20), "c8")


def sionnas_decision():
    """The LMMSE SINR and then the inner loop, for whitened [groups, PRBs, antennas, UEs].

    This is Sionna's fastest way: `lmmse_matrix` with no covariance solves only UEs × UEs systems.
    """
    inner_loop = InnerLoopLinkAdaptation(PHYAbstraction(), bler_target=0.1)

    def decide(h, mcs_table_index=2):
        h = torch.from_numpy(h)
        gain = (lmmse_matrix(h, s=None) * h.mT).sum(-1).real  # the diagonal of GH
        sinr = (gain / (1 - gain))[:, None, :, :, None]
        return inner_loop(sinr=sinr, mcs_table_index=mcs_table_index, mcs_category=0)

    return decide


def seconds(work, *arguments, **options):
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start
