"""A request's parts as `slot.fields` reads them, with the proto file's field names and defaults.

A group, a UE and an entry of feedback are rows of their columns, with further fields that only
Python needs.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from linkadapt.arrays import Complex
from linkadapt.channel.estimate import MAX_LAYERS, ChannelEstimate
from linkadapt.channel.soundings import Soundings
from linkadapt.checks import MAX_PLANNED_UES
from linkadapt.columns import NONE, FeedbackRow, GroupRow, ReportRow, UeRow
from linkadapt.nr.codebook import Coherence
from linkadapt.nr.dmrs import Dmrs
from linkadapt.values import USUAL_TARGET, Harq, Outcome, Search

if TYPE_CHECKING:
    from linkadapt.decision.retransmission import HarqHistory, Resend
    from linkadapt.slot.mcs_limits import McsLimits

_USUAL_HARQ = Harq()


class DmrsRequest:
    config_type = 1
    num_symbols = 1
    cdm_groups_without_data = 2
    boost_db: float | None = None


class AllocationRequest:
    num_prbs = 0
    num_symbols = 14
    dmrs_res_per_prb: int | None = None
    overhead_res_per_prb = 0
    start_prb = 0
    dmrs: DmrsRequest | None = None

    # These follow from the others.
    pattern: Dmrs
    data_res_per_prb: int


class CodebookRequest:
    max_rank: int | None = None
    coherence: Coherence = "none"


class SrsRequest:
    report: ReportRow | None = None
    power_offset_db = 0.0
    precoder: Complex | None = None  # complex128, [ports, layers]
    codebook: CodebookRequest | None = None


class HeadroomRequest:
    db = 0.0
    num_prbs = 0

    @property
    def full_power_prbs(self) -> float:
        return float(self.num_prbs * 10 ** (self.db / 10))


class EarlierRound:
    """A `Transmission`."""

    mcs_index = 0
    effective_sinr_db: float = None  # type: ignore[assignment]  # It is required.
    rv = 0
    allocation: AllocationRequest | None = None
    num_layers: int | None = None
    reserved_res = 0


class RetransmissionRequest:
    decision_id = 0
    rv = 0
    earlier: Sequence[EarlierRound] = ()


class HarqRequest:
    max_rounds = _USUAL_HARQ.max_rounds
    resizable = _USUAL_HARQ.resizable
    rv_sequence = tuple(_USUAL_HARQ.rv_sequence)
    residual_bler = _USUAL_HARQ.residual_bler
    round_cost_res = _USUAL_HARQ.round_cost_res


class UeRequest(UeRow):
    target_bler: float = USUAL_TARGET
    mcs_table = "qam64"
    modulation_orders: tuple[int, ...] = ()
    bmdr_offset: float | None = None
    min_mcs: int | None = None
    max_mcs: int | None = None
    fixed_mcs: int | None = None
    srs: SrsRequest | None = None
    pi2_bpsk = False
    power_headroom: HeadroomRequest | None = None
    buffer_bytes: int | None = None
    retransmission: RetransmissionRequest | None = None
    harq: HarqRequest | None = None

    # `slot.groups` adds these,
    limits: "McsLimits"
    history: "HarqHistory | None" = None  # of a retransmission that gives its earlier rounds
    # and `admission` these, from the UE's cell.
    soundings: Soundings | None = None
    resend: "Resend | None" = None
    codebook_places: tuple[int, ...] = ()  # of the precoders that it may choose among


class GroupRequest(GroupRow):
    cell_id = 0
    channel: ChannelEstimate | None = None
    allocation: AllocationRequest = None  # type: ignore[assignment]  # It is required.
    ues: Sequence[UeRequest] = ()
    detectors: tuple[str, ...] = ()
    search: Search | None = None
    min_prbs: int | None = None
    max_layers: int | None = None

    # `slot.groups` and `admission` add these.
    sizes: Sequence[int]  # the numbers of PRBs to choose among, rising
    allowed_detectors: tuple[int, ...]  # their places among the enabled ones, in its order
    has_codebook_choice = False
    matrices: Complex | None = None  # these two as in `ChannelSources`
    qualities = b""
    size_bytes = 0  # of its matrices and its UEs' reports


class FeedbackRequest(FeedbackRow):
    outcome: Outcome | None = None
    sinr_db: float | None = None
    used_allocation: AllocationRequest | None = None
    mcs_table = ""
    partner_ue_ids: tuple[int, ...] = ()
    power_headroom: HeadroomRequest | None = None


class FollowRequest:
    ues: Sequence[UeRequest] = ()
    allocation: AllocationRequest = None  # type: ignore[assignment]  # It is required.


class WeightedUeRequest:
    ue: UeRequest = None  # type: ignore[assignment]  # It is required.
    weight = 1.0


class PlanRequest:
    cell_id = 0
    slot = NONE
    allocation: AllocationRequest = None  # type: ignore[assignment]  # It is required.
    ues: Sequence[WeightedUeRequest] = ()
    detectors: tuple[str, ...] = ()
    max_layers = MAX_LAYERS
    max_grants = MAX_PLANNED_UES
    max_nonlinear_prbs: int | None = None

    # `slot.plans` adds these.
    band: GroupRow  # the allocation's columns
    alone: list[GroupRequest]  # each UE on all of it
    allowed_detectors: list[int]  # as in `GroupRequest`
