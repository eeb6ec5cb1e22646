"""The whole decision for a batch: each detector's grants, and the choice among them."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from linkadapt.arrays import Complex, Real, Records, zeros
from linkadapt.channel.batch import ChannelBatch, LayerLoss, equal_batches
from linkadapt.channel.whitening import whitened_grams
from linkadapt.decision.detector_choice import choose_detectors
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import BatchPlan, GroupPlan, PlanArrays, layers_of
from linkadapt.decision.search.loop import SearchState, SearchTask, search
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.model.curves.awgn import awgn_curves
from linkadapt.model.features.kinds import seen_by
from linkadapt.values import Decisions


def decide(plan: BatchPlan, channels: ChannelBatch, offsets: Records[Offsets]) -> Choices:
    """`offsets` is [detectors, UEs], and gains the channels' losses.

    No group's result depends on another group.
    """
    detectors, state = plan.detectors, SearchState.for_batch(plan.arrays, channels)
    grants = zeros(GrantRecord, *offsets.shape)
    out_of_range = np.empty((len(detectors.each), len(channels.groups)), bool)
    for index, detector in enumerate(detectors.each):
        seen = seen_by(detector.features, channels, plan.precoded)
        _add_losses(plan.arrays, seen.losses, offsets[index, :])
        task = SearchTask(plan.arrays, seen, offsets[index, :], detector.traits, awgn_curves())
        predict, out_of_range[index] = detector.prepare(seen, detectors.groups[index])
        search(task, predict, detectors.groups[index], out_of_range[index], state, grants[index, :])
    return Choices(grants, out_of_range, choose_detectors(plan, grants))


@one_type_kernel
def _add_losses(plan: PlanArrays, losses: Records[LayerLoss], offsets: Records[Offsets]) -> None:
    """A UE takes the mean of its layers'."""
    for index in range(len(plan.groups)):
        group = plan.groups[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            layers, loss_db, std_db = losses[index, layers_of(plan.ues[ue])], 0.0, 0.0
            for layer in range(len(layers)):
                loss_db += layers[layer].loss_db / len(layers)
                std_db += layers[layer].std_db / len(layers)
            offsets[ue].receiver_loss_db, offsets[ue].estimate_std_db = loss_db, std_db


def decide_alike(
    plan: GroupPlan, h: Complex, noise_powers: Real, bmdr_offsets: Sequence[float]
) -> Decisions:
    """For any number of groups with one plan and no state. `h` and `noise_powers` are as
    `many_in_white_noise` gives them, and `bmdr_offsets` is [UEs]."""
    shape = (len(plan.detectors), len(h), len(bmdr_offsets))
    grants, out_of_range = zeros(GrantRecord, *shape), np.empty(shape[:2], bool)
    chosen, batch_of = np.empty(len(h), np.int64), cache(lambda count: BatchPlan.of([plan] * count))
    for span in equal_batches(h.shape):
        batch = batch_of(len(h[span]))
        offsets = batch.no_offsets()
        offsets["bmdr_offset"] = np.tile(bmdr_offsets, len(h[span]))
        channels = ChannelBatch.of_equal_groups(whitened_grams(h[span], noise_powers[span]))
        own, out_of_range[:, span], chosen[span] = decide(batch, channels, offsets)
        grants[:, span] = own.reshape(len(plan.detectors), -1, len(bmdr_offsets))
    granted = chosen, np.arange(len(h))
    return Decisions(
        detector=tuple(plan.detectors[index].name for index in chosen.tolist()),
        out_of_range=out_of_range[granted],
        mcs_index=grants["mcs_index"][granted],
        tbs_bits=grants["tbs_bits"][granted],
        bmdr=grants["bmdr"][granted],
        predicted_bler=grants["predicted_bler"][granted],
        target_met=grants["target_met"][granted],
    )
