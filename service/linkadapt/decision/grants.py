"""Grants as kernels write them, and as the public type."""

import math
from dataclasses import fields
from typing import NamedTuple

from linkadapt.arrays import Flags2D, Ints1D, Record, Records, Records2D, dtype_of
from linkadapt.columns import UeRow
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels.compiler import inline
from linkadapt.values import Grant

# An undecodable MCS gets a margin this much above its room, so that it too misses by the identity.
_JUST_OVER = 1e-6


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

    # For the detector choice and the outer loop. The last four are as in `belief.Link`, with no
    # part of `offset_db`.
    spectral_efficiency: float
    target_bler: float
    mendable_bler: float
    expected_sinr_db: float
    threshold_db: float
    width_db: float
    doubt_db: float


class Prospect(Record):
    """How a UE's block would fare. The fields are those of `GrantRecord`."""

    surplus: float  # the BMDR to spare after the margin; negative if the target is missed
    mendable_bler: float
    unmendable_bler: float
    is_probe: bool
    expected_sinr_db: float
    doubt_db: float


class EstimatedLink(NamedTuple):
    """A UE's channel before any offset, and what the outer loop adds to its BMDR."""

    bmdr: float
    bmdr_std: float
    sinr_db: float
    outer_loop_gain: float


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
    estimated: EstimatedLink,
    offsets: Offsets,
    prospect: Prospect,
) -> None:
    """The margin is whatever makes bmdr + bmdr_offset − margin − required_bmdr the surplus."""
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

    grant.bmdr = estimated.bmdr
    grant.bmdr_std = estimated.bmdr_std
    grant.effective_sinr_db = estimated.sinr_db
    grant.bmdr_offset = offsets.bmdr_offset + estimated.outer_loop_gain
    grant.receiver_loss_db = offsets.receiver_loss_db
    grant.offset_db = offsets.outer_loop_db
    grant.forecast_db = offsets.forecast_db
    grant.forecast_std_db = math.sqrt(offsets.forecast_std_db**2 + offsets.stale_std_db**2)

    lost = prospect.unmendable_bler
    grant.unmendable_bler = lost
    grant.mendable_bler = prospect.mendable_bler
    grant.predicted_bler = lost + (1 - lost) * prospect.mendable_bler
    grant.is_probe = prospect.is_probe
    grant.expected_sinr_db = prospect.expected_sinr_db
    grant.doubt_db = prospect.doubt_db
    grant.target_met = prospect.surplus >= 0
    room = grant.bmdr + grant.bmdr_offset - grant.required_bmdr
    grant.margin = room - prospect.surplus if mcs.is_decodable else max(room, 0.0) + _JUST_OVER
