"""A table of hypotheses about a cell's receiver, what UEs teach it, and what it says of a new UE.

A UE's offset is taken to be

    a − 10 log₁₀(1 + φ × its floor exposure) + a normal error of its own,

as if `noise_rise_db` and `smoothing_floor` were wrong: see `channel.batch.LayerLoss`. A hypothesis
is one a, one φ and one deviation of that error.

A UE teaches twice: by its first CRC, and by the offset at which it has settled. It may be broken,
so no lesson can rule a hypothesis out.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Doubles3D, Real, Record, Records, zeros
from linkadapt.channel.batch import MAX_STD_DB
from linkadapt.checks import MAX_UINT32
from linkadapt.decision.belief import LOGISTIC_GAIN
from linkadapt.kernels.compiler import inline, kernel

KNOTS = 8  # a summary holds for the exposures 4ᵏ − 1, and is linear between them
_BROKEN_SHARE = 0.04  # of UEs, whose lessons are noise
_BROKEN_RANGE_DB = 30.0
_MEMORY_LESSONS = 400  # older ones fade, so that a change of the receiver is followed
# A receiver is like itself at other ranks and with other detectors, with this probability. Their
# lessons then count by the second number.
_ALIKE_SHARE = 0.85
_ALIKE_WEIGHT = 0.7
_DECILE_STDS = 1.282
_CAUTION = 1.1  # widens a summary, since the worst UEs fall further than a normal law says

# The hypotheses [deviation, floor, offset]. They are part of version 2 of `CellState`.
# A deviation has a fixed part, and a share of the floor's loss, since an SRS hides late paths.
_DEVIATIONS_DB = np.array([0.15, 0.15, 0.55, 0.55, 1.1, 2.2])[:, None, None]
_DEVIATION_SHARES = np.array([0.3, 1.2, 0.3, 1.2, 1.0, 1.0])[:, None, None]
_FLOORS = np.array([0, *np.geomspace(3e-4, 0.2, 11)])[:, None]
_OFFSETS_DB = 1.6 * np.sinh(0.15 * np.arange(-20, 21))
SHAPE = (len(_DEVIATIONS_DB), len(_FLOORS), len(_OFFSETS_DB))
LEAST_LOG_LIKELIHOOD = -60.0

_ByKnot = Annotated[Real, (np.float32, (KNOTS,))]


class CellLoss(Record):
    """Of a new UE's offset. All 0 where nothing is known."""

    median_db: _ByKnot
    std_db: _ByKnot  # of the normal law with the same lowest decile


class Evidence(NamedTuple):
    """A first CRC decodes if the offset is above `level_db`. Any other is the offset itself."""

    exposure_knot: float
    is_first_crc: bool
    ack: bool
    level_db: float
    std_db: float


class Table(NamedTuple):
    log_likelihood: Real = np.zeros(SHAPE, np.float32)  # the greatest is 0
    num_ues: int = 0
    usual_knot: float = 0.0  # the mean of its lessons' exposure knots

    def taught(self, evidence: Evidence) -> "Table":
        new = self.log_likelihood * (1 - 1 / _MEMORY_LESSONS) + np.log(_likelihood(evidence))
        step = 1 / min(self.num_ues + 1, _MEMORY_LESSONS)
        return Table(
            np.maximum(new - new.max(), LEAST_LOG_LIKELIHOOD).astype(np.float32),
            min(self.num_ues + evidence.is_first_crc, MAX_UINT32),
            self.usual_knot + step * (evidence.exposure_knot - self.usual_knot),
        )


@inline
def knot_of(exposure: float) -> float:
    return min(0.5 * math.log2(1 + exposure), KNOTS - 1.0)


@inline
def at_knot(values: Real, knot: float) -> float:
    below = min(int(knot), KNOTS - 2)
    return float(values[below] + (knot - below) * (values[below + 1] - values[below]))


def _prior() -> Real:
    """Half of all cells are as their settings say, and the others are off by a few dB."""
    anywhere = np.exp(-abs(_OFFSETS_DB) / 2.5) * np.gradient(_OFFSETS_DB)
    near = np.exp(-0.5 * (_OFFSETS_DB / 0.3) ** 2)
    offsets = 0.5 * near / near.sum() + 0.5 * anywhere / anywhere.sum()
    floors = np.where(_FLOORS == 0, 0.5, 0.5 / (len(_FLOORS) - 1))
    deviations = np.array([0.15, 0.35, 0.1, 0.25, 0.11, 0.04])[:, None, None]
    return np.asarray(deviations * floors * offsets)


def _law_at(knot: float) -> tuple[Real, Real]:
    """Of a UE's offset in dB: the mean [floors, offsets], the deviation [deviations, floors, 1]."""
    floor_db = 10 * np.log10(1 + _FLOORS * (4.0**knot - 1))
    return _OFFSETS_DB - floor_db, np.hypot(_DEVIATIONS_DB, _DEVIATION_SHARES * floor_db)


_PRIOR = _prior()
_MEANS_AT_KNOTS_DB, _DEVIATIONS_AT_KNOTS_DB = (
    np.reshape(part, (KNOTS, -1)) for part in zip(*map(_law_at, range(KNOTS)), strict=True)
)
_RISING = _MEANS_AT_KNOTS_DB.argsort(1, kind="stable")
_RISING_DB = np.take_along_axis(_MEANS_AT_KNOTS_DB, _RISING, 1)


def _likelihood(evidence: Evidence) -> Real:
    """SHAPE."""
    means_db, deviations_db = _law_at(evidence.exposure_knot)
    std_db = np.hypot(deviations_db, evidence.std_db)
    z = np.clip((means_db - evidence.level_db) / std_db, -20, 20)
    if evidence.is_first_crc:
        sound = 1 / (1 + np.exp(LOGISTIC_GAIN * (-z if evidence.ack else z)))
        broken = 0.5
    else:
        sound = np.exp(-0.5 * z**2) / (math.sqrt(2 * math.pi) * std_db)
        broken = 1 / _BROKEN_RANGE_DB
    return np.asarray((1 - _BROKEN_SHARE) * sound + _BROKEN_SHARE * broken)


def summary(own: Table | None, others: Sequence[Table]) -> Records[CellLoss]:
    """An array of one. With no table of its `own`, the receiver is taken to be as in the others."""
    pooled = sum((table.log_likelihood for table in others), np.zeros(SHAPE))
    if own is None:
        posterior = _updated(_PRIOR, pooled)
    else:
        alike = _updated(_PRIOR, _ALIKE_WEIGHT * pooled)
        posterior = _updated(_ALIKE_SHARE * alike + (1 - _ALIKE_SHARE) * _PRIOR, own.log_likelihood)
    _summarise(posterior, loss := zeros(CellLoss, 1))
    return loss


@kernel
def _summarise(posterior: Doubles3D, out: Records[CellLoss]) -> None:
    """At each knot: the median of the mean offset, and the deviation that follows from its lowest
    decile and from the UEs' own spread."""
    num_deviations, num_floors, num_offsets = SHAPE
    by_spread = np.zeros(num_deviations * num_floors)
    by_mean = np.zeros(num_floors * num_offsets)
    for deviation in range(num_deviations):
        for floor in range(num_floors):
            for offset in range(num_offsets):
                by_spread[deviation * num_floors + floor] += posterior[deviation, floor, offset]
                by_mean[floor * num_offsets + offset] += posterior[deviation, floor, offset]
    for knot in range(KNOTS):
        own_db = 0.0
        for spread in range(len(by_spread)):
            own_db += by_spread[spread] * _DEVIATIONS_AT_KNOTS_DB[knot, spread]
        decile_db = _quantile_db(by_mean, knot, 0.1)
        median_db = _quantile_db(by_mean, knot, 0.5)
        std_db = _CAUTION * math.hypot(own_db, (median_db - decile_db) / _DECILE_STDS)
        out[0].median_db[knot] = median_db
        out[0].std_db[knot] = min(std_db, MAX_STD_DB)


@inline
def _quantile_db(by_mean: Real, knot: int, share: float) -> float:
    """Linear between the hypotheses, each of which stands in the middle of its own probability."""
    means_db = _RISING_DB[knot]
    passed = 0.0
    before = 0.0
    for place in range(len(means_db)):
        own = by_mean[_RISING[knot, place]]
        middle = passed + own / 2
        if middle > share:
            lower_db = means_db[max(place - 1, 0)]
            return float(
                lower_db + (share - before) / (middle - before) * (means_db[place] - lower_db)
            )
        passed = passed + own
        before = middle
    return float(means_db[-1])


def _updated(prior: Real, log_likelihood: Real) -> Real:
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())
    return np.asarray(posterior / posterior.sum())
