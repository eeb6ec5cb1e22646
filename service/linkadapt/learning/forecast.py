"""Forecasts how one power of a UE changes from its estimate to its slot of transmission."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real, Records
from linkadapt.channel.soundings import RESTART_SLOTS
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.learning import kriging
from linkadapt.learning.history import (
    DEPTH,
    SCORE_OVER,
    PowerHistory,
    Track,
    append,
)
from linkadapt.learning.kriging import HYPOTHESES

# An error counts up to this many variances, so one jump does not widen the margin for long,
_OUTLIER_VARIANCES = 16.0
_LEAST_OUTLIER = 1e-3  # but always up to this share of the mean's square, or a still UE never moves
_SCORES_BEFORE_OUTLIERS = 10  # until then the variance is too rough to judge by
_LEAST_JUMP = 0.3  # as a natural logarithm: 1.3 dB
_JUMP_SPREADS = 4.0  # fading seldom strays further from the mean than this many deviations
_MAX_DEVIATION = 100.0  # times the mean: more would only be a jump, and harm single precision
_MAX_SHIFT_DB = 15.0  # a forecast beyond this is more likely a fault in the estimates
_MAX_STD_DB = 6.0  # a little above that of Rayleigh fading on one antenna, 5.6 dB
# An estimate of up to this age is taken as it is while nothing is known of its UE's fading: 160 ms
# at 30 kHz, and the longest usual SRS period.
FRESH_SLOTS = 320
_FORGOTTEN_SLOTS = 8000  # 4 s, in which a walker's shadowing changes
DB_PER_NAT = 10 / math.log(10)


class Observation(NamedTuple):
    measured_at: int
    value: float


class Forecast(NamedTuple):
    shift_db: float
    std_db: float


class Room(NamedTuple):
    correlations: Real  # `kriging.correlations()`
    factors: Records[kriging.Factored]
    past: Real  # the filter's input, [MAX_TAPS]
    # For each hypothesis: the predicted deviation from the mean, its variance, and its likelihood.
    deviation: Real
    variance: Real
    weight: Real


@inline
def observe(
    history: PowerHistory, track: Track, taps: int, seen: Observation, slot: int, work: Room
) -> None:
    """Adds the observation to the track if it is new. `slot` is that of its transmission."""
    if track.num_seen and track.slots[0] > seen.measured_at + RESTART_SLOTS:
        track.num_seen = 0  # its newest slot was wrong, or the counter has been restarted
    if track.num_seen == 0 or seen.measured_at > track.slots[0]:
        if track.num_seen:
            _score(history, track, taps, seen, slot - seen.measured_at, work)
            if _is_jump(history, track, seen.value):
                track.num_seen = 0
        append(track, seen.measured_at, seen.value)


@inline
def forecast(
    history: PowerHistory, track: Track, taps: int, seen: Observation, slot: int, work: Room
) -> Forecast:
    """The change from an observation that the track has had, until `slot`."""
    if history.num_scored == 0 or slot <= track.slots[0]:
        return Forecast(0.0, 0.0)
    deviation, relative_std = _weighted_forecast(history, track, taps, slot, work)
    # A power near 0 would be far off in dB, so none is forecast below half its own deviation.
    level = max(track.mean * max(1 + deviation, relative_std / 2), 1e-18)
    # For the newest estimate its own record counts: a request may scale it as it likes.
    given = track.values[0] if seen.measured_at == track.slots[0] else seen.value
    shift_db = min(max(DB_PER_NAT * math.log(level / given), -_MAX_SHIFT_DB), _MAX_SHIFT_DB)
    return Forecast(shift_db, min(DB_PER_NAT * relative_std, _MAX_STD_DB))


@inline
def stale_std_db(track: Track, age_slots: int) -> float:
    """For an estimate that is older than FRESH_SLOTS and than its track is long. Its power is taken
    to wander, by up to _MAX_STD_DB."""
    watched = track.slots[0] - track.slots[min(track.num_seen, DEPTH) - 1] if track.num_seen else 0
    beyond = age_slots - FRESH_SLOTS - watched
    return _MAX_STD_DB * math.sqrt(-math.expm1(-beyond / _FORGOTTEN_SLOTS)) if beyond > 0 else 0.0


@inline
def _is_jump(history: PowerHistory, track: Track, value: float) -> bool:
    """Whether fading cannot explain the value, so that the past says nothing of the future."""
    spread = math.sqrt(history.scaled_error[kriging.NO_MEMORY])
    from_mean = abs(math.log(value / track.mean))
    from_last = abs(math.log(value / track.values[0]))
    explained = _JUMP_SPREADS * spread * (1 + spread)
    return min(from_mean, from_last) > _LEAST_JUMP and from_mean > explained


@helper
def _predict_each(track: Track, taps: int, skipped: int, slot: int, work: Room) -> None:
    """Fills `work.deviation` and `work.variance`, without the track's newest `skipped` values."""
    end = min(skipped + taps, track.num_seen, DEPTH)
    for age in range(skipped, end):
        work.past[age - skipped] = min(track.values[age] / track.mean - 1, _MAX_DEVIATION)
    for first in range(0, HYPOTHESES, LANES):
        deviation, variance = kriging.predict(
            track.slots[skipped:end], work.past, slot, work.correlations, first, work.factors
        )
        simd.store(work.deviation, first, simd.clip(deviation, -1.0, _MAX_DEVIATION))
        simd.store(work.variance, first, variance)


@inline
def _score(
    history: PowerHistory,
    track: Track,
    taps: int,
    seen: Observation,
    age_slots: int,
    work: Room,
) -> None:
    """Scores each hypothesis on the new value, as forecast from as long ago as grants are."""
    skipped = 0
    most_skipped = min(track.num_seen - 1, DEPTH - taps)
    while skipped < most_skipped and seen.measured_at - track.slots[skipped] < age_slots:
        skipped += 1
    _predict_each(track, taps, skipped, seen.measured_at, work)
    count = history.num_scored = min(history.num_scored + 1, SCORE_OVER)
    actual = min(seen.value / track.mean - 1, _MAX_DEVIATION)
    for first in range(0, HYPOTHESES, LANES):
        miss = simd.load(work.deviation, first) - actual
        variance = simd.load(work.variance, first)
        error = simd.load(history.scaled_error, first)
        new = miss * miss / variance
        if count > _SCORES_BEFORE_OUTLIERS:
            new = simd.minimum(new, _OUTLIER_VARIANCES * error + _LEAST_OUTLIER / variance)
        error = simd.maximum(error + (new - error) / count, 1e-20)  # its logarithm is taken
        simd.store(history.scaled_error, first, error)
        old = simd.load(history.log_variance, first)
        simd.store(history.log_variance, first, old + (simd.log(variance) - old) / count)


@inline
def _weighted_forecast(
    history: PowerHistory, track: Track, taps: int, slot: int, work: Room
) -> tuple[float, float]:
    """The power's deviation from the mean, and the error in that, both as shares of the mean.

    Each hypothesis counts by its likelihood under normal errors, with its variance scaled to fit:
    exp(−num_scored / 2 × (ln scaled_error + log_variance)).
    """
    _predict_each(track, taps, 0, slot, work)
    least = simd.full(np.inf)
    for first in range(0, HYPOTHESES, LANES):
        misfit = simd.log(simd.load(history.scaled_error, first))
        misfit = (misfit + simd.load(history.log_variance, first)) * (0.5 * history.num_scored)
        simd.store(work.weight, first, misfit)
        least = simd.minimum(least, misfit)
    weights = deviations = squares = simd.full(0.0)
    for first in range(0, HYPOTHESES, LANES):
        # A weight under e⁻³⁰ counts for nothing, and its products would be slow denormals.
        weight = simd.exp(simd.maximum(simd.least(least) - simd.load(work.weight, first), -30.0))
        simd.store(work.weight, first, weight)
        weights = weights + weight
        deviations = deviations + weight * simd.load(work.deviation, first)
    mean = simd.total(deviations) / simd.total(weights)
    for first in range(0, HYPOTHESES, LANES):
        spread = simd.load(work.deviation, first) - mean
        error = simd.load(history.scaled_error, first) * simd.load(work.variance, first)
        squares += simd.load(work.weight, first) * (spread * spread + error)
    return float(mean), math.sqrt(simd.total(squares) / simd.total(weights))
