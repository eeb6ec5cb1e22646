"""What a UE's blocks will meet, and the BLER of one MCS candidate under that.

The BLER is the mean over the UE's `Belief`, or before its first CRC that of its budget as it is. It
is of the blocks that are not lost anyway.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Real, Record, Records
from linkadapt.columns import UeRow
from linkadapt.decision.belief import (
    Belief,
    ByHypothesis,
    Link,
    bler_without_belief,
    mendable_bler,
)
from linkadapt.decision.budget import SinrBudget
from linkadapt.decision.candidates import McsCandidate
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.table import probit

_TENTH_PROBIT = probit(0.1)
KEPT_JUDGED = 16  # candidates. A probe goes fewer than so many above the usual one.


class AfterHarq(Record):
    """A block's fate over all its rounds. `decision.rounds` fills it."""

    rounds: float  # the expected number
    residual_bler: float
    mendable_residual: float  # without the blocks of which no round is received
    spent_share: float  # the resource elements of this round and the later ones, over this one's
    control_share: float  # the same for the later rounds' grants


class JudgedMcs(Record):
    """One candidate under an `Outlook`. It is kept, since the choice comes back to it."""

    candidate: int
    bler: float
    after_harq: AfterHarq  # if the UE has `harq`
    failures: ByHypothesis


class Curve(Record):
    """A candidate's BLER against the effective SINR: normal, with the deviation √(width² +
    doubt²)."""

    threshold_db: float
    width_db: float
    doubt_db: float  # the part that the errors of the predictor and the table make


class Outlook(NamedTuple):
    ue: UeRow
    sinr_db: Real  # the whole budget's sum, by the index of the modulation order
    curves: Records[Curve]  # by candidate
    model_std_db: float  # the deviation of those errors at the target
    estimate_std_db: float
    budget: SinrBudget
    belief: Belief
    # [KEPT_JUDGED + 1]. Candidate i is kept at i modulo KEPT_JUDGED, and the last is spare.
    judged: Records[JudgedMcs]


@inline
def with_tail(estimate_std_db: float, target_probit: float, tail_power: float) -> float:
    """An estimate's errors have a heavy tail, so at a target under 10% their deviation is wider."""
    return estimate_std_db * math.pow(max(target_probit / _TENTH_PROBIT, 1.0), tail_power)


@inline
def link_of(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> Link:
    """A belief holds the outer loop's deviation itself."""
    budget = outlook.budget
    curve = outlook.curves[index]
    fading = budget.forecast.std_db**2 - budget.assumed_std_db**2 + budget.context.std_db**2
    doubt = curve.doubt_db**2 + outlook.estimate_std_db**2 + budget.assumed_std_db**2
    if not budget.has_belief:
        doubt += budget.outer_loop.std_db**2
    return Link(
        sinr_db=outlook.sinr_db[candidates[index].modulation_order >> 1] - budget.belief_mean_db,
        threshold_db=curve.threshold_db,
        width_db=curve.width_db,
        fading_db=math.sqrt(max(fading, 0.0)),
        doubt_db=math.sqrt(doubt),
    )


@inline
def bler_of(link: Link, outlook: Outlook, by_hypothesis: Real) -> float:
    """With a belief it also fills `by_hypothesis`."""
    if outlook.budget.has_belief:
        return mendable_bler(outlook.belief, link, by_hypothesis)
    return bler_without_belief(link)


@helper
def bler_if_moved(link: Link, more_sinr_db: float, less_need_db: float, outlook: Outlook) -> float:
    """With a higher SINR, or a lower threshold. They differ only under a ceiling."""
    moved = Link(
        sinr_db=link.sinr_db + more_sinr_db,
        threshold_db=link.threshold_db - less_need_db,
        width_db=link.width_db,
        fading_db=link.fading_db,
        doubt_db=link.doubt_db,
    )
    return bler_of(moved, outlook, outlook.judged[KEPT_JUDGED].failures)
