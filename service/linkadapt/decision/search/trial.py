"""A trial: what one modulation set would grant each UE of a group, and the score of that.

A set's score is the sum of its UEs'. It ranks sets as equation (9) of the paper does: first by the
targets that they meet, which are its constraints, and then by spectral efficiency.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Records
from linkadapt.channel.batch import LayerLoss
from linkadapt.columns import UeRow
from linkadapt.decision.belief import Belief
from linkadapt.decision.budget import SinrBudget, shift_db, shift_std_db
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.detector import Traits
from linkadapt.decision.equivalent_snr import (
    effective_sinr_db,
    find_equivalent_snrs,
    find_mean_bmdrs,
    find_sinrs_by_order,
    shift_bmdr,
)
from linkadapt.decision.goodput import (
    Choice,
    JudgedMcs,
    Outlook,
    allowed_bler,
    bler_with_gain,
    choose_mcs,
    expected_bler,
    surplus_db,
    with_tail,
)
from linkadapt.decision.grants import Prospect
from linkadapt.decision.margin import UeBmdr, model_error
from linkadapt.decision.search.modulation_set import NO_SET, NUM_ORDERS, order_index
from linkadapt.decision.search.progress import Progress
from linkadapt.kernels.compiler import inline
from linkadapt.model.curves.awgn import bmdr_at, snr_db_at
from linkadapt.model.predictor.allocation_bmdr import AllocationBmdr, summarise_ue
from linkadapt.model.predictor.network import SampleBmdr
from linkadapt.model.tuning import Tuning
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.slices import layers_of

# The score of a UE that misses its target. It outweighs any group's efficiency, at most 16 × 8.
_MISSED = -1000.0
# Such a UE must get its most robust MCS. With any other, the set loses even to 16 missed targets.
FORBIDDEN = 100 * _MISSED
_JUST_UNDER = 0.999  # of a better MCS's score
_HALF_STEP_DB = 0.4  # from one MCS to the next: the room that a pick has on average
_FAR_SHORT_DB = 10.0  # more than any slack of the upper bounds


class UeTrial(Record):
    candidate: int  # the best of the order that meets the target, or else its most robust
    score: float  # that candidate's spectral efficiency, or `missed_score`
    bmdr: AllocationBmdr  # on the channel as it was estimated
    prospect: Prospect

    # For the joint search's upper bounds:
    margin: float  # the BMDR that the model's errors took
    interference_loss: float  # the BMDR lost to the other layers, if their orders bear on that
    best_case_score: float  # the most that any change of its partners' orders may bring
    # By order index: the BMDR with no interference, which the first trial finds for all.
    alone_bmdr: Annotated[Real, (np.float32, (NUM_ORDERS,))]
    # By order index: the highest `required_bmdr` to grant, if the equivalent SNRs stayed the same.
    usable_bmdr: Annotated[Real, (np.float64, (NUM_ORDERS,))]


class GroupView(NamedTuple):
    """One group's part of a batch's arrays."""

    ues: Records[UeRow]
    candidates: Records[McsCandidate]  # of the whole batch
    budgets: Records[SinrBudget]  # [UEs]
    beliefs: Records[Belief]  # [UEs]
    reported_db: Real  # as `reported_sinr_db`, [UEs]
    losses: Records[LayerLoss]  # [layers]
    weight: Real  # each sample's share of the allocation
    ends: Real  # the running sum of those
    snr_db: Real  # [samples, layers]
    lmmse_sinr_db: Real
    tuning: Records[Tuning]  # an array of one


class Scratch(NamedTuple):
    snrs_db: Real  # at least [samples, layers]
    cumulative: Real  # as in `UeBmdr`, for at least so many samples
    curve: Real  # for `margin`
    by_order: Real  # for `find_mean_bmdrs`
    judged: Records[JudgedMcs]  # for an `Outlook`


@inline
def missed_score(mcs: McsCandidate) -> float:
    return _MISSED if mcs.is_most_robust else FORBIDDEN


@inline
def total_score(trial: Records[UeTrial]) -> float:
    total = 0.0
    for ue in range(len(trial)):
        total += trial[ue].score
    return total


@inline
def _target_probit(group: GroupView, ue: int) -> float:
    return group.candidates[int(group.ues[ue].candidate_starts[0])].target_probit


@inline
def estimate_std_db(group: GroupView, ue: int) -> float:
    """The mean of its layers'. Measured SINRs show an estimate's errors among their own."""
    if group.budgets[ue].is_measured:
        return 0.0
    losses = group.losses[layers_of(group.ues[ue])]
    total_db = 0.0
    for layer in range(len(losses)):
        total_db += losses[layer].std_db
    tail_power = group.tuning[0].estimate.tail_power
    return with_tail(total_db / len(losses), _target_probit(group, ue), tail_power)


@inline
def rough_caution_db(group: GroupView, ue: int) -> float:
    """What the UE's target keeps back for the deviations of its budget, before any trial."""
    return _target_probit(group, ue) * math.hypot(
        shift_std_db(group.budgets[ue]), estimate_std_db(group, ue)
    )


@inline
def judge(
    progress: Progress,
    predicted: SampleBmdr,
    group: GroupView,
    traits: Traits,
    scratch: Scratch,
    trial: Records[UeTrial],
) -> None:
    """Fills the group's `trial` from its `predicted` BMDR under the set that is being tried.

    Behind a linear detector, a UE whose own order is that of the last trial keeps its result.
    """
    weight = group.weight
    last = progress.last_modulations
    cumulative = scratch.cumulative[: len(weight)]
    for ue in range(len(group.ues)):
        index = order_index(progress.modulations, ue)
        if traits.is_linear and last != NO_SET and order_index(last, ue) == index:
            continue
        verdict = trial[ue]
        layers = layers_of(group.ues[ue])
        bmdr = predicted.bmdr[:, layers]
        snr_db = group.snr_db[:, layers]
        samples = SampleBmdr(bmdr, predicted.std[:, layers])
        summarise_ue(samples, weight, traits.calibration, verdict.bmdr, cumulative)
        verdict.interference_loss = 0.0
        if not traits.is_linear:
            if last == NO_SET:
                find_mean_bmdrs(snr_db, weight, 0.0, scratch.by_order)
                for other in range(NUM_ORDERS):
                    verdict.alone_bmdr[other] = scratch.by_order[other]
            verdict.interference_loss = verdict.alone_bmdr[index] - cumulative[-1]
        equivalent_db = scratch.snrs_db[: len(bmdr), layers]
        order = ALL_ORDERS[index]
        find_equivalent_snrs(bmdr, group.lmmse_sinr_db[:, layers], snr_db, order, equivalent_db)
        _apply_budget(group, ue, index, equivalent_db, scratch, verdict)
        known = UeBmdr(
            cumulative=cumulative,
            ends=group.ends,
            offset=group.ues[ue].own_bmdr_offset,
            std=verdict.bmdr.std,
            tail=verdict.bmdr.tail,
            spread=verdict.bmdr.spread,
            link_error=traits.link_error,
        )
        _choose(group, ue, index, known, scratch, verdict)


@inline
def _apply_budget(
    group: GroupView, ue: int, index: int, equivalent_db: Real, scratch: Scratch, verdict: UeTrial
) -> None:
    """Moves `scratch.cumulative` by the UE's budget, and fills `scratch.by_order` with the effective
    SINRs that follow."""
    budget = group.budgets[ue]
    weight = group.weight
    order = ALL_ORDERS[index]
    by_order = scratch.by_order
    cumulative = scratch.cumulative[: len(weight)]
    shift = shift_db(budget)
    verdict.prospect.estimate_db = effective_sinr_db(verdict.bmdr.mean, equivalent_db, 0.0, order)
    shift_bmdr(equivalent_db, weight, order, shift, cumulative)
    own_offset = group.ues[ue].own_bmdr_offset
    sinr_db = effective_sinr_db(cumulative[-1] + own_offset, equivalent_db, shift, order)
    if budget.aged_shape > 0:
        # What LMMSE's effective SINR has over the reported one hangs on where the fades lie.
        lmmse_db = group.lmmse_sinr_db[:, layers_of(group.ues[ue])]
        find_mean_bmdrs(lmmse_db, weight, shift, by_order)
        effective_db = effective_sinr_db(by_order[index], lmmse_db, shift, order)
        sinr_db -= budget.aged_shape * (effective_db - shift - group.reported_db[ue])
    verdict.prospect.outer_loop_bmdr = 0.0
    if budget.outer_loop.mean_db != 0:
        find_mean_bmdrs(equivalent_db, weight, shift - budget.outer_loop.mean_db, by_order)
        verdict.prospect.outer_loop_bmdr = -by_order[index]
    find_mean_bmdrs(equivalent_db, weight, shift, by_order)
    if budget.outer_loop.mean_db != 0:
        verdict.prospect.outer_loop_bmdr += by_order[index]
    for other in range(NUM_ORDERS):
        by_order[other] += own_offset
    find_sinrs_by_order(sinr_db, index, 1 - budget.aged_shape, by_order)


@inline
def _choose(
    group: GroupView, ue: int, index: int, known: UeBmdr, scratch: Scratch, verdict: UeTrial
) -> None:
    """The rule picks among the UE's candidates of all orders. If its pick has another order than the
    one on trial, the UE takes the nearest of this one, and the upper bounds lead the search on."""
    starts = group.ues[ue].candidate_starts
    candidates = group.candidates[starts[0] : starts[-1]]
    first = starts[index] - starts[0]
    last = starts[index + 1] - starts[0] - 1
    sinr_db = scratch.by_order
    usable_db = sinr_db[index] - rough_caution_db(group, ue)
    nearest = last
    while nearest > first and candidates[nearest].threshold_db > usable_db:
        nearest -= 1
    loss_db = 0.0
    for _ in range(2):  # The model's error is found for a guess, and again if that was far off.
        guess = nearest
        error = model_error(candidates[guess], known, scratch.curve)
        for other in range(NUM_ORDERS):
            sinr_db[other] += loss_db - error.loss_db
        loss_db = error.loss_db
        belief = group.beliefs[ue]
        outlook = Outlook(
            sinr_db,
            error.std_db,
            estimate_std_db(group, ue),
            group.budgets[ue],
            belief,
            scratch.judged,
        )
        choice = choose_mcs(candidates, guess, outlook, group.tuning[0].probe)
        nearest = min(max(choice.pick, first), last)
        if abs(nearest - guess) <= 1:
            break

    mcs = candidates[nearest]
    prospect = verdict.prospect
    prospect.expected_db = sinr_db[index]
    prospect.model_std_db = outlook.model_std_db
    prospect.estimate_std_db = outlook.estimate_std_db
    prospect.mendable_bler = expected_bler(candidates, nearest, outlook)
    prospect.is_probe = choice.usual < nearest <= choice.pick
    # In debt a UE's grants have less than the target, but one that meets it has not missed it.
    most_bler = allowed_bler(mcs, outlook)
    if outlook.budget.has_belief:
        most_bler = max(most_bler, mcs.target_bler)
    prospect.target_met = prospect.is_probe or prospect.mendable_bler <= most_bler
    spare_db = surplus_db(mcs, prospect.mendable_bler, most_bler, outlook)
    needed_bmdr = bmdr_at(mcs.modulation_order, sinr_db[index] + loss_db - spare_db)
    verdict.margin = max(needed_bmdr - mcs.required_bmdr, 0.0)
    prospect.surplus = bmdr_at(mcs.modulation_order, sinr_db[index] + loss_db) - needed_bmdr
    verdict.candidate = starts[0] + nearest
    verdict.score = mcs.spectral_efficiency if prospect.target_met else missed_score(mcs)
    if choice.pick < nearest:
        verdict.score = min(
            verdict.score, _JUST_UNDER * candidates[choice.pick].spectral_efficiency
        )
    _find_usable_bmdrs(candidates, choice, outlook, verdict)


@inline
def _find_usable_bmdrs(
    candidates: Records[McsCandidate], choice: Choice, outlook: Outlook, verdict: UeTrial
) -> None:
    """So that the upper bounds find the rule's pick, and the MCS that a better channel would get."""
    mcs = candidates[choice.pick]
    bler = expected_bler(candidates, choice.pick, outlook)
    room_db = surplus_db(mcs, bler, max(allowed_bler(mcs, outlook), mcs.target_bler), outlook)
    if choice.pick > choice.usual or room_db >= 0:
        room_db = min(max(room_db, 0.0), _HALF_STEP_DB) if outlook.budget.has_belief else room_db
    elif not _is_helped(mcs, verdict, outlook):
        verdict.interference_loss = 0.0
        room_db -= _FAR_SHORT_DB
    usable_db = snr_db_at(mcs.modulation_order, mcs.required_bmdr) + room_db
    kept_db = outlook.sinr_db[mcs.modulation_order >> 1] - usable_db
    for other in range(NUM_ORDERS):
        verdict.usable_bmdr[other] = bmdr_at(ALL_ORDERS[other], outlook.sinr_db[other] - kept_db)


@inline
def _is_helped(mcs: McsCandidate, verdict: UeTrial, outlook: Outlook) -> bool:
    """Whether the UE would meet its target with no interference at all. If not, its partners need
    not try lower orders for its sake."""
    alone_db = snr_db_at(mcs.modulation_order, verdict.bmdr.mean + verdict.interference_loss)
    gain_db = max(alone_db - verdict.prospect.estimate_db, 0.0)
    return bler_with_gain(mcs, gain_db, outlook) <= max(allowed_bler(mcs, outlook), mcs.target_bler)
