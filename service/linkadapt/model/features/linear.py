"""The feature rows of a linear detector."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import ALONE, LINEAR
from linkadapt.channel.linalg import power
from linkadapt.kernels.compiler import kernel
from linkadapt.model.curves.awgn import BPSK_GAIN_DB, bmdr_at
from linkadapt.model.features.common import BASE, BOUND, COMMON, DB_UNIT, LMMSE, LMMSE_DB, SNR_DB
from linkadapt.nr.mcs import PI2_BPSK

WIDTH = COMMON + 2


@kernel
def rows_of(
    covariance: Complex, levels_db: Real, samples: int, orders: Ints, groups: Ints, tables: Real
) -> Real:
    """As `features.Features.rows`. The first columns are those of `columns.put_common`."""
    n = orders.shape[1]
    rows = np.empty((len(groups) * samples, n, WIDTH), np.float32)
    for job in range(len(groups)):
        for i in range(n):
            order, gain_db = orders[groups[job], i], 0.0
            if order == PI2_BPSK:  # to the network, QPSK at twice the SNR
                order, gain_db = 2, BPSK_GAIN_DB
            for sample in range(samples):
                at, row = (
                    np.uint64(groups[job] * samples + sample),
                    np.uint64(job * samples + sample),
                )
                lmmse_db = levels_db[at, i, LINEAR] + gain_db
                snr_db = levels_db[at, i, ALONE] + gain_db
                rows[row, i, BASE] = rows[row, i, LMMSE] = bmdr_at(tables, order, lmmse_db)
                rows[row, i, BOUND] = bmdr_at(tables, order, snr_db)
                rows[row, i, LMMSE_DB] = lmmse_db * (1 / DB_UNIT)
                rows[row, i, SNR_DB] = snr_db * (1 / DB_UNIT)
                rows[row, i, 5], rows[row, i, 6] = order * 0.25 - 1, order == 2
                # Each interferer's share of the error: few large ones make it far from Gaussian.
                error = covariance[at, i, i].real
                total, squares, unit = 0.0, 0.0, 1 / max(error * (1 - error), 1e-15)
                for j in range(n):
                    share = 0.0 if j == i else min(power(covariance[at, i, j]) * unit, 1.0)
                    total, squares = total + share, squares + share * share
                rows[row, i, COMMON], rows[row, i, COMMON + 1] = total, squares
    return rows
