"""A trial: what one modulation set would grant each UE of a group, and the score of that.

A set's score is the sum of its UEs'. It ranks sets as equation (9) of the paper does: first by the
targets that they meet, which are its constraints, and then by spectral efficiency.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Records
from linkadapt.channel.batch import MAX_STD_DB, LayerLoss
from linkadapt.columns import UeRow
from linkadapt.decision.belief import Belief
from linkadapt.decision.budget import SinrBudget, shift_std_db
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.grants import Prospect
from linkadapt.decision.outlook import Curve, JudgedMcs, with_tail
from linkadapt.decision.search.modulation_set import NUM_ORDERS
from linkadapt.kernels.compiler import inline
from linkadapt.model.predictor.allocation_bmdr import AllocationBmdr
from linkadapt.model.tuning import Tuning
from linkadapt.slices import layers_of

# The score of a UE that misses its target. It outweighs any group's efficiency, at most 16 × 8.
_MISSED = -1000.0
# Such a UE must get its most robust MCS. With any other, the set loses even to 16 missed targets.
FORBIDDEN = 100 * _MISSED
_HARQ_PROBIT = 0.7  # of the BLER that HARQ usually chooses. It only starts a search.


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
    curves: Records[Curve]  # these two for an `Outlook`
    judged: Records[JudgedMcs]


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
def layer_std_db(
    std_db: float, floor_variance: float, joint_db: float, joint_share: float
) -> float:
    """From a `LayerLoss`, for a detector that gains `joint_db` over LMMSE."""
    return min(math.sqrt(std_db**2 + floor_variance * joint_share * joint_db), MAX_STD_DB)


@inline
def estimate_std_db(group: GroupView, ue: int, joint_db: float) -> float:
    """The mean of its layers'. Measured SINRs show an estimate's errors among their own."""
    if group.budgets[ue].is_measured:
        return 0.0
    losses = group.losses[layers_of(group.ues[ue])]
    joint_share = group.tuning[0].floor.joint_share
    total_db = 0.0
    for layer in range(len(losses)):
        loss = losses[layer]
        total_db += layer_std_db(loss.std_db, loss.floor_variance, joint_db, joint_share)
    tail_power = group.tuning[0].estimate.tail_power
    return with_tail(total_db / len(losses), _target_probit(group, ue), tail_power)


@inline
def rough_caution_db(group: GroupView, ue: int) -> float:
    """What the UE's target keeps back for the deviations of its budget, before any trial."""
    caution = _target_probit(group, ue) if group.ues[ue].binds_target else _HARQ_PROBIT
    return caution * math.hypot(shift_std_db(group.budgets[ue]), estimate_std_db(group, ue, 0.0))
