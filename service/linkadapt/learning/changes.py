"""Finds a kind of grant that has suddenly become much worse or better, such as one slot of the TDD
pattern. The Kalman steps of `context` would take thousands of blocks to follow that.

Its weight then takes a step, and its variance is opened up.
"""

import math

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.learning import context
from linkadapt.learning.context import (
    CELL,
    DECODING,
    LAYERS,
    ODDS_OF_BETTER,
    ODDS_OF_WORSE,
    SINR,
    SINR_TREND,
    UE,
    USUAL,
    Weights,
)
from linkadapt.learning.outer_loop import Verdict
from linkadapt.model.tuning import CrcChangeTuning, SinrChangeTuning

_LEAST_ODDS = 1e-12  # Less counts as none, since it would decay into slow denormal numbers.


@helper
def watch_sinr(
    weights: Weights, priors: Real, centred: Real, score: float, tuning: SinrChangeTuning
) -> None:
    """`score` is a measured SINR's error in deviations. A weight's trend is the leaky sum of those,
    each times its x − x̄, and shows a change once chance cannot explain it."""
    # Chance alone gives a trend the variance trend_over / 2.
    limit = tuning.trend_limit * math.sqrt(tuning.trend_over / 2)
    for owner in (CELL, UE):
        trends = weights[owner][SINR_TREND]
        largest = simd.full(0.0)
        for first in range(0, len(centred), LANES):
            x = simd.load(centred, first)
            x = simd.if_less(0, simd.load(priors[owner, SINR], first), x, 0)
            trend = simd.load(trends, first) * (1 - x * x * (1 / tuning.trend_over)) + x * score
            simd.store(trends, first, trend)
            largest = simd.maximum(largest, simd.absolute(trend))
        if simd.greatest(largest) <= limit:
            continue
        for feature in range(len(centred)):
            if abs(trends[feature]) > limit:
                step_db = math.copysign(tuning.step_db, trends[feature])
                context.reopen(weights, priors, owner, SINR, feature, step_db, tuning.std_db)
                trends[feature] = 0


@helper
def watch_crc(
    weights: Weights,
    priors: Real,
    features: Real,
    verdict: Verdict,
    ack: bool,
    is_measured: bool,
    tuning: CrcChangeTuning,
) -> float:
    """Each feature has the odds that its grants have become much worse, and those that they have
    become much better, by Shiryaev's rule:

        odds ← (odds + rate) × P(this CRC | the change) / P(this CRC).

    Returns what the outer loop must gain, so that a step moves no other kind of grant.
    """
    shift_db = 0.0
    for row in (ODDS_OF_WORSE, ODDS_OF_BETTER):
        is_worse = row == ODDS_OF_WORSE
        if is_worse:
            bler = max(verdict.bler, tuning.least_chance)
            ratio = 1 - tuning.turned_share if ack else 1 + tuning.turned_share * (1 - bler) / bler
        else:
            turned = tuning.turned_share * max(verdict.bler - verdict.lost_share, 0.0)
            chance = max(1 - verdict.bler, tuning.least_chance)
            ratio = 1 + turned / chance if ack else 1 - turned / verdict.bler
        rate = tuning.worse_rate if is_worse else tuning.better_rate
        rate *= tuning.shown_share if is_measured else 1.0
        of_cell = _weigh(weights.cell, row, features, rate, ratio)
        of_ue = _weigh(weights.ue, row, features, rate * tuning.ue_share, ratio)
        if max(of_cell, of_ue) > 1:
            owner = CELL if of_cell >= of_ue else UE
            feature = _take_likeliest(weights, owner, row, features, tuning.odds_after_step)
            step_db = -tuning.worse_step_db if is_worse else tuning.better_step_db
            context.reopen(weights, priors, owner, DECODING, feature, step_db, tuning.std_db)
            shift_db += step_db * weights.ue[USUAL, feature]
    return shift_db


@inline
def odds_of_better(weights: Weights, features: Real) -> float:
    """That this kind of grant has become much better, times the share of the UE's grants that would
    gain by it."""
    total = simd.full(0.0)
    for first in range(0, len(features), LANES):
        odds = simd.load(weights.cell[ODDS_OF_BETTER], first)
        odds += simd.load(weights.ue[ODDS_OF_BETTER], first)
        total += odds * simd.load(features, first) * simd.load(weights.ue[USUAL], first)
    return float(simd.total(total))


@inline
def _weigh(rows: Real, row: int, features: Real, rate: float, ratio: float) -> float:
    """Returns the highest odds. What all grants have is the outer loop's matter, so the rate falls
    to 0 as a feature becomes the usual one."""
    highest = simd.full(0.0)
    for first in range(0, len(features), LANES):
        x = simd.if_less(simd.lane_numbers() + first, LAYERS, 0, simd.load(features, first))
        unusual = simd.maximum(x - simd.load(rows[USUAL], first), 0.0)
        odds = (simd.load(rows[row], first) + rate * unusual) * (1 + x * (ratio - 1))
        odds = simd.if_less(odds, _LEAST_ODDS, 0, odds)
        simd.store(rows[row], first, odds)
        highest = simd.maximum(highest, odds)
    return simd.greatest(highest)


@inline
def _take_likeliest(
    weights: Weights, owner: int, row: int, features: Real, odds_after_step: float
) -> int:
    """The feature of the highest odds. It explains the CRCs, so the grant's others lose theirs."""
    odds = weights[owner][row]
    likeliest = 0
    for feature in range(len(features)):
        if odds[feature] > odds[likeliest]:
            likeliest = feature
    for feature in range(len(features)):
        if features[feature] > 0:
            weights.cell[row, feature] = 0
            weights.ue[row, feature] = 0
    odds[likeliest] = odds_after_step
    return likeliest
