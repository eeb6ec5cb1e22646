"""The BMDR of Gray-labelled QAM on an AWGN channel with exact demapping."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Real
from linkadapt.kernels.compiler import inline
from linkadapt.nr import qam
from linkadapt.nr.mcs import MODULATION_ORDERS, PI2_BPSK

MIN_SNR_DB = -40.0
STEP_DB = 0.2
SNR_GRID_DB = MIN_SNR_DB + STEP_DB * np.arange(401)
# A π/2-BPSK symbol gives one bit all the energy that QPSK shares between two.
BPSK_GAIN_DB = 10 * math.log10(2)
# The three tables of `lookup_tables`.
AWGN_BMDR, AWGN_ERROR, _INVERSE = range(3)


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
    if order == PI2_BPSK:
        return awgn_bmdr(2, np.add(snr_db, BPSK_GAIN_DB))
    return np.asarray(np.interp(np.asarray(snr_db), SNR_GRID_DB, curves()[0, order // 2 - 1]))


def awgn_snr_db(order: int, bmdr: ArrayLike) -> Real:
    """The inverse of `awgn_bmdr`."""
    if order == PI2_BPSK:
        return awgn_snr_db(2, bmdr) - BPSK_GAIN_DB
    curve = curves()[0, order // 2 - 1]
    rising = curve < 1 - 1e-9
    return np.asarray(np.interp(np.asarray(bmdr), curve[rising], SNR_GRID_DB[rising]))


@cache
def lookup_tables() -> Real:
    """[3, order // 2, points] for kernels: `curves`, and the inverse of the first."""
    orders = (PI2_BPSK, *MODULATION_ORDERS)
    tables = np.zeros((3, len(orders), len(SNR_GRID_DB)), np.float32)
    tables[:_INVERSE, 1:] = curves()
    tables[AWGN_BMDR, 0] = awgn_bmdr(PI2_BPSK, SNR_GRID_DB)
    for row, curve in enumerate(tables[AWGN_BMDR].astype(float)):
        rising = curve < 1 - 1e-6
        places = _stretched(curve[rising])
        grid = np.linspace(0, 1, len(curve))
        tables[_INVERSE, row] = np.interp(grid, places, SNR_GRID_DB[rising])
    return tables


@inline
def _stretched(bmdr: Any) -> Any:
    """From 0 to 1, with room at both ends, where the SNR changes fast."""
    return 0.5 * (1 + np.sqrt(bmdr) - np.sqrt(np.sqrt(1 - bmdr)))


@inline
def _read(tables: Real, which: int, order: int, place: float) -> float:
    place = min(max(place, 0.0), tables.shape[2] - 1.001)
    row, below = np.uint64(order >> 1), np.uint32(place)
    low: float = tables[which, row, below]
    high: float = tables[which, row, np.uint32(below + 1)]
    return low + (place - below) * (high - low)


@inline
def bmdr_at(tables: Real, order: int, snr_db: float) -> float:
    """`awgn_bmdr` inside a kernel."""
    return _read(tables, AWGN_BMDR, order, (snr_db - MIN_SNR_DB) * (1 / STEP_DB))


@inline
def snr_db_at(tables: Real, order: int, bmdr: float) -> float:
    """`awgn_snr_db` inside a kernel."""
    place = _stretched(min(max(bmdr, 0.0), 1.0)) * (tables.shape[2] - 1)
    return _read(tables, _INVERSE, order, place)
