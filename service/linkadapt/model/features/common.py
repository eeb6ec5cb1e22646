"""The columns that every kind of feature row starts with, and the lane arithmetic behind them.

Features are computed with one sample in each SIMD lane, in arrays of [a, b, LANES].
"""

import math

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.model.curves.awgn import AWGN_BMDR, MIN_SNR_DB, STEP_DB

BASE = 0  # the closed-form estimate that the network corrects
LMMSE = 1  # the AWGN BMDR at the LMMSE SINR
BOUND = 2  # the same with no interference: no detector does better
LMMSE_DB = 3  # in units of DB_UNIT
SNR_DB = 4
COMMON = 7  # 5 and 6 are the modulation
DB_UNIT = 20.0


@inline
def get(array: Real, a: int, b: int) -> Vec:
    return simd.load(array, (a * array.shape[1] + b) * LANES)


@inline
def put(array: Real, a: int, b: int, value: Vec) -> None:
    simd.store(array, (a * array.shape[1] + b) * LANES, simd.full(value))


@inline
def decibels(ratio: Vec) -> Vec:
    return 10 / math.log(10) * simd.log(simd.clip(ratio, 1e-4, 1e30))


@inline
def awgn(tables: Real, which: int, order: Vec, snr_db: Vec) -> Vec:
    points = tables.shape[2]
    place = simd.clip((snr_db - MIN_SNR_DB) * (1 / STEP_DB), 0, points - 1.001)
    below = simd.floor(place)
    index = (tables.shape[1] * which + order * 0.5) * points + below
    low = simd.gather(tables, index)
    return low + (place - below) * (simd.gather(tables, index + 1) - low)


@inline
def put_common(out: Real, i: int, tables: Real, order: Vec, lmmse_db: Vec, snr_db: Vec) -> None:
    put(out, i, LMMSE, awgn(tables, AWGN_BMDR, order, lmmse_db))
    put(out, i, BASE, get(out, i, LMMSE))
    put(out, i, BOUND, awgn(tables, AWGN_BMDR, order, snr_db))
    put(out, i, LMMSE_DB, lmmse_db * (1 / DB_UNIT))
    put(out, i, SNR_DB, snr_db * (1 / DB_UNIT))
    put(out, i, 5, order * 0.25 - 1)
    put(out, i, 6, simd.if_less(order, 3, 1, 0))
