"""How reliable each bit of a QAM symbol is, as the SNR of a QPSK symbol whose bits are as good.

The two axes of a symbol are alike, so order m has m / 2 levels. The first is the most reliable.
Soft combining adds the LLRs of a bit's copies, and so these SNRs.
"""

import numpy as np

from linkadapt.arrays import Real
from linkadapt.model.curves.awgn import (
    BPSK_GAIN_DB,
    SNR_GRID_DB,
    awgn_snr_db,
    bmdr_by_level,
)
from linkadapt.nr.mcs import ALL_ORDERS

MAX_LEVELS = ALL_ORDERS[-1] // 2


def _level_snrs() -> Real:
    snrs_db = np.full((len(ALL_ORDERS), MAX_LEVELS, len(SNR_GRID_DB)), -np.inf)
    snrs_db[0, 0] = SNR_GRID_DB + BPSK_GAIN_DB
    snrs_db[1, 0] = SNR_GRID_DB
    for order in ALL_ORDERS[2:]:
        snrs_db[order // 2, : order // 2] = awgn_snr_db(2, bmdr_by_level(order))
    return np.asarray(10 ** (snrs_db / 10))


LEVEL_SNRS = _level_snrs()  # linear, [order // 2, level, SNR_GRID_DB]
