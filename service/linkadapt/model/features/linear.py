"""The feature rows of a linear detector, in which no layer depends on another's modulation."""

import numpy as np

from linkadapt.arrays import Complex, Ints1D, Ints2D, Real, Record, dtype_of
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.linalg import power
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.awgn import BPSK_GAIN_DB, bmdr_at
from linkadapt.model.features.common import DB_UNIT, CommonFeatures, Feature, width_of
from linkadapt.nr.mcs import PI2_BPSK


class LinearRow(Record):
    """A few strong interferers make the error far from Gaussian, which the last two fields tell."""

    common: CommonFeatures
    interference_share: Feature  # Σ sⱼ, where sⱼ is layer j's share of this layer's error
    interference_concentration: Feature  # Σ sⱼ²


_ROW = dtype_of(LinearRow)
WIDTH = width_of(_ROW)


@kernel
def linear_rows(channels: ChannelBatch, orders: Ints2D, groups: Ints1D) -> Real:
    """As `kinds.Features`."""
    count = 0
    for index in groups:
        count += channels.groups[index].num_samples * channels.groups[index].num_layers
    matrix = np.empty((count, WIDTH), np.float32)
    rows = matrix.reshape(-1).view(_ROW)
    at = 0
    for index in groups:
        group = channels.groups[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            covariance = channels.error_covariance[sample]
            for layer in range(group.num_layers):
                order = orders[index, layer]
                gain_db = 0.0
                if order == PI2_BPSK:  # to the network, QPSK at twice the SNR
                    order = 2
                    gain_db = BPSK_GAIN_DB
                sinr_db = channels.lmmse_sinr_db[sample, layer] + gain_db
                snr_db = channels.snr_db[sample, layer] + gain_db
                _put_common(rows[at], order, sinr_db, snr_db)
                _put_interference(rows[at], covariance, layer, group.num_layers)
                at += 1
    return matrix


@inline
def _put_common(row: LinearRow, order: int, sinr_db: float, snr_db: float) -> None:
    common = row.common
    common.closed_form_bmdr = common.lmmse_bmdr = bmdr_at(order, sinr_db)
    common.interference_free_bmdr = bmdr_at(order, snr_db)
    common.lmmse_sinr = sinr_db * (1 / DB_UNIT)
    common.snr = snr_db * (1 / DB_UNIT)
    common.modulation = order * 0.25 - 1
    common.is_qpsk = order == 2


@inline
def _put_interference(row: LinearRow, covariance: Complex, layer: int, num_layers: int) -> None:
    """With the error covariance C, sⱼ = |Cᵢⱼ|² / (Cᵢᵢ (1 − Cᵢᵢ)) for layer i."""
    error = covariance[layer, layer].real
    total = 0.0
    squares = 0.0
    unit = 1 / max(error * (1 - error), 1e-15)
    for other in range(num_layers):
        share = 0.0 if other == layer else min(power(covariance[layer, other]) * unit, 1.0)
        total = total + share
        squares = squares + share * share
    row.interference_share = total
    row.interference_concentration = squares
