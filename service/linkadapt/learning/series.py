"""Forecasts a level in dB from its last few values, under 16 hypotheses about how it moves.

Measured SINRs need other hypotheses than the powers of `forecast`: they are noisy, and other cells'
interference comes and goes. So here a slow part, which forgets exponentially, joins the fading.
"""

import math
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records
from linkadapt.channel.soundings import RESTART_SLOTS
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.learning import kriging

_TAPS = 7  # on UMa, more forecast no better
_DEPTH = 19  # the taps, and 12 newer values that are skipped to score them
MEAN_OVER = 256  # values, after which the mean turns into a moving one
SCORE_OVER = 256  # forecasts, likewise
_MAX_STRAY_DB = 10.0  # a value further from the mean moves it no more than this one would
_FIRST_ERROR_DB = 0.8  # the mean size of an error, until one has been seen
LEAST_ERROR_DB = 0.02
# A value is a step if it misses its forecast by this many mean errors, and by this many dB.
_STEP_ERRORS = 4.7
_LEAST_STEP_DB = 2.0
_VALUES_BEFORE_STEPS = 8  # until then the mean error is too rough to judge by
_MEAN_FOLLOWS = 0.7  # of a step, since the level tends to come back
_SHARPNESS = 0.3  # errors in a row are alike, so each counts as this much of a new one
STD_PER_MEAN_SIZE = math.sqrt(math.pi / 2)  # of normal errors


class _Hypothesis(NamedTuple):
    doppler: float  # in cycles a slot
    slow_share: float  # of the variance that is not noise
    slow_slots: float  # after which the slow part's correlation is 1 / e
    noise_share: float


# Fitted on UMa. A stored series scores them by their index, so a change needs a new version of
# `CellState`.
_HYPOTHESES = (
    _Hypothesis(0, 1.0, 2000, 0.001),
    _Hypothesis(0, 1.0, 350, 0.05),
    _Hypothesis(0, 1.0, 110, 0.2),
    _Hypothesis(0, 1.0, 35, 0.013),
    _Hypothesis(0, 1.0, 20, 0.95),
    _Hypothesis(0.0016, 0.01, 45, 0.01),
    _Hypothesis(0.0045, 0.01, 30, 0.008),
    _Hypothesis(0.01, 0.4, 140, 0.017),
    _Hypothesis(0.0145, 0.2, 20, 0.005),
    _Hypothesis(0.022, 0.25, 135, 0.01),
    _Hypothesis(0.027, 0.6, 30, 0.003),
    _Hypothesis(0.033, 0.7, 15, 0.025),
    _Hypothesis(0.043, 0.05, 35, 0.1),
    _Hypothesis(0.09, 0.65, 85, 0.08),
    _Hypothesis(0.11, 0.04, 30, 0.08),
    _Hypothesis(0.19, 0.25, 70, 0.02),
)
_ByHypothesis = Annotated[Real, (np.float32, (LANES,))]


class Series(Record):
    num_seen: int  # up to MEAN_OVER
    num_scored: int  # up to SCORE_OVER
    mean_db: float
    next_error_db: float  # the mean size of the error in a forecast of the very next value
    slots: Annotated[Ints, (np.int64, (_DEPTH,))]  # newest first
    values_db: Annotated[Real, (np.float32, (_DEPTH,))]
    scaled_error: _ByHypothesis  # the mean size of the error, over the hypothesis's deviation
    log_std: _ByHypothesis  # the mean logarithm of that deviation


class Room(NamedTuple):
    correlations: Real  # [lag in slots, hypothesis]
    factors: Records[kriging.Factored]
    past: Real  # [_TAPS]


@cache
def correlations() -> Real:
    lags = np.arange(kriging.LAGS)
    columns = [
        (1 - one.noise_share)
        * (
            one.slow_share * np.exp(-lags / one.slow_slots)
            + (1 - one.slow_share) * kriging.fading_correlations(np.array([one.doppler]))[:, 0]
        )
        for one in _HYPOTHESES
    ]
    return kriging.as_table(columns)


@helper
def add(series: Series, slot: int, value_db: float, lead_slots: int, room: Room) -> bool:
    """Scores the hypotheses on the value, as forecast from `lead_slots` before, and keeps it.

    Returns False if it is not the newest. One long before that comes from a restarted counter.
    """
    if series.num_seen and slot < series.slots[0] - RESTART_SLOTS:
        series.num_seen = 0
    if series.num_seen and slot <= series.slots[0]:
        return False
    if series.num_seen:
        _follow_a_step(series, slot, value_db, room)
        _score(series, slot, value_db, lead_slots, room)
    else:
        series.mean_db = value_db
    for age in range(_DEPTH - 1, 0, -1):
        series.slots[age] = series.slots[age - 1]
        series.values_db[age] = series.values_db[age - 1]
    series.slots[0] = slot
    series.values_db[0] = value_db
    series.num_seen = min(series.num_seen + 1, MEAN_OVER)
    stray_db = min(max(value_db - series.mean_db, -_MAX_STRAY_DB), _MAX_STRAY_DB)
    series.mean_db += stray_db / series.num_seen
    return True


@inline
def shift(series: Series, shift_db: float) -> None:
    series.mean_db += shift_db
    for age in range(_DEPTH):
        series.values_db[age] += shift_db


@helper
def forecast(series: Series, slot: int, room: Room) -> tuple[float, float]:
    """The level at `slot` and its deviation, in dB. The series must hold a value.

    Each hypothesis counts by its likelihood under errors of a Laplace law, which a burst of
    interference upsets less than a normal one.
    """
    if series.num_scored == 0:
        return float(series.values_db[0]), STD_PER_MEAN_SIZE * _FIRST_ERROR_DB
    deviation_db, std = _predict_each(series, 0, max(slot, series.slots[0] + 1), room)
    error = simd.load(series.scaled_error, 0)
    misfit = (simd.log(error) + simd.load(series.log_std, 0)) * (_SHARPNESS * series.num_scored)
    weight = simd.exp(simd.total(misfit) / LANES - misfit)
    weight *= 1 / simd.total(weight)
    std_db = STD_PER_MEAN_SIZE * simd.total(weight * error * std)
    return series.mean_db + simd.total(weight * deviation_db), float(std_db)


@helper
def _predict_each(series: Series, skipped: int, slot: int, room: Room) -> tuple[Vec, Vec]:
    """The deviation from the mean, and that of its error as a share of the level's, without the
    newest `skipped` values."""
    end = min(skipped + _TAPS, series.num_seen, _DEPTH)
    for age in range(skipped, end):
        room.past[age - skipped] = series.values_db[age] - series.mean_db
    deviation_db, variance = kriging.predict(
        series.slots[skipped:end], room.past, slot, room.correlations, 0, room.factors
    )
    return simd.clip(deviation_db, -200.0, 200.0), simd.sqrt(variance)


@inline
def _follow_a_step(series: Series, slot: int, value_db: float, room: Room) -> None:
    """When interference starts or stops, the fading goes on around another level."""
    next_db, _ = forecast(series, slot, room)
    step_db = value_db - next_db
    limit_db = max(_STEP_ERRORS * series.next_error_db, _LEAST_STEP_DB)
    if abs(step_db) > limit_db and series.num_seen > _VALUES_BEFORE_STEPS:
        shift(series, step_db)
        series.mean_db -= (1 - _MEAN_FOLLOWS) * step_db
    weight = 1 / min(series.num_seen, SCORE_OVER)
    series.next_error_db += weight * (min(abs(step_db), limit_db) - series.next_error_db)


@inline
def _score(series: Series, slot: int, value_db: float, lead_slots: int, room: Room) -> None:
    skipped = 0
    most_skipped = min(series.num_seen - 1, _DEPTH - _TAPS)
    while skipped < most_skipped and slot - series.slots[skipped] < lead_slots:
        skipped += 1
    deviation_db, std = _predict_each(series, skipped, slot, room)
    if series.num_scored == 0:
        series.num_scored = 1
        simd.store(series.scaled_error, 0, _FIRST_ERROR_DB / std)
        simd.store(series.log_std, 0, simd.log(std))
    count = series.num_scored = min(series.num_scored + 1, SCORE_OVER)
    miss_db = simd.absolute(deviation_db + (series.mean_db - value_db)) + LEAST_ERROR_DB
    error = simd.load(series.scaled_error, 0)
    log_std = simd.load(series.log_std, 0)
    simd.store(series.scaled_error, 0, error + (miss_db / std - error) / count)
    simd.store(series.log_std, 0, log_std + (simd.log(std) - log_std) / count)
