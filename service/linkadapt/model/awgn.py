"""The BMDR of Gray-labelled QAM on an AWGN channel with exact demapping."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Real
from linkadapt.nr import qam
from linkadapt.nr.mcs import MODULATION_ORDERS

MIN_SNR_DB = -40.0
STEP_DB = 0.2
SNR_GRID_DB = MIN_SNR_DB + STEP_DB * np.arange(401)


def _posterior(order: int) -> tuple[Real, Real]:
    """Log-posteriors [snr, level sent, noise node, level], and the weight of each noise node."""
    nodes, weights = np.polynomial.hermite.hermgauss(40)
    levels = qam.amplitudes(order)
    # By symmetry, the positive levels stand for all.
    distance = levels[: len(levels) // 2, None, None] - levels
    root_snr = 10 ** (SNR_GRID_DB / 20)[:, None, None, None]
    log_p = -((root_snr * distance + nodes[:, None]) ** 2)
    return log_p - np.log(np.exp(log_p).sum(-1, keepdims=True)), weights / weights.sum()


@cache
def curves() -> Real:
    """[2, order / 2 - 1, SNR_GRID_DB]: the BMDR, and the mean squared error of a soft symbol."""
    result = np.empty((2, len(MODULATION_ORDERS), len(SNR_GRID_DB)))
    for row, order in enumerate(MODULATION_ORDERS):
        log_p, weights = _posterior(order)
        p, bits, levels = np.exp(log_p), qam.label_bits(order), qam.amplitudes(order)
        half = len(levels) // 2
        agrees = (bits[:half, None, :] == bits[None, :, :]).astype(float)
        result[0, row] = 1 + (np.log2(p @ agrees).mean(-1) @ weights).mean(-1)
        result[1, row] = 2 * ((p @ levels - levels[:half, None]) ** 2 @ weights).mean(-1)
    return result.clip(0, 1)


def awgn_bmdr(order: int, snr_db: ArrayLike) -> Real:
    """The BMDR at an SNR per symbol (Es/N0)."""
    return np.asarray(np.interp(np.asarray(snr_db), SNR_GRID_DB, curves()[0, order // 2 - 1]))


def awgn_snr_db(order: int, bmdr: ArrayLike) -> Real:
    """The inverse of `awgn_bmdr`."""
    curve = curves()[0, order // 2 - 1]
    rising = curve < 1 - 1e-9
    return np.asarray(np.interp(np.asarray(bmdr), curve[rising], SNR_GRID_DB[rising]))
