"""What the kind of a grant does to a link: its layers, the age of its estimate, its place in the
TDD pattern, its subband and its width.

Each effect is linear in the grant's features x, against the UE's usual ones x̄:

    effect = (the cell's weights + the UE's weights) · (x − x̄).

So a UE whose grants are all alike has none, and no weight competes with its outer loop. A weight
has a normal belief of its own, and learns by a Kalman step. `changes` finds one that has jumped.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Singles3D
from linkadapt.columns import NONE
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.learning.pusch import NOT_YET, Pusch, is_mapped, lies_anywhere
from linkadapt.model.tuning import ContextTuning
from linkadapt.nr.tbs import MAX_PRBS

# The effects: on the measured SINR, on the logarithm of its forecast's deviation, and on the SINR
# that decides the CRC beyond what is measured.
SINR, SPREAD, DECODING = range(3)
CELL, UE = range(2)
# The rows of a cell's or a UE's weights [ROWS, features]: x̄, two for each effect, and three for
# `changes`. They are part of `CellState`, like the features. All 0 is the state before anything is
# learnt.
USUAL = 0
_MEAN, _EXCESS_VARIANCE = range(2)  # over the prior one
SINR_TREND, ODDS_OF_WORSE, ODDS_OF_BETTER = range(7, 10)
ROWS = 10
DECODING_MEANS = 1 + 2 * DECODING + _MEAN
DECODING_VARIANCES = 1 + 2 * DECODING + _EXCESS_VARIANCE

MAX_PERIOD_SLOTS = 40  # 20 ms at 30 kHz, which every TDD pattern divides (TS 38.213 clause 11.1)
_LAYER_CLASSES = np.array([0, 0, 1, 2, 3, 4, 4, 5])  # by the group's layers, up to 7 and more
_SUBBAND_PRBS = 8
_WIDTH_POSITIONS = np.log(np.arange(MAX_PRBS + 1).clip(1)) / math.log(6)  # among the knots below
# Where each kind of feature starts. One of those of a kind is 1, or they share that.
CONSTANT = 0  # It is never centred, so its entry in x̄ counts the transmissions of that mean.
LEVEL = 1  # the SINR itself, in tens of dB
LAYERS = 2
_AGE = 8  # 4, 8, 16, 32 and 64 slots
_WIDTH = 13  # 1, 6, 36 and 216 PRBs
_PLACE = 17
_SHORT_PLACE = _PLACE + MAX_PERIOD_SLOTS  # in a quarter of the period, where that is whole slots
_SUBBAND = _SHORT_PLACE + MAX_PERIOD_SLOTS // 4
DETECTOR = _SUBBAND + 35  # and one for each of the cell's detectors

_DETECTOR_STD_DB = 0.5  # about one MCS, by which a user's detector may differ from its predictor
_USUAL_OVER = 200  # transmissions
_LEAST_USUAL = 1e-4  # less counts as never, since it would decay into slow denormal numbers
_MAX_WEIGHT = 30.0
MAX_SPREAD = 2.5  # the logarithm of the most by which the context scales a deviation


class Weights(NamedTuple):
    """Both are [ROWS, features]."""

    cell: Real
    ue: Real


class Changes(Record):
    """What one effect gains with other features than those of some grant."""

    by_layer_class: Annotated[Real, (np.float32, (_AGE - LAYERS,))]
    by_width: Annotated[Real, (np.float32, (_PLACE - _WIDTH,))]
    by_subband: Annotated[Real, (np.float32, (DETECTOR - _SUBBAND,))]


class Reading(NamedTuple):
    mean: float
    variance: float


class Surprise(NamedTuple):
    """What an observation says of an effect: the derivatives of its log-likelihood, with the
    effect's own variance counted as noise."""

    slope: float
    curvature: float  # with its sign turned, so not negative


def num_features(num_detectors: int) -> int:
    return -(-(DETECTOR + num_detectors) // LANES) * LANES


def prior_variances(tuning: ContextTuning, num_detectors: int) -> Singles3D:
    """[CELL or UE, effect, features]."""
    stds = np.zeros((2, 3, num_features(num_detectors)), np.float32)
    for effect, of_effect in enumerate((tuning.sinr, tuning.spread, tuning.decoding)):
        of_cell = stds[CELL, effect]
        of_cell[LAYERS:_AGE] = of_effect.layers_std
        of_cell[_AGE:_WIDTH] = of_effect.age_std
        of_cell[_WIDTH:_PLACE] = of_effect.width_std
        of_cell[_PLACE:_SUBBAND] = of_effect.place_std
        of_cell[_SUBBAND:DETECTOR] = of_effect.subband_std
        if effect == SPREAD:
            of_cell[CONSTANT] = tuning.spread_std
        elif effect == DECODING:
            of_cell[LEVEL] = tuning.level_std_db
            of_cell[DETECTOR:] = _DETECTOR_STD_DB
        stds[UE, effect] = of_effect.ue_share * of_cell
    return stds**2


@inline
def layers_feature(group_layers: int) -> int:
    return int(LAYERS + _LAYER_CLASSES[min(group_layers, len(_LAYER_CLASSES) - 1)])


@helper
def describe(pusch: Pusch, period_slots: int, weights: Weights, features: Real) -> None:
    """Fills `features` but for the LEVEL and the DETECTOR. What a map does not know is usual."""
    for first in range(0, len(features), LANES):
        simd.store(features, first, simd.full(0.0))
    features[CONSTANT] = 1
    features[layers_feature(pusch.group_layers)] = 1
    if pusch.slot != NONE:
        features[_PLACE + pusch.slot % period_slots] = 1
        if period_slots % 4 == 0:
            features[_SHORT_PLACE + pusch.slot % (period_slots // 4)] = 1
        if pusch.level.slot != NONE:
            age_slots = max(abs(pusch.slot - pusch.level.slot), 1)
            _share_between(math.log2(age_slots / 4), features[_AGE:_WIDTH])
    if pusch.num_prbs:
        _share_between(_WIDTH_POSITIONS[pusch.num_prbs], features[_WIDTH:_PLACE])
        end_prb = pusch.start_prb + pusch.num_prbs
        for subband in range(pusch.start_prb // _SUBBAND_PRBS, (end_prb - 1) // _SUBBAND_PRBS + 1):
            features[_SUBBAND + subband] = _share_of(subband, pusch.start_prb, end_prb)
    usual = weights[_owner_of_usual(weights)][USUAL]
    if is_mapped(pusch) and pusch.known_until == NOT_YET:
        for feature in range(_PLACE, _SUBBAND):
            features[feature] = usual[feature]
    if lies_anywhere(pusch):
        for feature in range(_SUBBAND, DETECTOR):
            features[feature] = usual[feature]


@inline
def _owner_of_usual(weights: Weights) -> int:
    """A new UE takes its cell's x̄."""
    return CELL if weights.ue[USUAL, CONSTANT] == 0 else UE


@inline
def by_place(weights: Weights, effect: int, period_slots: int, effects: Real) -> None:
    """Fills `effects` with what each place in the TDD pattern has over the UE's usual one."""
    of_cell = weights.cell[_row(effect, _MEAN)]
    of_ue = weights.ue[_row(effect, _MEAN)]
    usual = weights[_owner_of_usual(weights)][USUAL]
    of_usual = 0.0
    for feature in range(_PLACE, _SUBBAND):
        of_usual += usual[feature] * (of_cell[feature] + of_ue[feature])
    for place in range(period_slots):
        effects[place] = of_cell[_PLACE + place] + of_ue[_PLACE + place] - of_usual
        if period_slots % 4 == 0:
            short = _SHORT_PLACE + place % (period_slots // 4)
            effects[place] += of_cell[short] + of_ue[short]


@inline
def add_changes(weights: Weights, effect: int, features: Real, changes: Changes) -> None:
    """Adds what a grant of these `features` would gain with other layers, width or subband."""
    row = _row(effect, _MEAN)
    of_cell = weights.cell[row]
    of_ue = weights.ue[row]
    _add_over_own(of_cell, of_ue, features, LAYERS, changes.by_layer_class)
    _add_over_own(of_cell, of_ue, features, _WIDTH, changes.by_width)
    _add_over_own(of_cell, of_ue, features, _SUBBAND, changes.by_subband)


@inline
def _add_over_own(of_cell: Real, of_ue: Real, features: Real, first: int, changes: Real) -> None:
    own = 0.0
    for feature in range(first, first + len(changes)):
        own += features[feature] * (of_cell[feature] + of_ue[feature])
    for place in range(len(changes)):
        changes[place] += of_cell[first + place] + of_ue[first + place] - own


@inline
def change_of(changes: Changes, layers: int, start_prb: int, num_prbs: int) -> float:
    """For a grant on these PRBs, in a group of so many layers."""
    change = float(changes.by_layer_class[layers_feature(layers) - LAYERS])
    position = min(_WIDTH_POSITIONS[num_prbs], len(changes.by_width) - 1.001)
    below = int(position)
    change += (below + 1 - position) * changes.by_width[below]
    change += (position - below) * changes.by_width[below + 1]
    end_prb = start_prb + num_prbs
    for subband in range(start_prb // _SUBBAND_PRBS, (end_prb - 1) // _SUBBAND_PRBS + 1):
        change += _share_of(subband, start_prb, end_prb) * changes.by_subband[subband]
    return float(change)


@inline
def _share_of(subband: int, start_prb: int, end_prb: int) -> float:
    low_prb = max(subband * _SUBBAND_PRBS, start_prb)
    return (min((subband + 1) * _SUBBAND_PRBS, end_prb) - low_prb) / (end_prb - start_prb)


@inline
def _share_between(position: float, knots: Real) -> None:
    position = min(max(position, 0.0), len(knots) - 1.0)
    below = min(int(position), len(knots) - 2)
    knots[below] = below + 1 - position
    knots[below + 1] = position - below


@helper
def centre(features: Real, weights: Weights, centred: Real) -> None:
    """x − x̄. A new UE takes its cell's x̄ for the age, width, place and subband. For the rest its
    first grant is its usual one, since `cell_prior` has those, unless it was handed an offset for
    the detector."""
    is_new = weights.ue[USUAL, CONSTANT] == 0
    usual = weights[_owner_of_usual(weights)][USUAL]
    for first in range(0, len(features), LANES):
        simd.store(centred, first, simd.load(features, first) - simd.load(usual, first))
    if is_new:
        for feature in range(len(features)):
            if feature >= DETECTOR:
                centred[feature] = features[feature] * (
                    weights.ue[DECODING_VARIANCES, feature] != 0
                )
            elif feature < _AGE or usual[CONSTANT] == 0:
                centred[feature] = 0
    centred[CONSTANT] = 1


@helper
def read(weights: Weights, priors: Real, effect: int, centred: Real) -> Reading:
    """`priors` are the `prior_variances`."""
    mean = variance = simd.full(0.0)
    for first in range(0, len(centred), LANES):
        x = simd.load(centred, first)
        for owner in (CELL, UE):
            rows = weights[owner]
            prior = simd.load(priors[owner, effect], first)
            mean += x * simd.load(rows[_row(effect, _MEAN)], first)
            variance += x * x * _variance(rows, effect, prior, first)
    return Reading(np.float64(simd.total(mean)), np.float64(simd.total(variance)))


@inline
def of_detectors(weights: Weights, centred: Real) -> float:
    """The part of the DECODING effect that the detector makes."""
    total = 0.0
    for feature in range(DETECTOR, len(centred)):
        weight = weights.cell[DECODING_MEANS, feature] + weights.ue[DECODING_MEANS, feature]
        total += centred[feature] * weight
    return total


@helper
def learn(
    weights: Weights,
    priors: Real,
    effect: int,
    centred: Real,
    surprise: Surprise,
    tuning: ContextTuning,
) -> None:
    """For a weight of mean m and variance v, with the surprise's slope g and curvature h:

        m += v x g,   v −= (v x)² h.

    It also drifts, as far as it is in use: m towards 0, and v towards its prior + (share × m)².
    """
    of_effect = (tuning.sinr, tuning.spread, tuning.decoding)[effect]
    for owner in (CELL, UE):
        rows = weights[owner]
        means = rows[_row(effect, _MEAN)]
        drift = 1 / (of_effect.cell_over if owner == CELL else of_effect.ue_over)
        for first in range(0, len(centred), LANES):
            x = simd.load(centred, first)
            use = simd.minimum(simd.absolute(x), 1.0)
            prior = simd.load(priors[owner, effect], first)
            mean = simd.load(means, first)
            variance = _variance(rows, effect, prior, first)
            lever = variance * x
            mean += lever * surprise.slope - drift * use * mean
            variance -= simd.minimum(lever * lever * surprise.curvature, 0.9 * variance)
            variance += 2 * drift * use * (prior + tuning.size_share**2 * mean * mean - variance)
            simd.store(means, first, simd.clip(mean, -_MAX_WEIGHT, _MAX_WEIGHT))
            simd.store(rows[_row(effect, _EXCESS_VARIANCE)], first, variance - prior)


@inline
def reopen(
    weights: Weights,
    priors: Real,
    owner: int,
    effect: int,
    feature: int,
    step_db: float,
    std_db: float,
) -> None:
    """Moves one weight of the CELL or the UE, and gives it at least this deviation."""
    means = weights[owner][_row(effect, _MEAN)]
    excess_variances = weights[owner][_row(effect, _EXCESS_VARIANCE)]
    means[feature] = min(max(means[feature] + step_db, -_MAX_WEIGHT), _MAX_WEIGHT)
    least_excess = std_db**2 - priors[owner, effect, feature]
    excess_variances[feature] = max(excess_variances[feature], least_excess)


@helper
def note_usual(features: Real, centred: Real, weights: Weights) -> tuple[float, float]:
    """Takes a transmission into each x̄. Returns what the UE's SINR and DECODING effects lose by
    that, and its level and outer loop must therefore gain."""
    if weights.ue[USUAL, CONSTANT] == 0:
        for feature in range(CONSTANT + 1, len(features)):
            weights.ue[USUAL, feature] = features[feature] - centred[feature]
    _move_usual(weights.cell[USUAL], features)
    step = _move_usual(weights.ue[USUAL], features)
    of_sinr = of_decoding = simd.full(0.0)
    for first in range(0, len(centred), LANES):
        for owner in (CELL, UE):
            rows = weights[owner]
            of_sinr += simd.load(centred, first) * simd.load(rows[_row(SINR, _MEAN)], first)
            of_decoding += simd.load(centred, first) * simd.load(rows[DECODING_MEANS], first)
    return step * simd.total(of_sinr), step * simd.total(of_decoding)


@inline
def _move_usual(usual: Real, features: Real) -> float:
    """Returns the step."""
    count = min(usual[CONSTANT] + 1, _USUAL_OVER)
    for first in range(0, len(features), LANES):
        mean = simd.load(usual, first)
        mean += (simd.load(features, first) - mean) * (1 / count)
        simd.store(usual, first, simd.if_less(simd.absolute(mean), _LEAST_USUAL, 0, mean))
    usual[CONSTANT] = count
    return float(1 / count)


@inline
def _variance(rows: Real, effect: int, prior: simd.Vec, first: int) -> simd.Vec:
    return simd.maximum(prior + simd.load(rows[_row(effect, _EXCESS_VARIANCE)], first), 0.0)


@inline
def _row(effect: int, moment: int) -> int:
    return 1 + 2 * effect + moment
