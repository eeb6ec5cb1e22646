"""One UE's MCS under the modulation set on trial, by the rule of `decision.goodput`."""

import math

from linkadapt.arrays import Records
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.goodput import (
    Choice,
    choose_mcs,
    expected_bler,
    judged,
    most_bler,
    surplus_db,
)
from linkadapt.decision.margin import (
    OUT_OF_REACH_DB,
    ModelError,
    UeBmdr,
    model_error,
    secant_std_db,
)
from linkadapt.decision.outlook import Curve, Outlook, bler_if_moved, link_of
from linkadapt.decision.search.modulation_set import NUM_ORDERS
from linkadapt.decision.search.trial import (
    GroupView,
    Scratch,
    UeTrial,
    missed_score,
    rough_caution_db,
)
from linkadapt.kernels.compiler import inline
from linkadapt.model.curves.awgn import bmdr_at, snr_db_at
from linkadapt.nr.mcs import ALL_ORDERS

_JUST_UNDER = 0.999  # of a better MCS's score
_HALF_STEP_DB = 0.4  # from one MCS to the next: the room that a pick has on average
_FAR_SHORT_DB = 10.0  # more than any slack of the upper bounds


@inline
def choose_for_ue(
    group: GroupView, ue: int, index: int, known: UeBmdr, scratch: Scratch, verdict: UeTrial
) -> None:
    """The rule picks among the UE's candidates of all orders. If its pick has another order than
    the one on trial, the UE takes the nearest of this one, and the upper bounds lead the search
    on."""
    starts = group.ues[ue].candidate_starts
    candidates = group.candidates[starts[0] : starts[-1]]
    first = starts[index] - starts[0]
    last = starts[index + 1] - starts[0] - 1
    sinr_db = scratch.by_order[index]
    nearest = last
    while nearest > first and candidates[nearest].threshold_db > sinr_db - rough_caution_db(
        group, ue
    ):
        nearest -= 1
    # A candidate's curve is dear to find. Until it has been picked, it has the latest one's error.
    found = 0  # a bit for each candidate
    while True:
        is_settled = found >> nearest & 1
        error = model_error(candidates[nearest], known, scratch.curve)
        found |= 1 << nearest
        _fill_curves(candidates, found & ~(1 << nearest), error, scratch.curves)
        if not group.budgets[ue].has_belief:
            _make_exact(candidates[nearest], known, sinr_db, scratch, scratch.curves[nearest])
        outlook = Outlook(
            ue=group.ues[ue],
            sinr_db=scratch.by_order,
            curves=scratch.curves,
            model_std_db=error.std_db,
            estimate_std_db=verdict.prospect.estimate_std_db,
            budget=group.budgets[ue],
            belief=group.beliefs[ue],
            judged=scratch.judged,
        )
        choice = choose_mcs(candidates, nearest, outlook, group.tuning[0].probe)
        if is_settled or nearest == min(max(choice.pick, first), last):
            break
        nearest = min(max(choice.pick, first), last)
    # Two short blocks' curves may each point to the other, and the loop then ends on either.
    while nearest > first and not _meets_target(candidates, nearest, choice, outlook):
        nearest -= 1

    mcs = candidates[nearest]
    prospect = verdict.prospect
    prospect.expected_db = sinr_db - (error.loss_db if error.loss_db < OUT_OF_REACH_DB else 0.0)
    prospect.model_std_db = outlook.model_std_db
    prospect.mendable_bler = expected_bler(candidates, nearest, outlook)
    prospect.after_harq = judged(candidates, nearest, outlook).after_harq
    prospect.is_probe = choice.usual < nearest <= choice.pick
    prospect.target_met = _meets_target(candidates, nearest, choice, outlook)
    needed_bmdr = bmdr_at(mcs.modulation_order, sinr_db - surplus_db(candidates, nearest, outlook))
    verdict.margin = max(needed_bmdr - min(mcs.required_bmdr, 1.0), 0.0)
    bmdr = min(bmdr_at(mcs.modulation_order, sinr_db), known.cumulative[-1] + known.offset)
    prospect.surplus = bmdr - min(mcs.required_bmdr, 1.0) - verdict.margin
    verdict.candidate = starts[0] + nearest
    verdict.score = mcs.spectral_efficiency if prospect.target_met else missed_score(mcs)
    if choice.pick < nearest:
        verdict.score = min(
            verdict.score, _JUST_UNDER * candidates[choice.pick].spectral_efficiency
        )
    _find_usable_bmdrs(candidates, choice, outlook, verdict)


@inline
def _meets_target(
    candidates: Records[McsCandidate], index: int, choice: Choice, outlook: Outlook
) -> bool:
    """A probe does, over time."""
    is_probe = choice.usual < index <= choice.pick
    return is_probe or expected_bler(candidates, index, outlook) <= most_bler(
        candidates, index, outlook
    )


@inline
def _fill_curves(
    candidates: Records[McsCandidate], kept: int, error: ModelError, curves: Records[Curve]
) -> None:
    """Of all the candidates but those whose bits are set in `kept`."""
    for place in range(len(candidates)):
        if not kept >> place & 1:
            curves[place].threshold_db = candidates[place].threshold_db + error.loss_db
            curves[place].width_db = candidates[place].width_db
            curves[place].doubt_db = error.std_db


@inline
def _make_exact(
    mcs: McsCandidate, known: UeBmdr, sinr_db: float, scratch: Scratch, curve: Curve
) -> None:
    """Turns the curve about its target, so that it is also right at this SINR. That is worth its
    time only where no belief spreads the SINR."""
    target_db = curve.threshold_db + mcs.target_probit * math.hypot(curve.width_db, curve.doubt_db)
    std_db = (
        secant_std_db(mcs, known, scratch.curve, sinr_db - target_db) if mcs.is_decodable else 0.0
    )
    if std_db > 0:
        curve.threshold_db = target_db - mcs.target_probit * std_db
        curve.width_db = std_db
        curve.doubt_db = 0.0


@inline
def _find_usable_bmdrs(
    candidates: Records[McsCandidate], choice: Choice, outlook: Outlook, verdict: UeTrial
) -> None:
    """So that the upper bounds find the rule's pick, and the MCS that a better channel would
    get."""
    mcs = candidates[choice.pick]
    room_db = surplus_db(candidates, choice.pick, outlook)
    if choice.pick > choice.usual or room_db >= 0:
        is_rough = outlook.budget.has_belief or outlook.ue.max_rounds > 0
        room_db = min(max(room_db, 0.0), _HALF_STEP_DB) if is_rough else room_db
    elif not _is_helped(candidates, choice.pick, outlook, verdict):
        verdict.interference_loss = 0.0
        room_db -= _FAR_SHORT_DB
    usable_db = snr_db_at(mcs.modulation_order, mcs.required_bmdr) + room_db
    kept_db = outlook.sinr_db[mcs.modulation_order >> 1] - usable_db
    for other in range(NUM_ORDERS):
        verdict.usable_bmdr[other] = bmdr_at(ALL_ORDERS[other], outlook.sinr_db[other] - kept_db)


@inline
def _is_helped(
    candidates: Records[McsCandidate], index: int, outlook: Outlook, verdict: UeTrial
) -> bool:
    """Whether the UE would meet its target with no interference at all. If not, its partners need
    not try lower orders for its sake."""
    alone_bmdr = verdict.bmdr.mean + verdict.interference_loss
    alone_db = snr_db_at(candidates[index].modulation_order, alone_bmdr)
    gain_db = max(alone_db - verdict.prospect.estimate_db, 0.0)
    alone_bler = bler_if_moved(link_of(candidates, index, outlook), gain_db, 0.0, outlook)
    return alone_bler <= most_bler(candidates, index, outlook)
