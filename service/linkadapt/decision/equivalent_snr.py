"""Carries a budget's dB into a UE's predicted BMDR, and the BMDR back into an effective SINR.

Each sample's BMDR stands for an equivalent SNR on an AWGN channel. A budget moves that SNR, so one
dB means the same for every modulation, detector and frequency response.

Arrays here are one UE's, [samples, layers], and `weight` is each sample's share of the allocation.
"""

import math

from linkadapt.arrays import Real
from linkadapt.channel.batch import LEAST_RATIO, ChannelBatch, samples_of
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import bmdr_at, bmdr_at_each_order, snr_db_at
from linkadapt.nr.mcs import ALL_ORDERS

_SATURATED_BMDR = 0.98  # above this, a BMDR no longer tells how high the SNR is
_PREDICTION_SLACK = 0.003  # a BMDR this close to the LMMSE formula's counts as reaching it


@inline
def find_equivalent_snrs(
    bmdr: Real, lmmse_sinr_db: Real, snr_db: Real, order: int, out_db: Real
) -> None:
    """Fills `out_db` with the AWGN SNRs that give each `bmdr`, up to the layer's own SNR."""
    for layer in range(bmdr.shape[1]):
        for sample in range(len(bmdr)):
            value = bmdr[sample, layer]
            linear_db = lmmse_sinr_db[sample, layer]
            equivalent_db = snr_db_at(order, value)
            if value > _SATURATED_BMDR and value > bmdr_at(order, linear_db) - _PREDICTION_SLACK:
                equivalent_db = max(equivalent_db, linear_db)
            out_db[sample, layer] = min(equivalent_db, snr_db[sample, layer])


@inline
def effective_sinr_db(mean_bmdr: float, snrs_db: Real, shift_db: float, order: int) -> float:
    """The AWGN SNR with this BMDR. Close to 1, it is at least the lowest shifted `snrs_db`."""
    effective_db = snr_db_at(order, mean_bmdr)
    if mean_bmdr <= _SATURATED_BMDR:
        return effective_db
    lowest_db = math.inf
    for layer in range(snrs_db.shape[1]):
        for sample in range(len(snrs_db)):
            lowest_db = min(lowest_db, snrs_db[sample, layer])
    return max(effective_db, lowest_db + shift_db)


@helper
def find_mean_bmdrs(snrs_db: Real, weight: Real, shift_db: float, by_order: Real) -> None:
    """Fills `by_order` [LANES] with the mean AWGN BMDR of order m at index m // 2."""
    total = simd.full(0.0)
    for layer in range(snrs_db.shape[1]):
        for sample in range(len(snrs_db)):
            total += weight[sample] * bmdr_at_each_order(snrs_db[sample, layer] + shift_db)
    simd.store(by_order, 0, total / snrs_db.shape[1])


@inline
def find_sinrs_by_order(sinr_db: float, index: int, kept: float, by_order: Real) -> None:
    """Turns `by_order` from mean BMDRs into effective SINRs, with `sinr_db` at `index`.

    On a selective channel a higher order has a higher one, of which the share `kept` counts. A
    saturated BMDR does not tell.
    """
    bmdr = by_order[index]
    awgn_db = snr_db_at(ALL_ORDERS[index], bmdr)
    for other in range(len(ALL_ORDERS)):
        tells = bmdr < _SATURATED_BMDR and by_order[other] < _SATURATED_BMDR
        step_db = snr_db_at(ALL_ORDERS[other], by_order[other]) - awgn_db if tells else 0.0
        by_order[other] = sinr_db + kept * step_db


@inline
def shift_bmdr(snrs_db: Real, weight: Real, order: int, shift_db: float, cumulative: Real) -> None:
    """Adds what the shift is worth to `cumulative`, the running sum of the BMDR over the
    samples."""
    if shift_db == 0:
        return
    gain = 0.0
    for sample in range(len(snrs_db)):
        for layer in range(snrs_db.shape[1]):
            snr_db = snrs_db[sample, layer]
            more = bmdr_at(order, snr_db + shift_db) - bmdr_at(order, snr_db)
            gain += weight[sample] * more / snrs_db.shape[1]
        cumulative[sample] += gain


@helper
def reported_sinr_db(
    channels: ChannelBatch, group: int, layers: slice, mean_error_weight: float
) -> float:
    """The one SINR that a receiver would report for these layers of a group.

    Equalisers report the SINR of their mean error, which the weakest PRBs set. A fade moves on
    before the UE transmits, so that counts only by its weight, beside the SINR of the mean
    capacity.
    """
    samples = samples_of(channels.groups[group])
    nats = 0.0
    error = 0.0
    for sample in range(samples.start, samples.stop):
        share = channels.weight[sample] / (layers.stop - layers.start)
        for layer in range(layers.start, layers.stop):
            of_sample = max(channels.error_covariance[sample, layer, layer].real, 1e-30)
            nats -= share * math.log(of_sample)
            error += share * of_sample
    of_capacity_db = 10 * math.log10(max(math.expm1(nats), LEAST_RATIO))
    of_error_db = 10 * math.log10(max(1 / error - 1, LEAST_RATIO))
    return of_capacity_db + mean_error_weight * (of_error_db - of_capacity_db)
