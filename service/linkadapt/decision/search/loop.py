"""The search loop. A detector's groups go through it in step, and share each call of its network.

In each round, every group that is not done has one modulation set on trial. The network predicts
them all, each trial is judged, and the group's strategy names its next set or ends its search.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real, Records, dtype_of
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.channel.separation import zero_forced
from linkadapt.decision.belief import Belief
from linkadapt.decision.channel_offsets import complete_offsets
from linkadapt.decision.deciding import Deciding, opened
from linkadapt.decision.detector import Detector, KernelDetector, Traits
from linkadapt.decision.detector_choice import groups_to_search
from linkadapt.decision.grants import Estimated, GrantRecord, write_grant
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import PlanArrays, ues_of
from linkadapt.decision.prospect import allow_for_model, by_margin
from linkadapt.decision.search import algorithm2, common_order, joint
from linkadapt.decision.search.modulation_set import NO_SET, order_index, write_orders
from linkadapt.decision.search.progress import Progress
from linkadapt.decision.search.trial import (
    GroupView,
    Scratch,
    Trial,
    UeTrial,
    judge,
    known_bmdr,
    new_scratch,
    total_score,
)
from linkadapt.decision.search.upper_bounds import find_interference_shares
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.model.curves.awgn import AwgnCurves, awgn_curves
from linkadapt.model.features.kinds import feature_rows, prepare_features, seen_by
from linkadapt.model.predictor.dense import run_dense
from linkadapt.model.predictor.network import SampleBmdr, to_bmdr
from linkadapt.model.predictor.training_range import find_outside


class SearchTask(NamedTuple):
    """What stays the same through one detector's search."""

    plan: PlanArrays
    channels: ChannelBatch  # as this detector sees them
    offsets: Records[Offsets]  # [UEs]. They gain what follows from the channels.
    is_tracked: bool
    beliefs: Records[Belief]  # these two as in `Deciding`
    traits: Traits
    awgn: AwgnCurves


class SearchState(NamedTuple):
    progress: Records[Progress]  # [groups]
    orders: Ints  # of the sets on trial, [groups, layers]
    tried: Trial
    best: Trial
    scratch: Scratch


_PROGRESS, _UE_TRIAL = dtype_of(Progress), dtype_of(UeTrial)


def search(
    batch: Handle[Deciding],
    index: int,
    detector: Detector,
    precoded: Mapping[int, Flags],
    with_candidates: bool,
) -> None:
    """Fills the grants and `out_of_range` of the batch's detector with this `index`, for its
    `groups_to_search`. `precoded` is as in `BatchPlan`."""
    handle = None if precoded else detector.handle
    if handle is not None and _search_in_kernel(batch, index, handle, with_candidates):
        return
    own, groups = opened(batch), groups_to_search(batch, index, with_candidates)
    if len(groups) == 0:
        return
    channels = seen_by(detector.features, own.channels, precoded)
    offsets, traits, awgn = own.offsets[index, :], detector.traits, awgn_curves()
    task = SearchTask(own.plan, channels, offsets, own.is_tracked, own.beliefs, traits, awgn)
    predict, out_of_range = detector.prepare(channels, groups)
    own.choices.out_of_range[index], grants = out_of_range, own.choices.grants[index, :]
    state = _start(task, groups, out_of_range)
    while len(groups):
        groups = _advance(task, groups, predict(state.orders, groups), state, grants)


@one_type_kernel
def _search_in_kernel(
    batch: Handle[Deciding], index: int, detector: Handle[KernelDetector], with_candidates: bool
) -> bool:
    """The same, with no return to Python. If a group is out of range, it does nothing and returns
    False."""
    own, groups = batch.value, groups_to_search(batch, index, with_candidates)
    if len(groups) == 0:
        return True
    predictor, traits, is_zero_forcing, awgn = detector.value
    channels = zero_forced(own.channels) if is_zero_forcing else own.channels
    outside, out_of_range, any_outside = find_outside(channels, groups, predictor.training_range)
    if any_outside:
        return False
    offsets, grants = own.offsets[index, :], own.choices.grants[index, :]
    task = SearchTask(own.plan, channels, offsets, own.is_tracked, own.beliefs, traits, awgn)
    factors = prepare_features(predictor.kind, channels, groups)
    state = _start(task, groups, out_of_range)
    while len(groups):
        rows = feature_rows(channels, factors, awgn, state.orders, groups)
        outputs = run_dense(predictor.network, rows)
        predicted = to_bmdr(rows, outputs, channels, outside, awgn, state.orders, groups)
        groups = _advance(task, groups, predicted, state, grants)
    return True


@one_type_kernel
def _start(task: SearchTask, groups: Ints, out_of_range: Flags) -> SearchState:
    (samples, layers), num_groups = task.channels.snr_db.shape, len(task.plan.groups)
    progress: Any = np.empty(num_groups, _PROGRESS)
    trials: Any = np.empty((2, len(task.plan.ues)), _UE_TRIAL)
    cumulative = np.empty((2, layers, samples))
    state = SearchState(
        progress=progress,
        orders=np.empty((num_groups, layers), np.int64),
        tried=Trial(trials[0], cumulative[0]),
        best=Trial(trials[1], cumulative[1]),
        scratch=new_scratch(task.channels.snr_db),
    )
    for index in groups:
        _start_group(task, index, out_of_range[index], state)
    return state


@one_type_kernel
def _advance(
    task: SearchTask,
    groups: Ints,
    predicted: SampleBmdr,
    state: SearchState,
    grants: Records[GrantRecord],
) -> Ints:
    """Returns the groups that go on."""
    going_on, count = np.empty_like(groups), 0
    for index in groups:
        if _advance_group(task, index, predicted, state, grants):
            going_on[count], count = index, count + 1
    return going_on[:count]


@inline
def _start_group(task: SearchTask, index: int, out_of_range: bool, state: SearchState) -> None:
    """Puts the group's first set on trial."""
    group, progress, tuning = _view(task, index), state.progress[index], task.traits.tuning
    complete_offsets(task.channels, index, group.ues, group.offsets, task.is_tracked)
    progress.num_trials = progress.frontier_size = 0
    progress.must_keep, progress.has_stopped_lowering = True, False
    progress.last_modulations = NO_SET
    if task.traits.common_order:
        progress.modulations = common_order.set_from(0, group)
    elif task.plan.groups[index].by_algorithm2:
        progress.modulations = algorithm2.first_set(group)
    else:
        progress.modulations = joint.first_set(group, tuning, task.awgn, state.scratch, progress)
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
    grants: Records[GrantRecord],
) -> bool:
    """Judges the group's trial. Then either puts its next set on trial and returns True, or writes
    its grants."""
    group, progress = _view(task, index), state.progress[index]
    ues, samples = ues_of(task.plan.groups[index]), samples_of(task.channels.groups[index])
    tried = Trial(state.tried.ues[ues], state.tried.cumulative[:, samples])
    best = Trial(state.best.ues[ues], state.best.cumulative[:, samples])
    own = SampleBmdr(predicted.bmdr[samples], predicted.std[samples])
    judge(progress, own, group, task.traits, task.awgn, state.scratch, tried)
    _keep_if_better(tried, best, progress)

    if task.traits.common_order:
        following = common_order.set_from(order_index(progress.modulations, 0) + 1, group)
    elif task.plan.groups[index].by_algorithm2:
        following = algorithm2.next_set(group, best.ues, progress)
    else:
        following = joint.next_set(group, tried.ues, best.ues, task.traits.tuning, progress)

    if following == NO_SET:
        _write_grants(group, best, task, state.scratch.curve, grants[ues])
        return False
    progress.last_modulations, progress.modulations = progress.modulations, following
    write_orders(following, group.ues, state.orders[index])
    return True


@inline
def _view(task: SearchTask, index: int) -> GroupView:
    planned, samples = task.plan.groups[index], samples_of(task.channels.groups[index])
    return GroupView(
        ues=task.plan.ues[ues_of(planned)],
        candidates=task.plan.candidates[planned.first_candidate :],
        offsets=task.offsets[ues_of(planned)],
        beliefs=task.beliefs[ues_of(planned)],
        weight=task.channels.weight[samples],
        ends=task.channels.ends[samples],
        snr_db=task.channels.snr_db[samples],
        lmmse_sinr_db=task.channels.lmmse_sinr_db[samples],
    )


@inline
def _keep_if_better(tried: Trial, best: Trial, progress: Progress) -> None:
    if progress.must_keep or total_score(tried.ues) > total_score(best.ues):
        progress.best_modulations = progress.modulations
        for ue in range(len(tried.ues)):
            best.ues[ue] = tried.ues[ue]
            for sample in range(tried.cumulative.shape[1]):
                best.cumulative[ue, sample] = tried.cumulative[ue, sample]
    progress.num_trials, progress.must_keep = progress.num_trials + 1, False


@inline
def _write_grants(
    group: GroupView, best: Trial, task: SearchTask, curve: Real, grants: Records[GrantRecord]
) -> None:
    for ue in range(len(grants)):
        own, offsets = best.ues[ue], group.offsets[ue]
        mcs = group.candidates[own.candidate]
        if not offsets.loop.has_belief:
            known = known_bmdr(best, ue, group, task.traits)
            own.prospect.doubt_db = 0.0
            if task.is_tracked:  # or else no feedback will need it
                allow_for_model(mcs, known, offsets, task.awgn, curve, own.prospect)
            by_margin(mcs, known, curve, own.prospect)
        estimated = Estimated(
            own.bmdr.mean, own.bmdr.std, own.effective_sinr_db, own.gains.outer_loop
        )
        write_grant(grants[ue], mcs, estimated, offsets, own.prospect)
        grants[ue].num_layers = group.ues[ue].num_layers
