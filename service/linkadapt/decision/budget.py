"""A UE's link budget. With the effective SINR of its estimate,

    expected SINR = estimate + forecast + context + outer loop.

`learning.account` writes the last three, and the search finds the first for each modulation set.
docs/closed-loop.md follows one grant through them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Record, Records, Records2D, dtype_of, zeros
from linkadapt.decision.belief import Belief
from linkadapt.kernels.compiler import inline
from linkadapt.model.tuning import Tuning


class Term(Record):
    mean_db: float  # positive is bolder
    std_db: float  # of its error


class SinrBudget(Record):
    """For one UE and one detector. All 0 leaves the estimate as it is."""

    forecast: Term  # how the channel and the interference change until the transmission
    context: Term  # what this kind of grant does to the UE's link, against its usual kind
    outer_loop: Term  # what CRCs have shown beyond those

    # The part of the forecast's deviation that is only assumed, so that CRCs may show it to be
    # less.
    assumed_std_db: float
    sinr_context_db: float  # the part of the context's term that a measured SINR would show
    is_measured: bool  # The forecast is of measured SINRs, whose errors include the estimate's.
    # With this weight it is of the reported SINR itself, whatever the estimate says. Its term is
    # then the rest from the SINR that is reported on the estimate, whose unevenness does not count.
    plain_weight: float
    reported_db: float

    # The rest are for a UE whose CRCs have made a `Belief`.
    has_belief: bool
    belief_mean_db: float  # the part of the outer loop's term that the belief holds
    unmendable_bler: float
    allowance: float  # the highest BLER that a grant may have now, over the target
    probe_credit: float  # the highest that a probe may have
    odds_of_better: float  # as in `learning.changes`


class Budgets(NamedTuple):
    """Of a batch."""

    by_detector: Records2D[SinrBudget]  # [detectors, UEs]
    beliefs: Records[Belief]  # [UEs]. Only those are filled whose budgets say so.
    tuning: Records[Tuning]  # an array of one

    @classmethod
    def blank(cls, num_detectors: int, num_ues: int) -> "Budgets":
        """For UEs of which nothing is known."""
        beliefs: Any = np.empty(num_ues, dtype_of(Belief))
        return cls(zeros(SinrBudget, num_detectors, num_ues), beliefs, zeros(Tuning, 1))


@inline
def refer_to(budget: SinrBudget, reported_db: float) -> None:
    """Restates the forecast for a detector whose equaliser reports this SINR on the estimate."""
    budget.forecast.mean_db += budget.plain_weight * (budget.reported_db - reported_db)
    budget.reported_db = reported_db


@inline
def shift_db(budget: SinrBudget) -> float:
    """The expected SINR, less that of the estimate."""
    return budget.forecast.mean_db + budget.context.mean_db + budget.outer_loop.mean_db


@inline
def shift_std_db(budget: SinrBudget) -> float:
    variance = budget.forecast.std_db**2 + budget.context.std_db**2 + budget.outer_loop.std_db**2
    return math.sqrt(variance)
