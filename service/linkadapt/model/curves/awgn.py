"""The BMDR of Gray-labelled QAM on an AWGN channel with exact demapping."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.nr import qam
from linkadapt.nr.mcs import ALL_ORDERS, MODULATION_ORDERS, PI2_BPSK

MIN_SNR_DB = -40.0
STEP_DB = 0.2
SNR_GRID_DB = MIN_SNR_DB + STEP_DB * np.arange(401)
# A π/2-BPSK symbol gives one bit all the energy that QPSK shares between two.
BPSK_GAIN_DB = 10 * math.log10(2)
# A curve is read up to this far from its length, so that there is a point to the right.
LAST_POINT_GAP = 1.001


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
def bmdr_by_level(order: int) -> Real:
    """Of each bit of one axis, [order / 2, SNR_GRID_DB]."""
    (log_p, weights) = _posterior(order)
    bits = qam.label_bits(order)
    agrees = (bits[: len(bits) // 2, None, :] == bits[None, :, :]).astype(float)
    return np.asarray(
        1 + np.einsum("slnb,n->bs", np.log2(np.exp(log_p) @ agrees), weights) / len(agrees)
    )


@cache
def curves() -> Real:
    """[2, order / 2 - 1, SNR_GRID_DB]: the BMDR, and the mean squared error of a soft symbol."""
    result = np.empty((2, len(MODULATION_ORDERS), len(SNR_GRID_DB)))
    for row, order in enumerate(MODULATION_ORDERS):
        log_p, weights = _posterior(order)
        p = np.exp(log_p)
        levels = qam.amplitudes(order)
        half = len(levels) // 2
        result[0, row] = bmdr_by_level(order).mean(0)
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


@inline
def _stretched(bmdr: Any) -> Any:
    """From 0 to 1, with room at both ends, where the SNR changes fast."""
    return 0.5 * (1 + np.sqrt(bmdr) - np.sqrt(np.sqrt(1 - bmdr)))


def _kernel_curves() -> tuple[Real, Real, Real]:
    bmdr, symbol_error, snr_db = np.zeros((3, len(ALL_ORDERS), len(SNR_GRID_DB)), np.float32)
    bmdr[1:], symbol_error[1:] = curves()
    bmdr[0] = awgn_bmdr(PI2_BPSK, SNR_GRID_DB)
    grid = np.linspace(0, 1, len(SNR_GRID_DB))
    for row, curve in enumerate(bmdr.astype(float)):
        rising = curve < 1 - 1e-6  # above that, single precision is flat
        snr_db[row] = np.interp(grid, _stretched(curve[rising]), SNR_GRID_DB[rising])
    return bmdr, symbol_error, snr_db


# The curves as kernels read them: float32, [modulation order // 2, points]. The first two are on
# SNR_GRID_DB. The third is the inverse of the first, on an even grid of `_stretched` BMDRs.
BMDR_CURVES, SYMBOL_ERROR_CURVES, _SNR_CURVES_DB = _kernel_curves()
# Transposed, and padded so that any point starts LANES numbers.
_BMDR_BY_POINT = np.ascontiguousarray(np.pad(BMDR_CURVES.T, ((0, LANES), (0, 0))))
_LAST_POINT = len(SNR_GRID_DB) - LAST_POINT_GAP


@inline
def _interpolate(curves: Real, order: int, point: float) -> float:
    """Unsigned indices spare numba a test for negative ones."""
    point = min(max(point, 0.0), _LAST_POINT)
    row = np.uint64(order >> 1)
    below = np.uint32(point)
    low: float = curves[row, below]
    high: float = curves[row, np.uint32(below + 1)]
    return low + (point - below) * (high - low)


@inline
def bmdr_at(order: int, snr_db: float) -> float:
    """`awgn_bmdr` inside a kernel."""
    return _interpolate(BMDR_CURVES, order, (snr_db - MIN_SNR_DB) * (1 / STEP_DB))


@inline
def bmdr_at_each_order(snr_db: float) -> Vec:
    """`bmdr_at`, with order m in lane m // 2. The lanes after those mean nothing."""
    point = min(max((snr_db - MIN_SNR_DB) * (1 / STEP_DB), 0.0), _LAST_POINT)
    below = int(point)
    low = simd.load(_BMDR_BY_POINT, below * len(ALL_ORDERS))
    high = simd.load(_BMDR_BY_POINT, (below + 1) * len(ALL_ORDERS))
    return low + (point - below) * (high - low)


@helper
def snr_db_at(order: int, bmdr: float) -> float:
    """`awgn_snr_db` inside a kernel."""
    point = _stretched(min(max(bmdr, 0.0), 1.0)) * (len(SNR_GRID_DB) - 1)
    return _interpolate(_SNR_CURVES_DB, order, point)
