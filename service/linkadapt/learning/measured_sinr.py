"""Forecasts the SINR that the receiver will report for a UE, in two ways, and fuses them.

One way takes past measurements alone. The other takes the estimate of the channel, and adds a
forecast of how far measurements lie above what estimates promised. That one follows a change of
PRBs or partners, and the first does better where estimates are old or misleading.

How far the reported SINR is from the one that decides a CRC is the outer loop's to learn.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Record, Records
from linkadapt.columns import NONE
from linkadapt.decision.offsets import Offsets, power_db
from linkadapt.kernels.compiler import inline
from linkadapt.learning import series
from linkadapt.learning.forecast import FRESH_SLOTS
from linkadapt.learning.series import Room, Series

FUSE_OVER = 128  # forecasts, after which the means of their errors turn into moving ones
DROPS_OVER = 512  # likewise, for the share of sudden drops, which are rare
_SIZE_OF_DROPS_STEP = 0.15
_SLIGHT_DIFFERENCE_DB = 0.2  # two forecasts that are this close do not show which is better
_DROP_STDS = 3.5  # a measurement this far below its forecast is a sudden drop,
_LEAST_DROP_DB = 1.0  # if it is at least this far
_FIRST_SCALE_WEIGHT = 8  # the forecasts that a series' own deviation is worth


class MeasuredSinr(Record):
    sinr: Series
    residual: Series  # a measurement, less what its grant's estimate had promised
    num_layers: int  # with which `sinr` was measured; 0 if that is not known
    lead_slots: int  # from the newest measurement to the transmission, at the latest CRC
    # The rest are means over the fused forecasts, whose two parts differ by d.
    num_scored: int  # up to DROPS_OVER
    difference_squared: float  # d²
    difference_times_error: float  # d × the error of the estimate's part
    extra_scale: float  # the errors' deviation over the series' own, less 1
    drop_share: float
    drop_db: float


class Measurement(NamedTuple):
    sinr_db: float  # as it would have been at full power
    slot: int  # or NONE, which counts as the one after the newest
    num_layers: int  # or 0


@inline
def power_split_db(measured_layers: int, num_layers: int) -> float:
    """What each layer gains against a measurement with other layers, since they share the power."""
    return 10 * math.log10(measured_layers / num_layers) if measured_layers else 0.0


@inline
def add_alone(state: MeasuredSinr, seen: Measurement, room: Room) -> bool:
    """Returns whether it was new."""
    if seen.num_layers:
        series.shift(state.sinr, power_split_db(state.num_layers, seen.num_layers))
        state.num_layers = seen.num_layers
    return series.add(state.sinr, _slot_of(state, seen), seen.sinr_db, state.lead_slots, room)


@inline
def add_for_grant(
    state: MeasuredSinr, seen: Measurement, limit_db: float, granted: Offsets, room: Room
) -> float:
    """Also scores the grant's forecast. Returns how far the measurement lies above that.

    `limit_db` is what a limited power took off the grant.
    """
    slot = _slot_of(state, seen)
    then = granted.measured
    error_db = seen.sinr_db + limit_db - then.linear_sinr_db - granted.forecast_db
    residual_db = seen.sinr_db + limit_db - then.linear_sinr_db - then.ageing_db
    if then.is_used:
        state.lead_slots = min(max(slot - then.newest_slot, 1), FRESH_SLOTS)
        _score(state, granted, error_db, residual_db - then.residual_db)
    add_alone(state, seen, room)
    series.add(state.residual, slot, residual_db, state.lead_slots, room)
    return error_db


@inline
def add_forecast(
    state: MeasuredSinr,
    slot: int,
    num_layers: int,
    num_prbs: int,
    room: Room,
    offsets: Records[Offsets],
) -> None:
    """Puts the fused forecast in the place of the estimate's, in a UE's `offsets` [detectors].
    The UE must have a measurement."""
    newest = state.sinr.slots[0]
    slot = newest + max(state.lead_slots, 1) if slot == NONE else slot
    alone_db, std_db = series.forecast(state.sinr, slot, room)
    split_db = power_split_db(state.num_layers, num_layers)
    split_db += power_db(offsets[0], num_prbs)
    weight = 0.5
    residual_db = 0.0  # with no residual, the estimate is itself a measurement
    if state.residual.num_seen:
        residual_db, residual_std_db = series.forecast(state.residual, slot, room)
        weight = state.difference_times_error / (
            state.difference_squared + _SLIGHT_DIFFERENCE_DB**2
        )
        weight = min(max(weight, 0.0), 1.0) * FRESH_SLOTS / max(slot - newest, FRESH_SLOTS)
        std_db = weight * std_db + (1 - weight) * residual_std_db
    for detector in range(len(offsets)):
        own = offsets[detector]
        measured = offsets[detector].measured
        measured.is_used = True
        measured.newest_slot = newest
        measured.weight = weight
        measured.from_measurements_db = alone_db + split_db
        measured.mean_db = state.sinr.mean_db + split_db
        measured.ageing_db = own.forecast_db
        measured.residual_db = residual_db
        measured.unscaled_std_db = max(std_db, series.LEAST_ERROR_DB)
        measured.drop_share = state.drop_share
        measured.drop_db = state.drop_db
        own.forecast_db = (1 - weight) * (own.forecast_db + residual_db)
        own.forecast_std_db = (1 + state.extra_scale) * std_db


@inline
def _slot_of(state: MeasuredSinr, seen: Measurement) -> int:
    return int(state.sinr.slots[0] + 1 if seen.slot == NONE else seen.slot)


@inline
def _score(
    state: MeasuredSinr, granted: Offsets, error_db: float, estimate_error_db: float
) -> None:
    """The weight of least squared error is E[d × the estimate's error] / E[d²]."""
    then = granted.measured
    state.num_scored = min(state.num_scored + 1, DROPS_OVER)
    from_estimate_db = then.linear_sinr_db + then.ageing_db + then.residual_db
    difference_db = then.from_measurements_db - from_estimate_db
    step = 1 / min(state.num_scored, FUSE_OVER)
    state.difference_squared += step * (difference_db**2 - state.difference_squared)
    product = difference_db * estimate_error_db
    state.difference_times_error += step * (product - state.difference_times_error)

    scale = 1 + state.extra_scale
    step = 1 / min(state.num_scored + _FIRST_SCALE_WEIGHT, FUSE_OVER)
    size = min(abs(error_db) / then.unscaled_std_db, _DROP_STDS * scale)
    state.extra_scale = (
        min(max(scale + step * (series.STD_PER_MEAN_SIZE * size - scale), 0.1), 10) - 1
    )
    is_drop = -error_db > max(_DROP_STDS * scale * then.unscaled_std_db, _LEAST_DROP_DB)
    step = 1 / min(state.num_scored + FUSE_OVER, DROPS_OVER)
    state.drop_share += step * (is_drop - state.drop_share)
    if is_drop:
        state.drop_db += (_SIZE_OF_DROPS_STEP if state.drop_db else 1) * (-error_db - state.drop_db)
