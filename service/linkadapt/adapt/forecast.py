"""Forecasts how a UE's channel changes from its estimate to its slot of transmission."""

import math

import numpy as np

from linkadapt.adapt import kriging
from linkadapt.adapt.history import (
    COUNT,
    DEPTH,
    ERROR,
    MEAN,
    OWN,
    PAST,
    RESTART_SLOTS,
    SCORE_OVER,
    SEEN,
    SHARE,
    append,
    find_track,
)
from linkadapt.adapt.kriging import HYPOTHESES, TAPS
from linkadapt.arrays import Ints, Real
from linkadapt.channel.batch import ALONE, LINEAR
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES

_TAPS = (TAPS, 4)  # by power: the share is too rough a function of time for more
# Errors count up to this many variances, so one jump does not widen the margin for long.
_OUTLIER, _LEAST_OUTLIER = 16.0, 1e-3
_LEAST_JUMP, _JUMP_SPREADS = 0.3, 4.0  # the first is a natural logarithm: 1.3 dB
_MAX_SHIFT_DB, _MAX_STD_DB = 15.0, 6.0
_DB = 10 / math.log(10)
# The columns that `advance` gives for each power.
SHIFT_DB, STD_DB = 0, 1


@kernel
def powers(levels_db: Real, layer_starts: Ints) -> Real:
    """[UEs, (OWN, SHARE)], each of the flat channel with the same capacity."""
    flat = levels_db.reshape(-1)
    nats = np.zeros(len(flat) + LANES, np.float32)
    for at in range(len(flat)):
        nats[at] = flat[at]
    for at in range(0, len(flat), LANES):
        simd.store(nats, at, simd.log(1 + simd.exp(simd.load(nats, at) * (1 / _DB))))
    samples, layers, _ = levels_db.shape
    out = np.empty((len(layer_starts) - 1, 2))
    for ue in range(len(out)):
        alone = linear = 0.0
        for layer in range(layer_starts[ue], layer_starts[ue + 1]):
            for sample in range(samples):
                alone += nats[2 * (sample * layers + layer) + ALONE]
                linear += nats[2 * (sample * layers + layer) + LINEAR]
        count = samples * (layer_starts[ue + 1] - layer_starts[ue])
        alone, linear = math.expm1(alone / count), math.expm1(linear / count)
        out[ue, OWN], out[ue, SHARE] = alone, linear / alone
    return out


@kernel
def advance(
    slots: Ints,
    levels: Real,
    scores: Real,
    keys: tuple[int, int],
    measured_at: tuple[int, int],
    values: Real,
    slot: int,
    table: Real,
    out: Real,
) -> None:
    """Adds `values` to a `History` if they are new, and fills `out` [2, columns] for `slot`."""
    work = np.empty(kriging.WORK_SIZE, np.float32)
    lanes = np.empty((4, HYPOTHESES), np.float32)
    for which in (OWN, SHARE):
        track = find_track(slots[which], keys[which])
        times, past, at = slots[which, track], levels[which, track], measured_at[which]
        if times[SEEN] and at < times[PAST + min(times[SEEN], DEPTH) - 1] - RESTART_SLOTS:
            times[SEEN] = 0
        if times[SEEN] == 0 or at > times[PAST]:
            if times[SEEN]:
                _score(
                    times,
                    past,
                    _TAPS[which],
                    at,
                    values[which],
                    slot - at,
                    scores[which],
                    table,
                    work,
                    lanes,
                )
                if _is_jump(past, values[which], scores[which]):
                    times[SEEN] = 0
            append(times, past, at, values[which])
        out[which, SHIFT_DB] = out[which, STD_DB] = 0
        if scores[which, COUNT, 0] and slot > times[PAST]:
            level, variance = _forecast(
                times, past, _TAPS[which], slot, scores[which], table, work, lanes
            )
            # For the newest estimate its own record counts: a request may scale it as it likes.
            given = past[PAST] if at == times[PAST] else values[which]
            std = math.sqrt(variance) * past[MEAN]
            level = max(level, std / 2, 1e-18)
            shift_db = _DB * math.log(level / given)
            out[which, SHIFT_DB] = min(max(shift_db, -_MAX_SHIFT_DB), _MAX_SHIFT_DB)
            out[which, STD_DB] = min(_DB * std / past[MEAN], _MAX_STD_DB)


@inline
def _is_jump(past: Real, value: float, scores: Real) -> bool:
    """Whether fading cannot explain the value, so that the past says nothing of the future."""
    spread = math.sqrt(scores[ERROR, kriging.NO_MEMORY])
    from_mean, from_last = abs(math.log(value / past[MEAN])), abs(math.log(value / past[PAST]))
    return min(from_mean, from_last) > _LEAST_JUMP and from_mean > _JUMP_SPREADS * spread * (
        1 + spread
    )


@inline
def _predict_all(
    times: Ints,
    past: Real,
    taps: int,
    skipped: int,
    slot: int,
    table: Real,
    work: Real,
    lanes: Real,
) -> None:
    """Fills lanes[0] and lanes[1] with `kriging.predict`, without the newest `skipped` values."""
    first = PAST + skipped
    end = min(first + taps, PAST + min(times[SEEN], DEPTH))
    for place in range(first, end):
        lanes[2, place - first] = min(past[place] / past[MEAN] - 1, 100.0)
    for block in range(0, HYPOTHESES, LANES):
        deviation, variance = kriging.predict(times[first:end], lanes[2], slot, table, block, work)
        simd.store(lanes, block, simd.clip(deviation, -1.0, 100.0))
        simd.store(lanes, HYPOTHESES + block, variance)


@inline
def _score(
    times: Ints,
    past: Real,
    taps: int,
    slot: int,
    value: float,
    age_slots: int,
    scores: Real,
    table: Real,
    work: Real,
    lanes: Real,
) -> None:
    """Scores each hypothesis on the new value, as forecast from as long ago as grants are."""
    skipped, held = 0, min(times[SEEN], DEPTH)
    while skipped < min(held - 1, DEPTH - taps) and slot - times[PAST + skipped] < age_slots:
        skipped += 1
    _predict_all(times, past, taps, skipped, slot, table, work, lanes)
    count = scores[COUNT, 0] = min(scores[COUNT, 0] + 1, SCORE_OVER)
    deviation = min(value / past[MEAN] - 1, 100.0)
    for block in range(0, HYPOTHESES, LANES):
        miss, variance = simd.load(lanes, block) - deviation, simd.load(lanes, HYPOTHESES + block)
        error, log_variance = simd.load(scores, block), simd.load(scores, HYPOTHESES + block)
        new = miss * miss / variance
        if count > TAPS:
            new = simd.minimum(new, _OUTLIER * error + _LEAST_OUTLIER / variance)
        simd.store(scores, block, simd.maximum(error + (new - error) / count, 1e-20))
        simd.store(
            scores, HYPOTHESES + block, log_variance + (simd.log(variance) - log_variance) / count
        )


@inline
def _forecast(
    times: Ints,
    past: Real,
    taps: int,
    slot: int,
    scores: Real,
    table: Real,
    work: Real,
    lanes: Real,
) -> tuple[float, float]:
    """The power, and its variance over the mean's square. Hypotheses count by their likelihood."""
    _predict_all(times, past, taps, 0, slot, table, work, lanes)
    least = np.inf
    for block in range(0, HYPOTHESES, LANES):
        misfit = simd.log(simd.load(scores, block)) + simd.load(scores, HYPOTHESES + block)
        simd.store(lanes, 3 * HYPOTHESES + block, misfit * (0.5 * scores[COUNT, 0]))
    for k in range(HYPOTHESES):
        least = min(least, lanes[3, k])
    for at in range(3 * HYPOTHESES, 4 * HYPOTHESES, LANES):
        simd.store(lanes, at, simd.exp(least - simd.load(lanes, at)))
    total = mean = square = 0.0
    for k in range(HYPOTHESES):
        weight, deviation = float(lanes[3, k]), float(lanes[0, k])
        total, mean = total + weight, mean + weight * deviation
        square += weight * (deviation * deviation + float(scores[ERROR, k]) * lanes[1, k])
    mean /= total
    return float(past[MEAN] * (1 + mean)), max(square / total - mean * mean, 0.0)
