"""Writes umi_16x4.npz: four UEs in TR 38.901 UMi NLoS on 16 antennas and 24 PRBs."""

from pathlib import Path

import numpy as np

from linkadapt.offline.sites import Site, draw_ues

SEED = 1
SNR_DB = np.array([-4, 0, 4, 8])

ues = draw_ues(Site("umi", 2, 8, False, los=False), 4, 1, 24, np.random.default_rng(SEED))
h = ues[..., 0].transpose(1, 2, 0) * 10 ** (SNR_DB / 20)
np.savez(Path(__file__).with_name("umi_16x4.npz"), h=h.astype(np.complex64), noise_power=1.0)
