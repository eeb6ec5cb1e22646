"""Grants as kernels write them, and as the public type."""

import math
from dataclasses import fields
from typing import NamedTuple

from linkadapt.arrays import Flags2D, Ints1D, Record, Records, Records2D, dtype_of
from linkadapt.columns import UeRow
from linkadapt.decision.budget import SinrBudget
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.outlook import AfterHarq
from linkadapt.kernels.compiler import inline
from linkadapt.model.predictor.allocation_bmdr import AllocationBmdr
from linkadapt.values import Grant

_LEAST_SURPLUS = 1e-9  # so that rounding cannot turn its sign


class Prospect(Record):
    """How a UE's block would fare under one modulation set."""

    estimate_db: float  # the estimate's effective SINR
    outer_loop_bmdr: float  # what that term of the budget is worth
    expected_db: float  # the budget's sum at the UE's order, less the loss of its `ModelError`
    model_std_db: float  # these two as in `Outlook`
    estimate_std_db: float
    mendable_bler: float
    after_harq: AfterHarq  # if the UE has `harq`
    is_probe: bool
    target_met: bool
    surplus: float  # the BMDR to spare after the margin


class GrantRecord(Record):
    # The fields of `Grant`. The proto file explains them.
    ue_id: int
    mcs_index: int
    modulation_order: int
    code_rate: float
    tbs_bits: int
    bmdr: float
    required_bmdr: float
    bmdr_offset: float
    predicted_bler: float
    target_met: bool
    margin: float
    bmdr_std: float
    offset_db: float
    forecast_db: float
    forecast_std_db: float
    receiver_loss_db: float
    effective_sinr_db: float
    unmendable_bler: float
    is_probe: bool
    num_layers: int
    tpmi: int  # or NONE
    estimate_std_db: float
    context_db: float
    context_std_db: float
    offset_std_db: float
    expected_bits: float
    expected_rounds: float
    residual_bler: float

    # For the detector choice and the UE's account.
    spectral_efficiency: float
    target_bler: float
    threshold_db: float
    width_db: float
    reported_db: float  # as in `Block`
    mendable_bler: float
    prospect: Prospect


class Choices(NamedTuple):
    """What each enabled detector would grant each group of a batch, and which one is chosen."""

    is_candidate: Flags2D  # The detector may serve the group, [detectors, groups].
    out_of_range: Flags2D  # [detectors, groups]
    grants: Records2D[GrantRecord]  # [detectors, UEs]. They are 0 where it was not searched.
    chosen: Ints1D  # each group's detector, or NONE if none can serve it
    chosen_grants: Records[GrantRecord]  # [UEs]


GRANT_FIELDS = tuple(field.name for field in fields(Grant))
PUBLIC_PART = dtype_of(GrantRecord)[list(GRANT_FIELDS)]  # to view `GrantRecord`s with


@inline
def write_grant(
    grant: GrantRecord,
    ue: UeRow,
    mcs: McsCandidate,
    bmdr: AllocationBmdr,
    budget: SinrBudget,
    prospect: Prospect,
) -> None:
    """All but the receiver's loss and its reported SINR. The margin is whatever makes bmdr +
    bmdr_offset − margin − required_bmdr the surplus."""
    grant.ue_id = ue.ue_id
    grant.num_layers = ue.num_layers
    grant.tpmi = ue.tpmi

    grant.mcs_index = mcs.mcs_index
    grant.modulation_order = mcs.modulation_order
    grant.code_rate = mcs.code_rate
    grant.tbs_bits = mcs.tbs_bits
    grant.spectral_efficiency = mcs.spectral_efficiency
    grant.target_bler = mcs.target_bler
    grant.threshold_db = mcs.threshold_db
    grant.width_db = mcs.width_db
    grant.required_bmdr = min(max(mcs.required_bmdr, 0.0), 1.0)

    grant.effective_sinr_db = prospect.estimate_db
    grant.estimate_std_db = math.hypot(prospect.model_std_db, prospect.estimate_std_db)
    grant.forecast_db = budget.forecast.mean_db
    grant.forecast_std_db = budget.forecast.std_db
    grant.context_db = budget.context.mean_db
    grant.context_std_db = budget.context.std_db
    grant.offset_db = budget.outer_loop.mean_db
    grant.offset_std_db = budget.outer_loop.std_db

    lost = budget.unmendable_bler
    grant.prospect = prospect
    grant.unmendable_bler = lost
    grant.mendable_bler = prospect.mendable_bler
    grant.predicted_bler = lost + (1 - lost) * prospect.mendable_bler
    grant.expected_bits = mcs.tbs_bits * (1 - grant.predicted_bler)
    if ue.max_rounds:
        after = prospect.after_harq
        grant.expected_bits = mcs.tbs_bits * (1 - after.residual_bler) / after.spent_share
        grant.expected_rounds = after.rounds
        grant.residual_bler = after.residual_bler
    grant.is_probe = prospect.is_probe
    grant.target_met = prospect.target_met

    grant.bmdr = bmdr.mean
    grant.bmdr_std = bmdr.std
    grant.bmdr_offset = ue.own_bmdr_offset + prospect.outer_loop_bmdr
    surplus = min(prospect.surplus, -_LEAST_SURPLUS)
    if prospect.target_met:
        surplus = max(prospect.surplus, _LEAST_SURPLUS)
    grant.margin = grant.bmdr + grant.bmdr_offset - grant.required_bmdr - surplus
