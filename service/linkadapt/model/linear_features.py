"""The feature rows of a linear detector."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, kernel
from linkadapt.channel.linalg import error_covariance, power
from linkadapt.model.columns import COMMON, decibels, get, put_common, spread_orders, write_rows
from linkadapt.simd import LANES

WIDTH = COMMON + 2


@kernel
def rows_of(gram: Complex, orders: Ints, tables: Real) -> Real:
    samples, n, _ = gram.shape
    rows = np.empty((len(orders), samples, n, WIDTH), np.float32)
    covariance, layers = np.empty((n, n), np.complex128), np.empty((LANES, n), np.int64)
    layers[:] = np.arange(n)
    out, levels = np.empty((n, WIDTH, LANES), np.float32), np.ones((2, n, LANES), np.float32)
    m = np.full((1, n, LANES), 2, np.float32)
    for first in range(0, samples, LANES):
        count = min(LANES, samples - first)
        for lane in range(count):
            error_covariance(gram[first + lane], covariance)
            for i in range(n):
                error = covariance[i, i].real
                # Each interferer's share of the error: few large ones make it far from Gaussian.
                total, squares, unit = 0.0, 0.0, 1 / max(error * (1 - error), 1e-15)
                for j in range(n):
                    share = 0.0 if j == i else min(power(covariance[i, j]) * unit, 1.0)
                    total, squares = total + share, squares + share * share
                out[i, COMMON, lane], out[i, COMMON + 1, lane] = total, squares
                levels[0, i, lane], levels[1, i, lane] = (
                    1 / error - 1,
                    gram[first + lane, i, i].real,
                )
        for choice in range(len(orders)):
            spread_orders(orders[choice], first, layers, count, m)
            for i in range(n):
                lmmse_db, snr_db = decibels(get(levels, 0, i)), decibels(get(levels, 1, i))
                put_common(out, i, tables, get(m, 0, i), lmmse_db, snr_db)
            write_rows(out, layers, count, rows[choice, first:])
    return rows
