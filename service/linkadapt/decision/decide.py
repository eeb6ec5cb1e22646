"""The whole decision for a batch: each detector's grants, and the choice among them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Real, Records, empty
from linkadapt.channel.batch import ChannelBatch, equal_batches, equalise_alike
from linkadapt.channel.gram import equal_grams
from linkadapt.decision.deciding import Deciding, begin, choices_of, opened
from linkadapt.decision.detector_choice import choose_detectors
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.plan import BatchDetectors, BatchPlan, DetectorArrays, GroupPlan, PlanArrays
from linkadapt.decision.search.loop import search
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.values import Decisions

_CACHED_BATCHES = 16


def decide(
    batch: Handle[Deciding],
    detectors: BatchDetectors,
    precoded: Mapping[int, Flags],
    with_candidates: bool,
) -> None:
    """Fills the batch's `choices`. `precoded` is as in `BatchPlan`.

    No group's result depends on another group. Unless it is `with_candidates`, a detector that
    cannot be chosen for a group is not searched, and its grants stay 0.
    """
    for index, detector in enumerate(detectors.each):
        search(batch, index, detector, precoded, with_candidates)
    _choose(batch)


@one_type_kernel
def _choose(batch: Handle[Deciding]) -> None:
    own = batch.value
    chosen = choose_detectors(own.plan.groups, own.detectors, own.choices.grants)
    for group in range(len(chosen)):
        own.choices.chosen[group] = chosen[group]


def decide_untracked(plan: BatchPlan, channels: ChannelBatch) -> Choices:
    """With no offsets, and every detector's grants."""
    batch = begin(plan.arrays, plan.detectors.arrays, channels, False)
    decide(batch, plan.detectors, plan.precoded, with_candidates=True)
    return choices_of(batch)


def decide_alike(
    plan: GroupPlan, h: Complex, noise_powers: Real, bmdr_offsets: Sequence[float]
) -> Decisions:
    """For any number of groups with one plan and no state. `h` and `noise_powers` are as
    `many_in_white_noise` gives them, and `bmdr_offsets` is [UEs]."""
    grants, out_of_range = empty(GrantRecord, len(h), len(bmdr_offsets)), np.empty(len(h), bool)
    chosen = np.empty(len(h), np.int64)
    for span in equal_batches(h.shape):
        arrays, detectors, precoded = _repeated(plan, len(h[span]))
        batch = _begin_alike(arrays, detectors.arrays, h[span], noise_powers[span])
        if any(bmdr_offsets):
            by_group = opened(batch).offsets.reshape(len(plan.detectors), -1, len(bmdr_offsets))
            by_group["bmdr_offset"] = bmdr_offsets
        decide(batch, detectors, precoded, with_candidates=False)
        _take_chosen(batch, grants[span], out_of_range[span], chosen[span])
    names = [detector.name for detector in plan.detectors]
    return Decisions(
        detector=tuple([names[index] for index in chosen.tolist()]),
        out_of_range=out_of_range,
        mcs_index=grants["mcs_index"].copy(),
        tbs_bits=grants["tbs_bits"].copy(),
        bmdr=grants["bmdr"].copy(),
        predicted_bler=grants["predicted_bler"].copy(),
        target_met=grants["target_met"].copy(),
    )


@lru_cache(_CACHED_BATCHES)
def _repeated(plan: GroupPlan, count: int) -> BatchPlan:
    return BatchPlan.of([plan] * count)


@one_type_kernel
def _begin_alike(
    plan: PlanArrays, detectors: DetectorArrays, h: Complex, noise_powers: Real
) -> Handle[Deciding]:
    return begin(plan, detectors, equalise_alike(equal_grams(h, noise_powers)), False)


@one_type_kernel
def _take_chosen(
    batch: Handle[Deciding], grants: Records[GrantRecord], out_of_range: Flags, chosen: Ints
) -> None:
    """Fills `chosen` [groups], and `grants` [groups, UEs] and `out_of_range` [groups] with those
    detectors'."""
    choices = batch.value.choices
    for group, detector in enumerate(choices.chosen):
        chosen[group], out_of_range[group] = detector, choices.out_of_range[detector, group]
        for ue in range(grants.shape[1]):
            grants[group, ue] = choices.grants[detector, group * grants.shape[1] + ue]
