"""The whole decision for a batch: each detector's grants, and the choice among them."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from linkadapt.arrays import Complex, Real, Records, zeros
from linkadapt.channel.batch import ChannelBatch, equal_batches, samples_of
from linkadapt.channel.whitening import whitened_grams
from linkadapt.decision.belief import Belief
from linkadapt.decision.detector_choice import choose_detectors
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.offsets import Offsets, swing_db
from linkadapt.decision.plan import BatchPlan, GroupPlan, PlanArrays, layers_of
from linkadapt.decision.search.loop import SearchState, SearchTask, search
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.model.curves.awgn import awgn_curves
from linkadapt.model.features.kinds import seen_by
from linkadapt.values import Decisions

NO_BELIEFS = zeros(Belief, 0)
# Equalisers report the SINR of their mean error, which the weakest PRBs set. A fade moves on before
# the UE transmits, so that counts by this weight, beside the mean in dB. Tuned on UMa.
_MEAN_ERROR_WEIGHT = 0.6


def decide(
    plan: BatchPlan,
    channels: ChannelBatch,
    offsets: Records[Offsets],
    beliefs: Records[Belief] = NO_BELIEFS,
) -> Choices:
    """`offsets` is [detectors, UEs], and gains what follows from the channels. `beliefs` is [UEs].

    No group's result depends on another group.
    """
    detectors, state = plan.detectors, SearchState.for_batch(plan.arrays, channels)
    grants = zeros(GrantRecord, *offsets.shape)
    out_of_range = np.empty((len(detectors.each), len(channels.groups)), bool)
    for index, detector in enumerate(detectors.each):
        seen = seen_by(detector.features, channels, plan.precoded)
        task = SearchTask(
            plan.arrays, seen, offsets[index, :], beliefs, detector.traits, awgn_curves()
        )
        _complete_offsets(task.plan, seen, task.offsets)
        predict, out_of_range[index] = detector.prepare(seen, detectors.groups[index])
        search(task, predict, detectors.groups[index], out_of_range[index], state, grants[index, :])
    return Choices(grants, out_of_range, choose_detectors(plan, grants))


@one_type_kernel
def _complete_offsets(plan: PlanArrays, channels: ChannelBatch, offsets: Records[Offsets]) -> None:
    """Adds what depends on the channels as one detector sees them. A UE takes its layers' mean."""
    for index in range(len(plan.groups)):
        group = plan.groups[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            own, layers = offsets[ue], layers_of(plan.ues[ue])
            losses, loss_db, std_db = channels.losses[index, layers], 0.0, 0.0
            for layer in range(len(losses)):
                loss_db += losses[layer].loss_db / len(losses)
                std_db += losses[layer].std_db / len(losses)
            measured = own.measured
            # The errors of an estimate are part of those that the measurements show.
            own.receiver_loss_db, own.estimate_std_db = loss_db, 0.0 if measured.is_used else std_db
            measured.linear_sinr_db = _linear_sinr_db(channels, index, layers)
            own.forecast_db += measured.weight * (
                measured.from_measurements_db - measured.linear_sinr_db
            )
            by_slope_db = own.loop.slope * swing_db(own, 0.0)
            own.loop.origin_db += by_slope_db
            own.outer_loop_db += by_slope_db


@inline
def _linear_sinr_db(channels: ChannelBatch, group: int, layers: slice) -> float:
    """The one SINR that a receiver would report for these layers."""
    samples, mean_db, error = samples_of(channels.groups[group]), 0.0, 0.0
    for sample in range(samples.start, samples.stop):
        share = channels.weight[sample] / (layers.stop - layers.start)
        for layer in range(layers.start, layers.stop):
            mean_db += share * channels.lmmse_sinr_db[sample, layer]
            error += share * channels.error_covariance[sample, layer, layer].real
    of_error_db = 10 * math.log10(max(1 / max(error, 1e-30) - 1, 1e-4))
    return mean_db + _MEAN_ERROR_WEIGHT * (of_error_db - mean_db)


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
