"""Linear prediction of a UE's level in dB, from a few estimates and measured SINRs at any slots.

How the level moves is not known, so there is one `FadingHypothesis` in each SIMD lane. Under it,
two levels that are Δ slots apart and have the share o of their PRBs in common have the covariance

    fading:        J₀²(2π × doppler × Δ) × exp(−Δ / fading_slots) × (flat + (1 − flat) × o),
    interference:  exp(−Δ / interference_slots), which only measured SINRs show,

each times its share of the variance, and each level has noise of its own. J₀² is the
autocorrelation of a Rayleigh channel's power. That power is band-limited and its logarithm is not,
so some hypotheses predict the power itself. Those in dB suit noise and interference better.

When interference starts or stops, the fading goes on around another level. So a hypothesis in dB
takes a change of more than `step_db` from one measured SINR to the next for such a step, and moves
the older SINRs and the estimates with it.

Estimates and the context may say nothing of the SINR, and their noise would spoil a sharp filter.
So each hypothesis makes two predictions: a plain one from the SINRs as they were measured, and an
informed one with all that those two say.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Real, Record, Records, Singles2D, dtype_of, zeros
from linkadapt.channel.batch import DB_PER_NAT
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.learning.pusch import Level
from linkadapt.model.tuning import NUM_HYPOTHESES, FadingHypothesis

MAX_TAPS = 10
NUM_PREDICTIONS = 2 * NUM_HYPOTHESES
_LAGS = 1024  # slots: half a second at 30 kHz, after which even a walker's fading is forgotten
_TAPER_RADIANS = 40  # no real channel keeps J₀'s ripples for longer than this
_LEAST_VARIANCE = 1e-5  # single precision tells no smaller share of a level's
_LINEAR_RANGE = (0.01, 100.0)  # of a power over its mean. Beyond it a prediction in dB must serve.
_LEAST_EXPONENT = -30.0  # in bits. Smaller correlations would make slow denormal products.

ByHypothesis = Annotated[Real, (np.float32, (NUM_HYPOTHESES,))]
ByPrediction = Annotated[Real, (np.float32, (NUM_PREDICTIONS,))]


class _Parts(Record):
    """Of each hypothesis. The variances are shares of a measured SINR's."""

    is_linear: ByHypothesis  # 0 or 1
    fading_variance: ByHypothesis
    fading_per_slot: ByHypothesis  # the rate of its decay, in bits
    flat_share: ByHypothesis
    interference_variance: ByHypothesis
    interference_per_slot: ByHypothesis
    estimate_variance: ByHypothesis
    step_db: ByHypothesis


class Hypotheses(NamedTuple):
    parts: Records[_Parts]  # an array of one
    bessel: Singles2D  # J₀², [lag in slots, hypothesis]. The last row stands for longer lags too.

    @classmethod
    def of(cls, hypotheses: Sequence[FadingHypothesis]) -> "Hypotheses":
        def column(name: str) -> Real:
            return np.array([getattr(hypothesis, name) for hypothesis in hypotheses])

        signal = 1 - column("noise_share")
        fading = signal * (1 - column("interference_share"))
        parts = zeros(_Parts, 1)
        parts["is_linear"][:] = column("is_linear")
        parts["fading_variance"][:] = fading
        parts["fading_per_slot"][:] = math.log2(math.e) / column("fading_slots")
        parts["flat_share"][:] = column("flat_share")
        parts["interference_variance"][:] = signal - fading
        parts["interference_per_slot"][:] = math.log2(math.e) / column("interference_slots")
        parts["estimate_variance"][:] = fading * (1 + column("estimate_noise"))
        parts["step_db"][:] = column("step_db")
        phases = 2 * np.pi * np.arange(_LAGS)[:, None] * column("doppler")
        # J₀(x) is the mean of cos(x sin θ) over a quarter turn.
        bessel = np.cos(phases[..., None] * np.sin((np.arange(32) + 0.5) * np.pi / 64)).mean(-1)
        squared = bessel**2 * np.exp(-((phases / _TAPER_RADIANS) ** 2))
        return cls(parts, np.where(squared < 1e-6, 0, squared).astype(np.float32))


class Taps(Record):
    """The known levels, less their means, with the measured ones first. Then the one to predict."""

    count: int  # of the known ones
    placed_share: float  # The last one takes this share of its PRBs, at a place that is not known.
    mean_power: float  # over the power of the mean in dB
    levels: Annotated[Records[Level], (dtype_of(Level), (MAX_TAPS + 1,))]
    is_measured: Annotated[Bits, (np.uint8, (MAX_TAPS + 1,))]  # or else it is an estimate's

    # `predict` fills these: the level less its mean, and the deviation of its error on some scale.
    predicted_db: ByPrediction
    std: ByPrediction

    # Their covariance is L Lᵀ. `predict` keeps L here, with the inverses on its diagonal, and L⁻¹x
    # for both predictions.
    lower: Annotated[Real, (np.float32, (MAX_TAPS + 1, MAX_TAPS + 1, LANES))]
    whitened: Annotated[Real, (np.float32, (2, MAX_TAPS, LANES))]


@helper
def predict(taps: Taps, hypotheses: Hypotheses) -> None:
    """rᵀR⁻¹x and √(σ² − rᵀR⁻¹r), for the known values x, their covariance R, and their covariance r
    with the last level. One more row of R's Cholesky factor gives both."""
    parts = hypotheses.parts[0]
    for first in range(0, NUM_HYPOTHESES, LANES):
        is_linear = simd.load(parts.is_linear, first)
        plain_steps_db = steps_db = simd.full(0.0)
        for row in range(taps.count + 1):
            variance = simd.full(1.0)
            if not taps.is_measured[row]:
                variance = simd.load(parts.estimate_variance, first)
            left = left_by_sinrs = variance
            predicted = by_sinrs = simd.full(0.0)
            for column in range(row):
                entry = _covariance(taps, row, column, hypotheses, first)
                for inner in range(column):
                    entry -= _lower(taps, row, inner) * _lower(taps, column, inner)
                entry *= _lower(taps, column, column)
                simd.store(taps.lower, _at(row, column), entry)
                left -= entry * entry
                predicted += entry * simd.load(taps.whitened, (MAX_TAPS + column) * LANES)
                if taps.is_measured[column]:
                    left_by_sinrs = left
                    by_sinrs += entry * simd.load(taps.whitened, column * LANES)
            level = taps.levels[row]
            if row == taps.count:
                std = _std(left_by_sinrs, variance)
                _store_prediction(taps, first, is_linear, by_sinrs, std, -level.shape_db)
                std = _std(left, variance)
                _store_prediction(taps, NUM_HYPOTHESES + first, is_linear, predicted, std, 0.0)
                break
            scale = 1 / _std(left, variance)
            simd.store(taps.lower, _at(row, row), scale)
            plain_db = level.value_db + level.shape_db
            if row > 0 and taps.is_measured[row]:
                newer = taps.levels[row - 1]
                step_db = simd.load(parts.step_db, first)
                steps_db += _as_step(newer.value_db - level.value_db, step_db)
                plain_steps_db += _as_step(newer.value_db + newer.shape_db - plain_db, step_db)
            surprise = _in_domain(taps, plain_db, plain_steps_db, is_linear) - by_sinrs
            simd.store(taps.whitened, row * LANES, scale * surprise)
            surprise = _in_domain(taps, level.value_db, steps_db, is_linear) - predicted
            simd.store(taps.whitened, (MAX_TAPS + row) * LANES, scale * surprise)


@inline
def _as_step(change_db: float, step_db: Vec) -> Vec:
    return simd.if_less(step_db, abs(change_db), change_db, 0)


@inline
def _in_domain(taps: Taps, value_db: float, steps_db: Vec, is_linear: Vec) -> Vec:
    """A power is scaled so that a small change of it counts as it would in dB."""
    power = min(math.exp(min(value_db, 100.0) / DB_PER_NAT), _LINEAR_RANGE[1])
    return simd.if_less(0, is_linear, DB_PER_NAT * (power - taps.mean_power), value_db + steps_db)


@inline
def _store_prediction(
    taps: Taps, first: int, is_linear: Vec, predicted: Vec, std: Vec, shift_db: float
) -> None:
    power = simd.clip(taps.mean_power + predicted * (1 / DB_PER_NAT), *_LINEAR_RANGE)
    predicted_db = simd.if_less(0, is_linear, DB_PER_NAT * simd.log(power), predicted)
    simd.store(taps.predicted_db, first, simd.clip(predicted_db, -200.0, 200.0) + shift_db)
    simd.store(taps.std, first, simd.if_less(0, is_linear, std / power, std))


@inline
def _std(left: Vec, variance: Vec) -> Vec:
    """From what is `left` of a level's `variance`."""
    return simd.sqrt(simd.maximum(left, _LEAST_VARIANCE * variance))


@inline
def _covariance(taps: Taps, row: int, column: int, hypotheses: Hypotheses, first: int) -> Vec:
    parts = hypotheses.parts[0]
    lag = abs(taps.levels[row].slot - taps.levels[column].slot)
    flat = simd.load(parts.flat_share, first)
    overlap = _overlap(taps.levels[row], taps.levels[column])
    if row == taps.count:
        overlap *= math.sqrt(taps.placed_share)
    covariance = (
        simd.load(parts.fading_variance, first)
        * simd.load(hypotheses.bessel, min(lag, _LAGS - 1) * NUM_HYPOTHESES + first)
        * _decayed(simd.load(parts.fading_per_slot, first), lag)
        * (flat + (1 - flat) * overlap)
    )
    if taps.is_measured[row] and taps.is_measured[column]:
        decayed = _decayed(simd.load(parts.interference_per_slot, first), lag)
        covariance += simd.load(parts.interference_variance, first) * decayed
    return covariance


@inline
def _decayed(per_slot: Vec, lag: int) -> Vec:
    return simd.rough_exp2(simd.maximum(per_slot * -float(lag), _LEAST_EXPONENT))


@inline
def _overlap(level: Level, other: Level) -> float:
    """The PRBs in common, over the geometric mean of both sizes. Unknown PRBs are any others."""
    common = min(level.end_prb, other.end_prb) - max(level.start_prb, other.start_prb)
    sizes = int(level.end_prb - level.start_prb) * int(other.end_prb - other.start_prb)
    return max(common, 0) / math.sqrt(sizes) if sizes else 1.0


@inline
def _lower(taps: Taps, row: int, column: int) -> Vec:
    return simd.load(taps.lower, _at(row, column))


@inline
def _at(row: int, column: int) -> int:
    return (row * (MAX_TAPS + 1) + column) * LANES
