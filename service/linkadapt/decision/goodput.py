"""The one rule for the MCS: the best expected goodput, TBS × (1 − BLER), within the target.

The BLER is the mean over the UE's `Belief`, or before its first CRC that of its budget as it is.
Blocks that are lost anyway cost every MCS the same share, so they count neither here nor against
the target.

ACKs do not show how much higher the MCS could go. So a grant may probe a bolder one, if what its
CRC would show is worth more than the block that it risks.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Real, Record, Records
from linkadapt.decision.belief import (
    HYPOTHESES,
    Belief,
    ByHypothesis,
    Link,
    bler_without_belief,
    mendable_bler,
    total_std_db,
)
from linkadapt.decision.budget import SinrBudget
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.waterfall import upper_tail
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.table import probit
from linkadapt.model.tuning import ProbeTuning

# Until CRCs check it, a grant must hold even if the predictor is this many deviations too bold. A
# search picks out its optimistic errors, and each UE should meet its target, not just the average.
_CONFIDENCE = 0.75
_TENTH_PROBIT = probit(0.1)
KEPT_JUDGED = 16  # candidates. A probe goes fewer than so many above the usual one.


class JudgedMcs(Record):
    """One candidate under an `Outlook`. It is kept, since the choice comes back to it."""

    candidate: int
    bler: float
    failures: ByHypothesis


class Curve(Record):
    """A candidate's BLER against the effective SINR: normal, with the deviation √(width² +
    doubt²)."""

    threshold_db: float
    width_db: float
    doubt_db: float  # the part that the errors of the predictor and the table make


class Outlook(NamedTuple):
    """What a UE's blocks will meet."""

    sinr_db: Real  # the whole budget's sum, by the index of the modulation order
    curves: Records[Curve]  # by candidate
    model_std_db: float  # the deviation of those errors at the target
    estimate_std_db: float
    budget: SinrBudget
    belief: Belief
    judged: Records[JudgedMcs]  # [KEPT_JUDGED]. Candidate i is kept at i modulo that.


class Choice(NamedTuple):
    """Places among a UE's candidates."""

    usual: int  # the best within the target, or 0 if none meets it
    pick: int  # that one, or a probe above it


@helper
def choose_mcs(
    candidates: Records[McsCandidate], guess: int, outlook: Outlook, probes: ProbeTuning
) -> Choice:
    for place in range(len(outlook.judged)):
        outlook.judged[place].candidate = -1
    usual = _best_goodput(candidates, guess, outlook)
    if outlook.budget.probe_credit > 0:
        return Choice(usual, _best_probe(candidates, usual, outlook, probes))
    return Choice(usual, usual)


@inline
def with_tail(estimate_std_db: float, target_probit: float, tail_power: float) -> float:
    """An estimate's errors have a heavy tail, so at a target under 10% their deviation is wider."""
    return estimate_std_db * math.pow(max(target_probit / _TENTH_PROBIT, 1.0), tail_power)


@inline
def link_of(
    candidates: Records[McsCandidate], index: int, outlook: Outlook, gain_db: float
) -> Link:
    """If the SINR were `gain_db` higher. A belief holds the outer loop's deviation itself."""
    budget = outlook.budget
    curve = outlook.curves[index]
    fading = budget.forecast.std_db**2 - budget.assumed_std_db**2 + budget.context.std_db**2
    doubt = curve.doubt_db**2 + outlook.estimate_std_db**2 + budget.assumed_std_db**2
    if not budget.has_belief:
        doubt += budget.outer_loop.std_db**2
    return Link(
        sinr_db=outlook.sinr_db[candidates[index].modulation_order >> 1]
        - budget.belief_mean_db
        + gain_db,
        threshold_db=curve.threshold_db,
        width_db=curve.width_db,
        fading_db=math.sqrt(max(fading, 0.0)),
        doubt_db=math.sqrt(doubt),
    )


@inline
def allowed_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """The target is a ceiling over time, so a UE's credit may raise or lower it for one grant."""
    mcs = candidates[index]
    if outlook.budget.has_belief:
        return mcs.target_bler * outlook.budget.allowance
    held_back = (
        _CONFIDENCE * outlook.model_std_db / total_std_db(link_of(candidates, index, outlook, 0.0))
    )
    return upper_tail(mcs.target_probit + held_back)


@inline
def most_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """With which a grant meets its target. In debt a UE's grants have less, but miss nothing."""
    allowed = allowed_bler(candidates, index, outlook)
    return max(allowed, candidates[index].target_bler) if outlook.budget.has_belief else allowed


@helper
def expected_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """Of the blocks that are not lost anyway. It holds after `choose_mcs`."""
    kept = outlook.judged[index % KEPT_JUDGED]
    if kept.candidate != index:
        kept.bler = _bler(link_of(candidates, index, outlook, 0.0), outlook, kept.failures)
        kept.candidate = index
    return kept.bler


@inline
def bler_with_gain(
    candidates: Records[McsCandidate], index: int, gain_db: float, outlook: Outlook
) -> float:
    spare = outlook.judged[0]
    spare.candidate = -1
    return _bler(link_of(candidates, index, outlook, gain_db), outlook, spare.failures)


@helper
def surplus_db(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """The SINR that could be lost before the candidate misses its target. With a belief only its
    sign is exact."""
    link = link_of(candidates, index, outlook, 0.0)
    headroom_db = link.sinr_db - link.threshold_db
    if outlook.budget.has_belief:
        headroom_db = _probit(expected_bler(candidates, index, outlook)) * total_std_db(link)
    return headroom_db - _probit(most_bler(candidates, index, outlook)) * total_std_db(link)


@inline
def _probit(bler: float) -> float:
    return probit(min(max(bler, 1e-300), 1 - 1e-12))


@inline
def _bler(link: Link, outlook: Outlook, by_hypothesis: Real) -> float:
    if outlook.budget.has_belief:
        return mendable_bler(outlook.belief, link, by_hypothesis)
    return bler_without_belief(link)


@inline
def _best_goodput(candidates: Records[McsCandidate], guess: int, outlook: Outlook) -> int:
    top = guess
    while top + 1 < len(candidates) and _is_allowed(candidates, top, outlook):
        top += 1
    best = 0
    most_bits = 0.0
    for index in range(top, -1, -1):
        tbs_bits = candidates[index].tbs_bits
        if tbs_bits >= most_bits and _is_allowed(candidates, index, outlook):
            bits = tbs_bits * (1 - expected_bler(candidates, index, outlook))
            if bits >= most_bits:
                best = index
                most_bits = bits
    return best


@inline
def _is_allowed(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> bool:
    return expected_bler(candidates, index, outlook) <= allowed_bler(candidates, index, outlook)


@inline
def _best_probe(
    candidates: Records[McsCandidate], usual: int, outlook: Outlook, tuning: ProbeTuning
) -> int:
    """The index of a bolder candidate that is worth a try, or else `usual`. Where that one
    is over its target already, its own CRC tells as much as a probe's would."""
    if not _is_allowed(candidates, usual, outlook):
        return usual
    best = usual
    best_worth = 0.0
    last_worth = -math.inf
    for index in range(usual + 1, min(len(candidates), usual + KEPT_JUDGED)):
        if candidates[index].tbs_bits <= candidates[index - 1].tbs_bits:
            continue
        worth = _worth_of_probe(candidates, usual, index, outlook, tuning)
        is_affordable = expected_bler(candidates, index, outlook) <= outlook.budget.probe_credit
        if worth <= last_worth or not is_affordable:
            break
        if worth > best_worth:
            best = index
            best_worth = worth
        last_worth = worth
    return best


@inline
def _worth_of_probe(
    candidates: Records[McsCandidate],
    usual_index: int,
    index: int,
    outlook: Outlook,
    tuning: ProbeTuning,
) -> float:
    """In bits: horizon × gain × clarity^power − cost.

    The gain is what a block would win if it were known under which hypotheses the bolder MCS is
    better and within the target. The clarity is the share of its CRC's variance that is due to
    not knowing that, and not to chance. The cost is the goodput that the probe gives up.

    That this kind of grant alone has become better is one more hypothesis, with a gain and a
    clarity of its own. Under it the bolder MCS fails as seldom as the usual one does now.
    """
    usual_bler = expected_bler(candidates, usual_index, outlook)
    bler = expected_bler(candidates, index, outlook)
    usual = candidates[usual_index]
    of_usual = outlook.judged[usual_index % KEPT_JUDGED].failures
    bolder = candidates[index]
    of_bolder = outlook.judged[index % KEPT_JUDGED].failures
    heard = squared = more_bits = gain = simd.full(0.0)
    for at in range(0, HYPOTHESES, LANES):
        mass = simd.load(outlook.belief.heard, at)
        fails = simd.load(of_bolder, at)
        bits = bolder.tbs_bits * (1 - fails) - usual.tbs_bits * (1 - simd.load(of_usual, at))
        won = simd.if_less(fails, bolder.target_bler, simd.maximum(bits, 0.0), 0.0)
        heard = heard + mass
        more_bits = more_bits + mass * bits
        gain = gain + mass * won
        squared = squared + mass * fails * fails
    scale = 1 / simd.total(heard)
    clarity = max(scale * simd.total(squared) - bler**2, 0.0) / max(bler * (1 - bler), 1e-9)
    cost = max(-scale * simd.total(more_bits), tuning.least_cost * usual.tbs_bits)
    lesson = scale * simd.total(gain) * clarity**tuning.clarity_power
    if bolder.threshold_db - usual.threshold_db <= tuning.context_db:
        context_gain = outlook.budget.odds_of_better * (bolder.tbs_bits - usual.tbs_bits)
        context_clarity = (bler - usual_bler) ** 2
        lesson += context_gain * context_clarity**tuning.clarity_power
    return float(tuning.horizon_blocks * lesson - cost)
