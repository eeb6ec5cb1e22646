"""Grants as kernels write them, and as the public type."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

from linkadapt.arrays import Flags, Ints, Real, Record, Records
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.margin import UeBmdr, surplus_and_bler
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels.compiler import inline
from linkadapt.values import Grant

# An undecodable MCS gets a margin this much above its room, so that it too misses by the identity.
_JUST_OVER = 1e-6


class GrantRecord(Record):
    # The fields of `Grant` after `ue_id`, in its order. The proto file explains them.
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

    # From the MCS candidate, for the detector choice and the outer loop.
    spectral_efficiency: float
    target_bler: float
    is_most_robust: bool
    is_most_efficient: bool


class Estimated(NamedTuple):
    """A UE's channel before any offset, and what the outer loop adds to its BMDR."""

    bmdr: float
    sinr_db: float
    outer_loop_gain: float


class Choices(NamedTuple):
    """Detectors are those of the `BatchPlan`. Entries for one that a group may not use are 0."""

    grants: Records[GrantRecord]  # [detectors, UEs]
    out_of_range: Flags  # [detectors, groups]
    chosen: Ints  # each group's detector, [groups]


NUM_PUBLIC_FIELDS = len(fields(Grant)) - 1


@inline
def write_grant(
    grant: GrantRecord,
    mcs: McsCandidate,
    ue: UeBmdr,
    estimated: Estimated,
    offsets: Offsets,
    curve: Real,
) -> None:
    """The margin is whatever makes bmdr + bmdr_offset − margin − required_bmdr the surplus."""
    surplus, grant.predicted_bler = surplus_and_bler(mcs, ue, curve)
    grant.mcs_index, grant.modulation_order = mcs.mcs_index, mcs.modulation_order
    grant.code_rate, grant.tbs_bits = mcs.code_rate, mcs.tbs_bits
    grant.bmdr, grant.bmdr_std = estimated.bmdr, ue.std
    grant.receiver_loss_db, grant.effective_sinr_db = offsets.receiver_loss_db, estimated.sinr_db
    grant.required_bmdr = min(max(mcs.required_bmdr, 0.0), 1.0)
    grant.bmdr_offset = offsets.bmdr_offset + estimated.outer_loop_gain
    room = grant.bmdr + grant.bmdr_offset - grant.required_bmdr
    grant.margin = room - surplus if mcs.is_decodable else max(room, 0.0) + _JUST_OVER
    grant.target_met, grant.offset_db = surplus >= 0, offsets.outer_loop_db
    grant.forecast_db, grant.forecast_std_db = offsets.forecast_db, offsets.forecast_std_db
    grant.spectral_efficiency, grant.target_bler = mcs.spectral_efficiency, mcs.target_bler
    grant.is_most_robust, grant.is_most_efficient = mcs.is_most_robust, mcs.is_most_efficient


def as_grants(ue_ids: Sequence[int], grants: Records[GrantRecord]) -> tuple[Grant, ...]:
    rows = zip(ue_ids, grants.tolist(), strict=True)
    return tuple(Grant(ue_id, *row[:NUM_PUBLIC_FIELDS]) for ue_id, row in rows)
