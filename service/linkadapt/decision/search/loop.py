"""The search loop. A detector's groups go through it in step, and share each call of its network.

In each round, every group that is not done has one modulation set on trial. The network predicts
them all, each trial is judged, and the group's strategy names its next set or ends its search.
"""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Doubles1D, Flags1D, Ints, Ints1D, Ints2D, Real, Records, dtype_of
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.decision.belief import Belief
from linkadapt.decision.budget import Budgets, SinrBudget, refer_to
from linkadapt.decision.detector import DetectorNetwork, Traits
from linkadapt.decision.equivalent_snr import reported_sinr_db
from linkadapt.decision.grants import Choices, GrantRecord, write_grant
from linkadapt.decision.mcs_tables import MAX_TABLE_ROWS
from linkadapt.decision.outlook import KEPT_JUDGED, Curve, JudgedMcs
from linkadapt.decision.plan import Plan
from linkadapt.decision.search import algorithm2, common_order, joint
from linkadapt.decision.search.judging import judge
from linkadapt.decision.search.modulation_set import NO_SET, order_index, write_orders
from linkadapt.decision.search.progress import Progress
from linkadapt.decision.search.trial import (
    GroupView,
    Scratch,
    UeTrial,
    total_score,
)
from linkadapt.decision.search.upper_bounds import find_interference_shares
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.model.features.kinds import seen_by
from linkadapt.model.predictor.network import SampleBmdr
from linkadapt.model.tuning import Tuning
from linkadapt.slices import layers_of, ues_of


class SearchTask(NamedTuple):
    """What stays the same through one detector's search."""

    plan: Plan
    channels: ChannelBatch  # as this detector sees them
    budgets: Records[SinrBudget]  # these three as in `Budgets`, for this detector
    beliefs: Records[Belief]
    tuning: Records[Tuning]
    traits: Traits


class SearchState(NamedTuple):
    progress: Records[Progress]  # [groups]
    orders: Ints2D  # of the sets on trial, [groups, layers]
    reported_db: Doubles1D  # [UEs]
    tried: Records[UeTrial]
    best: Records[UeTrial]


_PROGRESS = dtype_of(Progress)
_UE_TRIAL = dtype_of(UeTrial)
_CURVE = dtype_of(Curve)
_JUDGED = dtype_of(JudgedMcs)


def search(
    plan: Plan,
    channels: ChannelBatch,
    budgets: Budgets,
    network: DetectorNetwork,
    groups: Ints,
    choices: Choices,
) -> None:
    """Fills the detector's `grants` and `out_of_range` for the groups with these rising indices."""
    detector = network.detector
    channels = seen_by(network.features, channels)
    out_of_range = choices.out_of_range[detector]
    grants = choices.grants[detector, :]
    predict = network.prepare(channels, groups, out_of_range)
    by_ue = budgets.by_detector[detector, :]
    task = SearchTask(plan, channels, by_ue, budgets.beliefs, budgets.tuning, network.traits)
    state = _new_state(plan, channels)
    _start(task, groups, out_of_range, state)
    while len(groups):
        predicted = predict(state.orders, groups)
        groups = groups[: _advance(task, groups, predicted, state, grants)]


def _new_state(plan: Plan, channels: ChannelBatch) -> SearchState:
    progress: Any = np.empty(len(plan.groups), _PROGRESS)
    tried: Any = np.empty(len(plan.ues), _UE_TRIAL)
    best: Any = np.empty(len(plan.ues), _UE_TRIAL)
    orders = np.empty((len(plan.groups), channels.snr_db.shape[1]), np.int64)
    return SearchState(progress, orders, np.empty(len(plan.ues)), tried, best)


@kernel
def _start(task: SearchTask, groups: Ints1D, out_of_range: Flags1D, state: SearchState) -> None:
    snrs_db = np.empty_like(task.channels.snr_db)
    by_order = np.empty(LANES, np.float32)
    for index in groups:
        _start_group(task, index, out_of_range[index], state, snrs_db, by_order)


@kernel
def _advance(
    task: SearchTask,
    groups: Ints1D,
    predicted: SampleBmdr,
    state: SearchState,
    grants: Records[GrantRecord],
) -> int:
    """Moves the groups that go on to the front of `groups`, and returns their number."""
    judged: Any = np.empty(KEPT_JUDGED + 1, _JUDGED)
    curves: Any = np.empty(MAX_TABLE_ROWS, _CURVE)
    scratch = Scratch(
        snrs_db=np.empty_like(task.channels.snr_db),
        cumulative=np.empty(len(task.channels.weight)),
        curve=np.empty(len(PROBITS)),
        by_order=np.empty(LANES, np.float32),
        curves=curves,
        judged=judged,
    )
    count = 0
    for index in groups:
        if _advance_group(task, index, predicted, state, scratch, grants):
            groups[count] = index
            count += 1
    return count


@inline
def _start_group(
    task: SearchTask,
    index: int,
    out_of_range: bool,
    state: SearchState,
    snrs_db: Real,
    by_order: Real,
) -> None:
    """Puts the group's first set on trial. The last two are room, as in `Scratch`."""
    group = _view(task, index, state)
    progress = state.progress[index]
    tuning = task.traits.tuning
    weight = task.tuning[0].ageing.mean_error_weight
    for ue in range(len(group.ues)):
        group.reported_db[ue] = reported_sinr_db(
            task.channels, index, layers_of(group.ues[ue]), weight
        )
        refer_to(group.budgets[ue], group.reported_db[ue])
    progress.num_trials = progress.frontier_size = 0
    progress.must_keep = True
    progress.has_stopped_lowering = False
    progress.last_modulations = NO_SET
    if task.traits.common_order:
        progress.modulations = common_order.set_from(0, group.ues)
    elif task.plan.groups[index].by_algorithm2:
        progress.modulations = algorithm2.first_set(group)
    else:
        progress.modulations = joint.first_set(group, tuning, snrs_db, by_order, progress)
        # Out of range, no UE gives up rate for what the prediction may promise another.
        has_relief = tuning.partner_relief > 0 and not out_of_range
        covariance = task.channels.error_covariance[samples_of(task.channels.groups[index])]
        counted = covariance if has_relief else covariance[:0]
        find_interference_shares(counted, group.ues, progress.interference_shares)
    write_orders(progress.modulations, group.ues, state.orders[index])


@inline
def _advance_group(
    task: SearchTask,
    index: int,
    predicted: SampleBmdr,
    state: SearchState,
    scratch: Scratch,
    grants: Records[GrantRecord],
) -> bool:
    """Judges the group's trial. Then either puts its next set on trial and returns True, or writes
    its grants."""
    group = _view(task, index, state)
    progress = state.progress[index]
    ues = ues_of(task.plan.groups[index])
    samples = samples_of(task.channels.groups[index])
    tried = state.tried[ues]
    best = state.best[ues]
    group_bmdr = SampleBmdr(predicted.bmdr[samples], predicted.std[samples])
    judge(progress, group_bmdr, group, task.traits, scratch, tried)
    _keep_if_better(tried, best, progress)

    if task.traits.common_order:
        following = common_order.set_from(order_index(progress.modulations, 0) + 1, group.ues)
    elif task.plan.groups[index].by_algorithm2:
        following = algorithm2.next_set(group, best, progress)
    else:
        following = joint.next_set(group, tried, best, task.traits.tuning, progress)

    if following == NO_SET:
        _write_grants(group, best, grants[ues])
        return False
    progress.last_modulations = progress.modulations
    progress.modulations = following
    write_orders(following, group.ues, state.orders[index])
    return True


@inline
def _view(task: SearchTask, index: int, state: SearchState) -> GroupView:
    ues = ues_of(task.plan.groups[index])
    samples = samples_of(task.channels.groups[index])
    return GroupView(
        ues=task.plan.ues[ues],
        candidates=task.plan.candidates,
        budgets=task.budgets[ues],
        beliefs=task.beliefs[ues],
        reported_db=state.reported_db[ues],
        losses=task.channels.losses[index, :],
        weight=task.channels.weight[samples],
        ends=task.channels.ends[samples],
        snr_db=task.channels.snr_db[samples],
        lmmse_sinr_db=task.channels.lmmse_sinr_db[samples],
        tuning=task.tuning,
    )


@inline
def _keep_if_better(tried: Records[UeTrial], best: Records[UeTrial], progress: Progress) -> None:
    if progress.must_keep or total_score(tried) > total_score(best):
        progress.best_modulations = progress.modulations
        for ue in range(len(tried)):
            best[ue] = tried[ue]
    progress.num_trials += 1
    progress.must_keep = False


@inline
def _write_grants(group: GroupView, best: Records[UeTrial], grants: Records[GrantRecord]) -> None:
    for ue in range(len(grants)):
        verdict = best[ue]
        grant = grants[ue]
        mcs = group.candidates[verdict.candidate]
        write_grant(grant, group.ues[ue], mcs, verdict.bmdr, group.budgets[ue], verdict.prospect)
        grant.reported_db = group.reported_db[ue]
        losses = group.losses[layers_of(group.ues[ue])]
        for layer in range(len(losses)):
            grant.receiver_loss_db += losses[layer].loss_db / len(losses)
