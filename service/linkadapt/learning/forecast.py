"""The one forecaster: a UE's level in its slot of transmission, and the deviation of that.

The level is the UE's own power, which no partner or grant changes. Estimates show it, and so do
measured SINRs, with interference and a bias. Once SINRs are in use, the forecast is of the next
one. Until then it is of the estimate that the transmission's own slot would give.

Each new level scores `kriging`'s hypotheses on what they would have forecast for it, from as long
ago as grants are. They then count by their likelihood under errors of a Laplace law, which a burst
of interference upsets less than a normal one.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Record, Records, dtype_of
from linkadapt.channel.batch import DB_PER_NAT
from linkadapt.columns import NONE
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.learning import kriging
from linkadapt.learning.kriging import MAX_TAPS, NUM_PREDICTIONS, ByPrediction, Taps
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.pusch import NOT_YET, Block, Level, Pusch, lies_anywhere
from linkadapt.model.tuning import NUM_HYPOTHESES, ForecastTuning

DEPTH = 20  # a filter's taps, and the newer levels that a grant did not know yet
_ESTIMATES_BESIDE_SINRS = 3  # taps
_MAX_STRAY_DB = 10.0  # a level further from a settled mean moves it no more than this one would
_LEAST_ERROR_DB = 1e-4
_LEAST_LOG_WEIGHT = -30.0  # Smaller weights would make slow denormal products.
_STILL = NUM_HYPOTHESES  # the informed prediction of hypothesis 0, which is a running mean
_INFORMED_ODDS = 5.0  # against the plain predictions, before any is scored: an estimate is trusted
_STILL_ERROR_DB = 2e-3
# The mean size of a forecast's error is at most so many spreads, or these dB.
_MOST_ERROR_SPREADS = 2.0
_ALWAYS_TAKEN_ERROR_DB = 2.5
_LEAST_JUMP_DB = 1.5
_JUMP_SPREADS = 6.0  # Fading seldom strays further from the mean than so many.
_STD_PER_MEAN_SIZE = math.sqrt(math.pi / 2)  # of normal errors
MAX_STD_DB = 6.0  # a little above that of Rayleigh fading on one antenna, 5.6 dB
# A level of up to this age is taken as it is while nothing is known of its UE's fading: 160 ms at
# 30 kHz, and the longest usual SRS period.
_FRESH_SLOTS = 320
_FORGOTTEN_SLOTS = 8000  # 4 s, in which a walker's shadowing changes
_USUAL_LEAD_SLOTS = 8  # 4 from a grant to its slot, and 4 more to its CRC
_MEAN_LASTS_SLOTS = 2000  # with no level, after which another UE may have the id


class Series(Record):
    """Of one kind of level. They are kept as they arrive, so a wrong slot blocks no later one."""

    count: int  # up to DEPTH
    levels: Annotated[Records[Level], (dtype_of(Level), (DEPTH,))]  # the latest arrival first
    mean_db: float
    mean_shape_db: float
    spread_db: float  # the mean size of a level less the mean
    excess_power: float  # the mean of their powers over the power of `mean_db`, less 1
    mean_weight: float  # the number of levels that the mean stands for
    num_scored: float
    scaled_error: ByPrediction  # the mean size of the error, over the hypothesis's deviation
    log_std: ByPrediction  # the mean logarithm of that deviation


class History(Record):
    estimates: Series
    sinrs: Series
    is_paired: bool  # a SINR has come for a transmission with an estimate, so its bias is known
    lead_slots: int  # from the latest SINR to a grant's slot, where that is short. 0 is unknown.


class Forecast(NamedTuple):
    level_db: float
    std_db: float
    informed_weight: float
    running_mean_db: float  # these two by the prediction _STILL alone
    running_std_db: float


class _Mixture(NamedTuple):
    """Of some of the predictions."""

    log_weight: float
    level_db: float  # less the mean
    mean_error_db: float


@inline
def uses_sinrs(history: History, pusch: Pusch) -> bool:
    return history.sinrs.count > 0 and (history.is_paired or not pusch.has_estimate)


@inline
def slot_of(history: History, pusch: Pusch) -> int:
    """With no slot, a grant is as far ahead as usual, and feedback is for the slot after the
    last."""
    if pusch.slot != NONE:
        return pusch.slot
    is_ahead = pusch.known_until == NOT_YET
    return history.sinrs.levels[0].slot + (max(history.lead_slots, 1) if is_ahead else 1)


@inline
def note_grant(history: History, pusch: Pusch, model: LinkModel, taps: Taps) -> None:
    """Keeps its estimate, and marks in it which SINRs were known."""
    add_estimate(history, pusch, model, taps)
    pusch.known_until = history.sinrs.levels[0].slot if history.sinrs.count else NONE
    if pusch.slot != NONE:
        _note_lead(history, pusch.slot, pusch.known_until)


@inline
def _note_lead(history: History, slot: int, known_until: int) -> None:
    if NONE < known_until < slot:
        longest = history.lead_slots + 1 if history.lead_slots else _FRESH_SLOTS
        history.lead_slots = min(slot - known_until, longest, _FRESH_SLOTS)


@inline
def usually_known_until(history: History, slot: int) -> int:
    """For a transmission that we did not grant."""
    if slot == NONE:
        return history.sinrs.levels[0].slot
    return max(slot - (history.lead_slots if history.lead_slots else _USUAL_LEAD_SLOTS), NONE)


@inline
def stand_in_for_estimate(history: History, block: Block) -> None:
    """Gives a block that has none the level of the latest SINR that was known for it."""
    level = block.pusch.level
    level.slot = NONE
    for age in range(history.sinrs.count - 1, -1, -1):
        known = history.sinrs.levels[age]
        if known.slot <= block.pusch.known_until:
            more_db = known.value_db - level.value_db
            block.reported_db += more_db
            block.effective_db += more_db
            level.value_db = known.value_db
            level.slot = known.slot


@helper
def forecast(
    history: History, pusch: Pusch, shape_db: float, model: LinkModel, taps: Taps
) -> Forecast:
    """`shape_db` is as in `Level`. It leaves each hypothesis's own forecast in the taps, for
    `add_sinr`."""
    taps.count = 0
    if uses_sinrs(history, pusch):
        series = history.sinrs
        slot = slot_of(history, pusch)
        most = MAX_TAPS - _ESTIMATES_BESIDE_SINRS * pusch.has_estimate
        for age in range(series.count):
            if taps.count < most and series.levels[age].slot <= min(pusch.known_until, slot - 1):
                _add_tap(series.levels[age], series.mean_db, True, taps)
                taps.levels[taps.count - 1].shape_db -= series.mean_shape_db
        if pusch.has_estimate:
            _add_estimate_taps(history.estimates, pusch.level, slot, taps)
        _aim(pusch.level, slot, True, taps)
        taps.levels[taps.count].shape_db = shape_db - series.mean_shape_db
        if lies_anywhere(pusch) and not pusch.has_estimate:
            taps.levels[taps.count].start_prb = pusch.band_start_prb
            taps.levels[taps.count].end_prb = pusch.band_start_prb + pusch.band_prbs
            taps.placed_share = pusch.num_prbs / pusch.band_prbs
        _predict(series, model, taps)
        if series.num_scored == 0:
            first_std_db = _STD_PER_MEAN_SIZE * model.tuning[0].forecast.first_error_db
            return _as_it_is(series.levels[0], first_std_db)
        return _weighted(series, series.mean_db, model, taps)

    series = history.estimates
    is_ahead = pusch.has_estimate and NONE < pusch.level.slot < pusch.slot
    if not is_ahead or _keeps_still(series) or _is_jump(series, pusch.level):
        return _as_it_is(pusch.level, 0.0)
    _add_estimate_taps(series, pusch.level, pusch.slot, taps)
    _aim(pusch.level, pusch.slot, False, taps)
    _predict(series, model, taps)
    return _weighted(series, _mean_with(series, pusch.level), model, taps)


@inline
def stale_std_db(history: History, pusch: Pusch) -> float:
    """For a newest level that is older than _FRESH_SLOTS and than its series is long. The UE's
    power is then taken to wander, by up to MAX_STD_DB."""
    series = history.sinrs if uses_sinrs(history, pusch) else history.estimates
    newest_slot = pusch.level.slot
    if uses_sinrs(history, pusch):
        newest_slot = max(newest_slot, series.levels[0].slot)
    if pusch.slot == NONE or newest_slot == NONE:
        return 0.0
    watched = series.levels[0].slot - series.levels[max(series.count - 1, 0)].slot
    beyond = pusch.slot - newest_slot - _FRESH_SLOTS - max(watched, 0)
    return MAX_STD_DB * math.sqrt(-math.expm1(-beyond / _FORGOTTEN_SLOTS)) if beyond > 0 else 0.0


@helper
def add_estimate(history: History, pusch: Pusch, model: LinkModel, taps: Taps) -> None:
    """Keeps the estimate of a transmission, unless it has been seen."""
    series = history.estimates
    level = pusch.level
    if not pusch.has_estimate or _holds(series, level):
        return
    if not history.is_paired and _is_jump(series, level):
        series.count = 0
    if level.slot != NONE and pusch.slot != NONE and not history.is_paired:
        _score_estimate(series, level, pusch.slot - level.slot, model, taps)
    if level.slot != NONE or history.is_paired:
        slot = slot_of(history, pusch) if level.slot == NONE else level.slot
        _keep(series, level, slot, level.value_db, model.tuning[0].forecast)


@inline
def has_sinr_of(history: History, slot: int) -> bool:
    is_held = False
    for age in range(history.sinrs.count):
        is_held |= history.sinrs.levels[age].slot == slot
    return is_held


@helper
def add_sinr(
    history: History, pusch: Pusch, level_db: float, shape_db: float, model: LinkModel, taps: Taps
) -> None:
    """Keeps the level that a transmission's SINR shows. The taps are as its `forecast` left
    them."""
    series = history.sinrs
    slot = slot_of(history, pusch)
    if history.lead_slots == 0 or pusch.slot == NONE:
        _note_lead(history, slot, pusch.known_until)
    if uses_sinrs(history, pusch):
        if series.num_scored == 0:
            _score(series, model.tuning[0].forecast.first_error_db, False, model, taps)
        _score(series, level_db - series.mean_db, True, model, taps)
    elif pusch.has_estimate:  # What earlier SINRs had of an estimate's gain is not known.
        series.count = 0
        history.is_paired = True
    _keep(series, pusch.level, slot, level_db, model.tuning[0].forecast)
    series.levels[0].shape_db = shape_db
    series.mean_shape_db += (shape_db - series.mean_shape_db) / series.mean_weight


@inline
def shift_sinrs(history: History, shift_db: float) -> None:
    """Moves dB from each shape to its level."""
    history.sinrs.mean_db += shift_db
    history.sinrs.mean_shape_db -= shift_db
    for age in range(history.sinrs.count):
        history.sinrs.levels[age].value_db += shift_db
        history.sinrs.levels[age].shape_db -= shift_db


@inline
def _keeps_still(series: Series) -> bool:
    """Whether each estimate has been like the last one of its PRBs. Hypothesis 0 says so."""
    mean_error_db = series.scaled_error[_STILL] * math.exp(series.log_std[_STILL])
    return series.num_scored == 0 or mean_error_db < _STILL_ERROR_DB


@inline
def _is_jump(series: Series, level: Level) -> bool:
    """Whether fading cannot explain an estimate, so that the past says nothing of the future."""
    if series.count < DEPTH // 2 or not _is_same_band(series.levels[0], level):
        return False
    from_last_db = abs(level.value_db - series.levels[0].value_db)
    from_mean_db = abs(level.value_db - series.mean_db)
    return (
        from_last_db > _LEAST_JUMP_DB
        and from_mean_db > _LEAST_JUMP_DB + _JUMP_SPREADS * series.spread_db
    )


@inline
def _is_same_band(level: Level, other: Level) -> bool:
    is_unknown = level.end_prb == 0 or other.end_prb == 0
    return is_unknown or (level.start_prb == other.start_prb and level.end_prb == other.end_prb)


@inline
def _holds(series: Series, level: Level) -> bool:
    for age in range(series.count):
        if series.levels[age].slot == level.slot and _is_same_band(series.levels[age], level):
            return True
    return False


@inline
def _mean_with(series: Series, level: Level) -> float:
    return series.mean_db if series.count else level.value_db


@inline
def _add_tap(level: Level, mean_db: float, is_measured: bool, taps: Taps) -> None:
    taps.levels[taps.count] = level
    taps.levels[taps.count].value_db = level.value_db - mean_db
    taps.is_measured[taps.count] = is_measured
    taps.count += 1


@inline
def _add_estimate_taps(series: Series, newest: Level, slot: int, taps: Taps) -> None:
    """An estimate, and the earlier ones of its PRBs. With no slot of its own it is of this
    `slot`."""
    _add_tap(newest, _mean_with(series, newest), False, taps)
    added = taps.levels[taps.count - 1]
    if newest.slot == NONE:
        added.slot = slot
    _add_earlier_taps(series, newest, added.slot - 1, taps)


@inline
def _add_earlier_taps(series: Series, band: Level, last_slot: int, taps: Taps) -> None:
    for age in range(series.count):
        level = series.levels[age]
        if taps.count < MAX_TAPS and level.slot <= last_slot and _is_same_band(level, band):
            _add_tap(level, series.mean_db, False, taps)


@inline
def _aim(band: Level, slot: int, is_measured: bool, taps: Taps) -> None:
    """Names the level to predict, after the known ones."""
    taps.levels[taps.count] = band
    taps.levels[taps.count].slot = slot
    taps.is_measured[taps.count] = is_measured
    taps.levels[taps.count].shape_db = 0.0
    taps.placed_share = 1.0


@inline
def _predict(series: Series, model: LinkModel, taps: Taps) -> None:
    taps.mean_power = 1 + series.excess_power
    kriging.predict(taps, model.hypotheses)


@inline
def _score_estimate(
    series: Series, level: Level, age_slots: int, model: LinkModel, taps: Taps
) -> None:
    """As forecast from an estimate that was `age_slots` old, or if none is that old, from any."""
    taps.count = 0
    _add_earlier_taps(series, level, level.slot - max(age_slots, 1), taps)
    if taps.count == 0 and series.count == DEPTH:
        _add_earlier_taps(series, level, series.levels[DEPTH // 2].slot, taps)
    if taps.count:
        _aim(level, level.slot, False, taps)
        _predict(series, model, taps)
        _score(series, level.value_db - series.mean_db, True, model, taps)


@inline
def _score(series: Series, value_db: float, is_level: bool, model: LinkModel, taps: Taps) -> None:
    """`value_db` is the level less its mean, or else the size of every hypothesis's error."""
    series.num_scored = min(series.num_scored + 1, model.tuning[0].forecast.score_over)
    step = 1 / series.num_scored
    for first in range(0, NUM_PREDICTIONS, LANES):
        error_db = simd.full(value_db)
        if is_level:
            error_db = simd.absolute(simd.load(taps.predicted_db, first) - value_db)
        std = simd.load(taps.std, first)
        scaled = simd.load(series.scaled_error, first)
        log_std = simd.load(series.log_std, first)
        scaled += step * ((error_db + _LEAST_ERROR_DB) / std - scaled)
        simd.store(series.scaled_error, first, scaled)
        simd.store(series.log_std, first, log_std + step * (simd.log(std) - log_std))


@inline
def _keep(series: Series, band: Level, slot: int, value_db: float, tuning: ForecastTuning) -> None:
    """A level on the PRBs of `band`."""
    lasted = math.exp(-(((slot - series.levels[0].slot) / _MEAN_LASTS_SLOTS) ** 2))
    weight = series.mean_weight * lasted if series.count else 0.0
    series.mean_weight = min(weight + 1, tuning.mean_over)
    stray_db = value_db - series.mean_db
    if weight > 1:
        stray_db = min(max(stray_db, -_MAX_STRAY_DB), _MAX_STRAY_DB)
    series.mean_db += stray_db / series.mean_weight
    if series.count:
        series.spread_db += (abs(stray_db) - series.spread_db) / series.mean_weight
    from_new_mean_db = stray_db * (1 - 1 / series.mean_weight)
    nats = min(max(from_new_mean_db, -_MAX_STRAY_DB), _MAX_STRAY_DB) / DB_PER_NAT
    series.excess_power += (math.expm1(nats) - nats - series.excess_power) / series.mean_weight
    series.count = min(series.count + 1, DEPTH)
    for age in range(series.count - 1, 0, -1):
        series.levels[age] = series.levels[age - 1]
    series.levels[0] = band
    series.levels[0].slot = slot
    series.levels[0].value_db = value_db


@inline
def _as_it_is(level: Level, std_db: float) -> Forecast:
    level_db = np.float64(level.value_db)
    return Forecast(
        level_db=level_db,
        std_db=std_db,
        informed_weight=1.0,
        running_mean_db=level_db,
        running_std_db=std_db,
    )


@inline
def _weighted(series: Series, mean_db: float, model: LinkModel, taps: Taps) -> Forecast:
    tuning = model.tuning[0].forecast
    plain = _mixture(series, 0, tuning.sharpness, taps)
    informed = _mixture(series, NUM_HYPOTHESES, tuning.sharpness, taps)
    plain_odds = (
        math.exp(min(plain.log_weight - informed.log_weight, -_LEAST_LOG_WEIGHT)) / _INFORMED_ODDS
    )
    weight = 1 / (1 + plain_odds)
    mean_error_db = weight * informed.mean_error_db + (1 - weight) * plain.mean_error_db
    level_db = weight * informed.level_db + (1 - weight) * plain.level_db
    # Far beyond the lead at which it was scored, a sharp filter does much worse than the mean.
    most_error_db = max(_MOST_ERROR_SPREADS * series.spread_db, _ALWAYS_TAKEN_ERROR_DB)
    kept = min(most_error_db / max(mean_error_db, _LEAST_ERROR_DB), 1.0)
    return Forecast(
        level_db=mean_db + kept**2 * level_db,
        std_db=min(_STD_PER_MEAN_SIZE * kept * mean_error_db, 2 * MAX_STD_DB),
        informed_weight=weight,
        running_mean_db=mean_db + taps.predicted_db[_STILL],
        running_std_db=_STD_PER_MEAN_SIZE
        * np.float64(series.scaled_error[_STILL])
        * taps.std[_STILL],
    )


@helper
def _mixture(series: Series, start: int, sharpness: float, taps: Taps) -> _Mixture:
    """Of one prediction for each hypothesis, from `start`. Each counts by

    exp(−sharpness × num_scored × (ln scaled_error + log_std)).
    """
    per_misfit = -sharpness * series.num_scored
    least = simd.full(np.inf)
    for first in range(start, start + NUM_HYPOTHESES, LANES):
        least = simd.minimum(least, _misfit(series, first))
    weights = levels_db = errors_db = simd.full(0.0)
    for first in range(start, start + NUM_HYPOTHESES, LANES):
        behind = _misfit(series, first) - simd.least(least)
        weight = simd.exp(simd.maximum(per_misfit * behind, _LEAST_LOG_WEIGHT))
        weights += weight
        levels_db += weight * simd.load(taps.predicted_db, first)
        errors_db += weight * simd.load(series.scaled_error, first) * simd.load(taps.std, first)
    total = np.float64(simd.total(weights))
    return _Mixture(
        log_weight=per_misfit * simd.least(least) + math.log(total),
        level_db=simd.total(levels_db) / total,
        mean_error_db=simd.total(errors_db) / total,
    )


@inline
def _misfit(series: Series, first: int) -> simd.Vec:
    return simd.log(simd.load(series.scaled_error, first)) + simd.load(series.log_std, first)
