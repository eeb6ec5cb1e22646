"""A trial: what one modulation set would grant each UE of a group, and the score of that.

A set's score is the sum of its UEs'. It ranks sets as equation (9) of the paper does: first by the
targets that they meet, which are its constraints, and then by spectral efficiency.
"""

from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Doubles2D, Real, Record, Records
from linkadapt.columns import UeRow
from linkadapt.decision.belief import Belief
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.detector import Traits
from linkadapt.decision.goodput import (
    JudgedMcs,
    Outlook,
    best_goodput,
    best_probe,
    bler_with_gain,
    expected_bler,
    forget,
)
from linkadapt.decision.grants import Prospect
from linkadapt.decision.margin import UNDECODABLE, UeBmdr, best_candidate, rough_candidate
from linkadapt.decision.offsets import (
    OffsetGains,
    Offsets,
    apply_offsets,
    cautious_shift_db,
    effective_sinr_db,
    find_equivalent_snrs,
    find_mean_bmdrs,
)
from linkadapt.decision.prospect import (
    allow_for_model,
    by_belief,
    find_sinrs_by_order,
    trust_in_shape,
)
from linkadapt.decision.search.modulation_set import NO_SET, NUM_ORDERS, order_index
from linkadapt.decision.search.progress import Progress
from linkadapt.kernels.compiler import inline
from linkadapt.model.curves.awgn import bmdr_at, snr_db_at
from linkadapt.model.predictor.allocation_bmdr import AllocationBmdr, summarise_ue
from linkadapt.model.predictor.network import SampleBmdr
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.slices import layers_of

# The score of a UE that misses its target. It outweighs any group's efficiency, at most 16 × 8.
_MISSED = -1000.0
# Such a UE must get its most robust MCS. With any other, the set loses even to 16 missed targets.
FORBIDDEN = 100 * _MISSED
_JUST_SHORT = 1e-6  # in BMDR
_HALF_STEP_DB = 0.4  # from one MCS to the next: the room that a belief's pick has on average
_FAR_SHORT_DB = 10.0  # more than any slack of the upper bounds


class UeTrial(Record):
    candidate: int  # the best that meets the target, or else the order's most robust
    score: float  # that candidate's spectral efficiency, or `missed_score`
    bmdr: AllocationBmdr  # on the channel as it was estimated
    effective_sinr_db: float
    gains: OffsetGains
    prospect: Prospect  # a UE with no belief has only its `expected_sinr_db`, until it is granted

    # For the joint search's upper bounds:
    margin: float  # what that candidate kept back, the forecast's part aside
    interference_loss: float  # the BMDR lost to the other layers, if their orders bear on that
    best_case_score: float  # the most that any change of its partners' orders may bring
    # By order index: the BMDR with no interference, which the first trial finds for all.
    alone_bmdr: Annotated[Real, (np.float32, (NUM_ORDERS,))]
    # By order index: the BMDR less that margin, if the equivalent SNRs stayed the same.
    usable_bmdr: Annotated[Real, (np.float64, (NUM_ORDERS,))]


class Trial(NamedTuple):
    """Of one group, or of all in a batch."""

    ues: Records[UeTrial]
    cumulative: (
        Doubles2D  # as in `UeBmdr`, with the offsets in dB applied, [UE in its group, samples]
    )


class GroupView(NamedTuple):
    """One group's part of a batch's arrays."""

    ues: Records[UeRow]
    candidates: Records[McsCandidate]  # of the whole batch
    offsets: Records[Offsets]  # [UEs]
    beliefs: Records[Belief]  # [UEs], or empty if no feedback is expected
    weight: Real  # each sample's share of the allocation
    ends: Real  # the running sum of those
    snr_db: Real  # [samples, layers]
    lmmse_sinr_db: Real


class Scratch(NamedTuple):
    snrs_db: Real  # at least [samples, layers]
    curve: Real  # for `margin`
    by_order: Real  # for `find_mean_bmdrs`
    judged: Records[JudgedMcs]  # for an `Outlook`


@inline
def missed_score(mcs: McsCandidate) -> float:
    return _MISSED if mcs.is_most_robust else FORBIDDEN


@inline
def total_score(ues: Records[UeTrial]) -> float:
    total = 0.0
    for ue in range(len(ues)):
        total += ues[ue].score
    return total


@inline
def known_bmdr(trial: Trial, ue: int, group: GroupView, traits: Traits) -> UeBmdr:
    verdict = trial.ues[ue]
    return UeBmdr(
        cumulative=trial.cumulative[ue],
        ends=group.ends,
        offset=group.offsets[ue].bmdr_offset,
        std=verdict.bmdr.std,
        tail=verdict.bmdr.tail,
        spread=verdict.bmdr.spread,
        channel_std=verdict.gains.channel_std,
        link_error=traits.link_error,
    )


@inline
def judge(
    progress: Progress,
    predicted: SampleBmdr,
    group: GroupView,
    traits: Traits,
    scratch: Scratch,
    trial: Trial,
) -> None:
    """Fills the group's `trial` from its `predicted` BMDR under the set that is being tried.

    Behind a linear detector, a UE whose own order is that of the last trial keeps its result.
    """
    weight = group.weight
    modulations = progress.modulations
    last = progress.last_modulations
    for ue in range(len(group.ues)):
        if (
            traits.is_linear
            and last != NO_SET
            and order_index(last, ue) == order_index(modulations, ue)
        ):
            continue
        row = group.ues[ue]
        offsets = group.offsets[ue]
        verdict = trial.ues[ue]
        index = order_index(modulations, ue)
        layers = layers_of(row)
        first = row.candidate_starts[index]
        end = row.candidate_starts[index + 1]
        order = ALL_ORDERS[index]
        probit = group.candidates[first].target_probit
        bmdr = predicted.bmdr[:, layers]
        snr_db = group.snr_db[:, layers]
        cumulative = trial.cumulative[ue]
        equivalent_db = scratch.snrs_db[: len(bmdr), layers]

        samples = SampleBmdr(bmdr, predicted.std[:, layers])
        summarise_ue(samples, weight, traits.calibration, verdict.bmdr, cumulative)
        verdict.interference_loss = 0.0
        if not traits.is_linear:
            if last == NO_SET:
                find_mean_bmdrs(snr_db, weight, 0.0, scratch.by_order)
                for other in range(NUM_ORDERS):
                    verdict.alone_bmdr[other] = scratch.by_order[other]
            verdict.interference_loss = verdict.alone_bmdr[index] - cumulative[-1]
        find_equivalent_snrs(bmdr, group.lmmse_sinr_db[:, layers], snr_db, order, equivalent_db)
        verdict.effective_sinr_db = effective_sinr_db(verdict.bmdr.mean, equivalent_db, 0.0, order)
        apply_offsets(equivalent_db, weight, order, offsets, probit, cumulative, verdict.gains)
        known = known_bmdr(trial, ue, group, traits)
        shift_db = offsets.outer_loop_db + offsets.forecast_db
        shifted_db = effective_sinr_db(cumulative[-1], equivalent_db, shift_db, order)
        verdict.prospect.expected_sinr_db = shifted_db - offsets.outer_loop_db
        if offsets.loop.has_belief:
            if offsets.measured.weight > 0:
                shape_db = _shape_db(group, ue, order, shift_db, scratch.by_order)
                verdict.prospect.expected_sinr_db -= (1 - trust_in_shape(offsets)) * shape_db
            find_mean_bmdrs(equivalent_db, weight, shift_db, scratch.by_order)
            verdict.candidate = rough_candidate(group.candidates, first, end, known)
            surplus = _judge_by_belief(group, ue, known, scratch, verdict)
        else:
            verdict.candidate, surplus = best_candidate(
                group.candidates, first, end, known, scratch.curve
            )
            cautious_db = cautious_shift_db(offsets, probit)
            find_mean_bmdrs(equivalent_db, weight, cautious_db, scratch.by_order)
            _find_usable_bmdrs(
                group.candidates[verdict.candidate], surplus, offsets, scratch, verdict
            )
        mcs = group.candidates[verdict.candidate]
        verdict.score = mcs.spectral_efficiency if surplus >= 0 else missed_score(mcs)


@inline
def _find_usable_bmdrs(
    mcs: McsCandidate, surplus: float, offsets: Offsets, scratch: Scratch, verdict: UeTrial
) -> None:
    """From `scratch.by_order` at the cautious shift."""
    at_order = scratch.by_order[mcs.modulation_order >> 1] + offsets.bmdr_offset
    verdict.margin = (
        max(at_order - mcs.required_bmdr - surplus, 0.0) if surplus > UNDECODABLE else 0.0
    )
    for other in range(NUM_ORDERS):
        verdict.usable_bmdr[other] = scratch.by_order[other] + offsets.bmdr_offset - verdict.margin


@inline
def _shape_db(group: GroupView, ue: int, order: int, shift_db: float, by_order: Real) -> float:
    """How far LMMSE's effective SINR at this order lies above the one that a receiver reports."""
    sinrs_db = group.lmmse_sinr_db[:, layers_of(group.ues[ue])]
    find_mean_bmdrs(sinrs_db, group.weight, shift_db, by_order)
    effective_db = effective_sinr_db(by_order[order >> 1], sinrs_db, shift_db, order)
    return effective_db - shift_db - group.offsets[ue].measured.linear_sinr_db


@inline
def _judge_by_belief(
    group: GroupView, ue: int, known: UeBmdr, scratch: Scratch, verdict: UeTrial
) -> float:
    """Replaces `verdict.candidate`, which was a first guess, and returns its surplus.

    The belief picks among the candidates of all orders. If its pick has a higher order than the one
    on trial, the UE takes the top of this one. If it has a lower order, the UE misses its target.
    The upper bounds then lead the search to the pick.
    """
    offsets = group.offsets[ue]
    starts = group.ues[ue].candidate_starts
    guess = group.candidates[verdict.candidate]
    candidates = group.candidates[starts[0] : starts[-1]]
    index = guess.modulation_order >> 1
    allow_for_model(guess, known, offsets, scratch.curve, verdict.prospect)
    sinr_db = verdict.prospect.expected_sinr_db + offsets.loop.origin_db
    find_sinrs_by_order(sinr_db, index, trust_in_shape(offsets), scratch.by_order)
    outlook = Outlook(
        scratch.by_order, verdict.prospect.doubt_db, offsets, group.beliefs[ue], scratch.judged
    )
    forget(scratch.judged)
    usual = starts[0] + best_goodput(candidates, verdict.candidate - starts[0], outlook)
    pick = starts[0] + best_probe(candidates, usual - starts[0], outlook)
    verdict.candidate = min(max(pick, starts[index]), starts[index + 1] - 1)
    verdict.prospect.is_probe = usual < verdict.candidate <= pick
    bler = expected_bler(candidates, verdict.candidate - starts[0], outlook)
    by_belief(group.candidates[verdict.candidate], bler, outlook, verdict.prospect)
    if pick < verdict.candidate:
        verdict.prospect.surplus = min(verdict.prospect.surplus, -_JUST_SHORT)
    verdict.margin = 0.0
    picked = group.candidates[pick]
    usable_db = snr_db_at(picked.modulation_order, picked.required_bmdr) + _HALF_STEP_DB
    if pick == verdict.candidate and verdict.prospect.surplus < 0:  # no MCS meets the target
        usable_db -= 2 * _HALF_STEP_DB
        if not _is_helped(picked, verdict, outlook):
            verdict.interference_loss = 0.0
            usable_db = usable_db - _FAR_SHORT_DB
    for other in range(NUM_ORDERS):
        verdict.usable_bmdr[other] = bmdr_at(ALL_ORDERS[other], usable_db)
    return verdict.prospect.surplus


@inline
def _is_helped(mcs: McsCandidate, verdict: UeTrial, outlook: Outlook) -> bool:
    """Whether the UE would meet its target with no interference at all. If not, its partners need
    not try lower orders for its sake."""
    alone_db = snr_db_at(mcs.modulation_order, verdict.bmdr.mean + verdict.interference_loss)
    gain_db = max(alone_db - verdict.effective_sinr_db, 0.0)
    return bler_with_gain(mcs, gain_db, outlook) <= mcs.target_bler * max(
        outlook.offsets.loop.allowance, 1.0
    )
