"""Judges a trial: from the predicted BMDR, through each UE's budget, to its MCS."""

from linkadapt.arrays import Real, Records
from linkadapt.decision.budget import shift_db
from linkadapt.decision.detector import Traits
from linkadapt.decision.equivalent_snr import (
    effective_sinr_db,
    find_equivalent_snrs,
    find_mean_bmdrs,
    find_sinrs_by_order,
    shift_bmdr,
)
from linkadapt.decision.margin import UeBmdr
from linkadapt.decision.search.choice import choose_for_ue
from linkadapt.decision.search.modulation_set import NO_SET, NUM_ORDERS, order_index
from linkadapt.decision.search.progress import Progress
from linkadapt.decision.search.trial import GroupView, Scratch, UeTrial, estimate_std_db
from linkadapt.kernels.compiler import inline
from linkadapt.model.predictor.allocation_bmdr import summarise_ue
from linkadapt.model.predictor.network import SampleBmdr
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.slices import layers_of

_LEAST_WEIGHT = 0.01  # of the plain forecast, under which it moves no SINR by a noticeable amount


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
        verdict.prospect.estimate_db = effective_sinr_db(
            verdict.bmdr.mean, equivalent_db, 0.0, order
        )
        joint_db = 0.0
        if not traits.is_linear and group.losses[layers.start].floor_variance > 0:
            lmmse_db = _lmmse_effective_db(group, ue, index, 0.0, scratch)
            joint_db = max(verdict.prospect.estimate_db - lmmse_db, 0.0)
        verdict.prospect.estimate_std_db = estimate_std_db(group, ue, joint_db)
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
        choose_for_ue(group, ue, index, known, scratch, verdict)


@inline
def _lmmse_effective_db(
    group: GroupView, ue: int, index: int, shift: float, scratch: Scratch
) -> float:
    """The UE's effective SINR behind LMMSE, at the order with this index, and `shift` dB higher."""
    lmmse_db = group.lmmse_sinr_db[:, layers_of(group.ues[ue])]
    find_mean_bmdrs(lmmse_db, group.weight, shift, scratch.by_order)
    return effective_sinr_db(scratch.by_order[index], lmmse_db, shift, ALL_ORDERS[index])


@inline
def _apply_budget(
    group: GroupView, ue: int, index: int, equivalent_db: Real, scratch: Scratch, verdict: UeTrial
) -> None:
    """Moves `scratch.cumulative` by the UE's budget, and fills `scratch.by_order` with the
    effective SINRs that follow."""
    budget = group.budgets[ue]
    weight = group.weight
    order = ALL_ORDERS[index]
    by_order = scratch.by_order
    cumulative = scratch.cumulative[: len(weight)]
    shift = shift_db(budget)
    shift_bmdr(equivalent_db, weight, order, shift, cumulative)
    own_offset = group.ues[ue].own_bmdr_offset
    sinr_db = effective_sinr_db(cumulative[-1] + own_offset, equivalent_db, shift, order)
    if budget.plain_weight > _LEAST_WEIGHT:
        # What LMMSE's effective SINR has over the reported one hangs on where the fades lie.
        effective_db = _lmmse_effective_db(group, ue, index, shift, scratch)
        sinr_db -= budget.plain_weight * (effective_db - shift - group.reported_db[ue])
    verdict.prospect.outer_loop_bmdr = 0.0
    if budget.outer_loop.mean_db != 0:
        find_mean_bmdrs(equivalent_db, weight, shift - budget.outer_loop.mean_db, by_order)
        verdict.prospect.outer_loop_bmdr = -by_order[index]
    find_mean_bmdrs(equivalent_db, weight, shift, by_order)
    if budget.outer_loop.mean_db != 0:
        verdict.prospect.outer_loop_bmdr += by_order[index]
    for other in range(NUM_ORDERS):
        by_order[other] += own_offset
    find_sinrs_by_order(sinr_db, index, 1 - budget.plain_weight, by_order)
