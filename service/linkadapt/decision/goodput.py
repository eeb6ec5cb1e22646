"""The one rule for the MCS: the most delivered bits for each resource element, within the target.

Without `harq` a failed block is lost, so that is the best TBS × (1 − BLER). With it, the later
rounds count too, and the target is the residual BLER. Blocks that are lost anyway cost every MCS
the same share, so they count against no target.

ACKs do not show how much higher the MCS could go. So a grant may probe a bolder one, if what its
CRC would show is worth more than the block that it risks.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.decision.belief import HYPOTHESES, total_std_db
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.outlook import KEPT_JUDGED, JudgedMcs, Outlook, bler_of, link_of
from linkadapt.decision.rounds import follow_rounds
from linkadapt.decision.waterfall import upper_tail
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.table import probit
from linkadapt.model.tuning import ProbeTuning

# Until CRCs check it, a grant must hold even if the predictor is this many deviations too bold. A
# search picks out its optimistic errors, and each UE should meet its target, not just the average.
_CONFIDENCE = 0.75
_TINY = 1e-12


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
def allowed_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """The target is a ceiling over time, so a UE's credit may raise or lower it for one grant."""
    return _limit(candidates, index, outlook.budget.allowance, outlook)


@inline
def most_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """With which a grant meets its target. In debt a UE's grants have less, but miss nothing."""
    return _limit(candidates, index, max(outlook.budget.allowance, 1.0), outlook)


@helper
def _limit(
    candidates: Records[McsCandidate], index: int, allowance: float, outlook: Outlook
) -> float:
    mcs = candidates[index]
    has_belief = outlook.budget.has_belief
    limit = mcs.target_bler * (allowance if has_belief else 1.0)
    if outlook.ue.max_rounds:
        of_harq = _limit_of_harq(candidates, index, outlook)
        limit = min(limit, of_harq) if outlook.ue.binds_target else of_harq
    if has_belief:
        return limit
    limit_probit = mcs.target_probit if limit == mcs.target_bler else _probit(limit)
    std_db = total_std_db(link_of(candidates, index, outlook))
    return upper_tail(limit_probit + _CONFIDENCE * outlook.model_std_db / std_db)


@inline
def _limit_of_harq(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """The BLER at which the candidate would just keep its residual. The odds of this round's
    failure and the residual are taken to grow alike."""
    ue = outlook.ue
    if ue.earlier_rounds or ue.max_rounds == 1:
        return ue.most_bler
    kept = judged(candidates, index, outlook)
    bler = min(max(kept.bler, _TINY), 1 - _TINY)
    odds = bler / (1 - bler) * ue.residual_bler / max(kept.after_harq.mendable_residual, _TINY**2)
    limit = odds / (1 + odds)
    return limit if candidates[index].is_most_robust else min(limit, ue.most_bler)


@helper
def judged(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> JudgedMcs:
    """It holds after `choose_mcs`."""
    kept = outlook.judged[index % KEPT_JUDGED]
    if kept.candidate != index:
        kept.candidate = index
        link = link_of(candidates, index, outlook)
        kept.bler = bler_of(link, outlook, kept.failures)
        if outlook.ue.max_rounds:
            follow_rounds(candidates[index], link, kept.bler, outlook, kept.after_harq)
    return kept


@inline
def expected_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    return judged(candidates, index, outlook).bler


@helper
def surplus_db(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """The SINR that could be lost before the candidate misses its target. With a belief only its
    sign is exact."""
    link = link_of(candidates, index, outlook)
    headroom_db = link.sinr_db - link.threshold_db
    if outlook.budget.has_belief:
        headroom_db = _probit(expected_bler(candidates, index, outlook)) * total_std_db(link)
    return headroom_db - _probit(most_bler(candidates, index, outlook)) * total_std_db(link)


@inline
def _probit(bler: float) -> float:
    return probit(min(max(bler, 1e-300), 1 - 1e-12))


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
            bits = tbs_bits * _delivered_share(judged(candidates, index, outlook), outlook)
            if bits >= most_bits:
                best = index
                most_bits = bits
    return best


@inline
def _delivered_share(kept: JudgedMcs, outlook: Outlook) -> float:
    """Of the TBS, for each round's worth of resources."""
    if outlook.ue.max_rounds == 0:
        return 1 - kept.bler
    after = kept.after_harq
    return (1 - after.residual_bler) / (after.spent_share + after.control_share)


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
        if outlook.ue.max_rounds > 1:  # Its later rounds must mend it.
            after = judged(candidates, index, outlook).after_harq
            is_affordable &= after.mendable_residual <= outlook.ue.residual_bler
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
