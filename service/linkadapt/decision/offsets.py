"""Moves a UE's predicted BMDR by what is known of the UE beyond its channel estimate.

Each sample's BMDR stands for an equivalent SNR on an AWGN channel. The forecast and the outer loop
move that SNR, so one dB means the same for every modulation, detector and frequency response.

Arrays here are one UE's, [samples, layers], and `weight` is each sample's share of the allocation.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Real, Record, Records, Records2D
from linkadapt.decision.belief import Belief
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import bmdr_at, bmdr_at_each_order, snr_db_at

SATURATED_BMDR = 0.98  # above this, a BMDR no longer tells how high the SNR is
_PREDICTION_SLACK = 0.003  # a BMDR this close to the LMMSE formula's counts as reaching it
# A deviation in dB is carried into BMDR by a secant at least this many deviations long.
_LEAST_PROBIT = 0.5
_MAX_SWING_DB = 8.0  # a slope that was learnt from fading says nothing beyond this


class LoopOffsets(Record):
    """What has been learnt from CRCs, the UE's own or its cell's."""

    has_belief: bool  # the UE has had feedback, so its `Belief` judges each MCS
    origin_db: float  # what the belief's offset of 0 stands for here
    std_db: float  # of the error in `Offsets.outer_loop_db`
    slope: float  # what the offset gains for each dB of `swing_db`
    probe_credit: float  # the highest BLER that a probe may have now
    allowance: float  # the highest that any other grant may have, over the target
    # The circumstances by which the cell keeps its losses apart: see `learning.cell_losses`.
    rank_class: int
    exposure_knot: float


class MeasuredOffsets(Record):
    """The forecast of the SINR that the receiver will report: see `learning.measured_sinr`.

    It is `linear_sinr_db` + `Offsets.forecast_db`.
    """

    is_used: bool
    newest_slot: int  # of the measurements
    weight: float  # of the next, against the estimate
    from_measurements_db: float  # its forecast by past measurements alone
    mean_db: float  # of past measurements
    ageing_db: float  # the estimate's own forecast
    residual_db: float  # how far above that forecast measurements are expected to lie
    unscaled_std_db: float
    drop_share: float  # of blocks that meet a sudden drop, beyond `Offsets.forecast_std_db`
    drop_db: float  # its mean size
    linear_sinr_db: float  # what an equaliser would report on the estimate


class Offsets(Record):
    """For one UE and one detector. Positive is bolder, and all 0 leaves the estimate as it is."""

    bmdr_offset: float  # the request's
    outer_loop_db: float
    forecast_db: float
    forecast_std_db: float
    stale_std_db: float  # for an estimate that is older than the forecast can answer for
    # From `channel.losses`. The loss is already in the channel.
    estimate_std_db: float
    receiver_loss_db: float
    # The most PRBs that the UE can send at full power. That too is in the channel.
    full_power_prbs: float
    loop: LoopOffsets
    measured: MeasuredOffsets


class Budget(NamedTuple):
    """What is known of a batch's UEs beyond their channel estimates."""

    offsets: Records2D[Offsets]  # [detectors, UEs]. The search adds what follows from the channel.
    beliefs: Records[Belief]  # [UEs]. Only those are filled whose `Offsets` say so.
    expects_feedback: bool  # or else there are no beliefs, and no grant is prepared for feedback


class OffsetGains(Record):
    """What the dB of `Offsets` are worth in mean BMDR."""

    outer_loop: float
    channel_std: float  # of the errors of the estimate, the forecast and the outer loop together


@inline
def power_db(offsets: Offsets, num_prbs: int) -> float:
    """What a limited power takes off each resource element of so many PRBs."""
    most = offsets.full_power_prbs
    return 10 * math.log10(most / num_prbs) if most < num_prbs else 0.0


@inline
def swing_db(offsets: Offsets, error_db: float) -> float:
    """How far the measured SINR lies above its mean, if it is `error_db` above its forecast."""
    measured = offsets.measured
    above_db = measured.linear_sinr_db + offsets.forecast_db + error_db - measured.mean_db
    return min(max(above_db, -_MAX_SWING_DB), _MAX_SWING_DB) if measured.is_used else 0.0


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
            if value > SATURATED_BMDR and value > bmdr_at(order, linear_db) - _PREDICTION_SLACK:
                equivalent_db = max(equivalent_db, linear_db)
            out_db[sample, layer] = min(equivalent_db, snr_db[sample, layer])


@inline
def effective_sinr_db(mean_bmdr: float, snrs_db: Real, shift_db: float, order: int) -> float:
    """The AWGN SNR with this BMDR. Close to 1, it is at least the lowest shifted `snrs_db`."""
    effective_db = snr_db_at(order, mean_bmdr)
    if mean_bmdr <= SATURATED_BMDR:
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
def cautious_shift_db(offsets: Offsets, target_probit: float) -> float:
    """The shift that is missed only as often as a target of Q(`target_probit`) allows."""
    return offsets.outer_loop_db + offsets.forecast_db - target_probit * _std_db(offsets)


@inline
def _std_db(offsets: Offsets) -> float:
    of_channel = offsets.forecast_std_db**2 + offsets.stale_std_db**2 + offsets.estimate_std_db**2
    return math.sqrt(of_channel + offsets.loop.std_db**2)


@inline
def apply_offsets(
    snrs_db: Real,
    weight: Real,
    order: int,
    offsets: Offsets,
    target_probit: float,
    cumulative: Real,
    gains: OffsetGains,
) -> None:
    """Adds what the outer loop and the forecast are worth to `cumulative`, the running sum of the
    BMDR over the samples, and fills `gains`. `snrs_db` are the equivalent SNRs."""
    gains.outer_loop = gains.channel_std = 0.0
    if offsets.outer_loop_db == 0 and offsets.forecast_db == 0 and _std_db(offsets) == 0:
        return
    probit = max(target_probit, _LEAST_PROBIT)
    per_layer = 1 / snrs_db.shape[1]
    shift_db = offsets.outer_loop_db + offsets.forecast_db
    cautious_db = cautious_shift_db(offsets, probit)
    as_given = forecast = shifted = cautious = 0.0
    for sample in range(len(snrs_db)):
        for layer in range(snrs_db.shape[1]):
            snr_db = snrs_db[sample, layer]
            share = weight[sample] * per_layer
            as_given += share * bmdr_at(order, snr_db)
            forecast += share * bmdr_at(order, snr_db + offsets.forecast_db)
            shifted += share * bmdr_at(order, snr_db + shift_db)
            cautious += share * bmdr_at(order, snr_db + cautious_db)
        cumulative[sample] += shifted - as_given
    gains.outer_loop = shifted - forecast
    gains.channel_std = (shifted - cautious) / probit
