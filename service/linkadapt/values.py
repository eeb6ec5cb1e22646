"""What a decision takes and gives. Each field means what it does in the proto file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Flags, Ints, Real
from linkadapt.channel.estimate import ChannelEstimate, check_shape, complex_array
from linkadapt.errors import InvalidInputError, LinkAdaptError
from linkadapt.nr.codebook import Coherence
from linkadapt.nr.tbs import Allocation

Search = Literal["joint", "algorithm2"]
Outcome = Literal["ack", "nack", "dtx"]
LinkMapping = Literal["bmdr", "eesm", "miesm", "cesm", "lesm"]
DEFAULT_DETECTORS = ("lmmse", "kbest32")
UCI_SHARES = 8  # in `McsSteps.thresholds_db`


class UnsetTarget(float):
    """A `target_bler` that its caller left out. Beside `harq`, only one that is set binds."""

    __slots__ = ()


USUAL_TARGET = UnsetTarget(0.1)


@dataclass(frozen=True, slots=True)
class SrsReport:
    slot: int
    num_ports: int
    num_antennas: int
    num_prgs: int
    channel_matrix: bytes
    snr_db: float | None = None
    ue_id: int = 0
    iq_representation: int = 0
    prg_size: int = 1
    start_prb: int = 0
    estimate_noise: float | None = None

    @classmethod
    def of(cls, h: ArrayLike, slot: int, **fields: Any) -> "SrsReport":
        """An int16 report of `h` [PRGs, antennas, ports], which is at unit noise unless `fields`
        have an `snr_db`."""
        values = complex_array("h", h)
        check_shape("h", values.shape)
        pairs = np.ascontiguousarray(values.transpose(2, 1, 0)).view(np.float64)
        if not 0 < (peak := abs(pairs).max()) < np.inf:
            raise InvalidInputError("h", "is all zeros, or holds NaN or infinity")
        snr_db = 20 * np.log10(peak) + 10 * np.log10(2 * np.mean((pairs / peak) ** 2))
        matrix = np.round(pairs / peak * np.iinfo(np.int16).max).astype("<i2").tobytes()
        prgs, antennas, ports = values.shape
        usual: dict[str, Any] = {"snr_db": float(snr_db), "iq_representation": 1}
        return cls(slot, ports, antennas, prgs, matrix, **usual | fields)


@dataclass(frozen=True, slots=True)
class Codebook:
    max_rank: int | None = None
    coherence: Coherence = "none"


@dataclass(frozen=True, slots=True, eq=False)
class SrsSource:
    report: SrsReport | None = None
    power_offset_db: float = 0.0
    precoder: ArrayLike | None = None
    codebook: Codebook | None = None


@dataclass(frozen=True, slots=True)
class PowerHeadroom:
    db: float
    num_prbs: int


@dataclass(frozen=True, slots=True, eq=False)
class Transmission:
    """For `predict_links`, the first two are [groups, UEs]."""

    mcs_index: ArrayLike
    effective_sinr_db: ArrayLike
    rv: int = 0
    allocation: Allocation | None = None
    num_layers: int | None = None
    reserved_res: int = 0


@dataclass(frozen=True, slots=True)
class Retransmission:
    decision_id: int = 0
    rv: int = 0
    earlier: Sequence[Transmission] = ()


@dataclass(frozen=True, slots=True)
class Harq:
    max_rounds: int = 4
    resizable: bool = False
    rv_sequence: Sequence[int] = (0, 2, 3, 1)
    residual_bler: float = 0.01
    round_cost_res: int = 288


@dataclass(frozen=True, slots=True)
class Ue:
    ue_id: int
    num_layers: int = 1
    mcs_table: str = "qam64"
    modulation_orders: Sequence[int] = ()
    target_bler: float = USUAL_TARGET
    bmdr_offset: float | None = None
    min_mcs: int | None = None
    max_mcs: int | None = None
    fixed_mcs: int | None = None
    transform_precoding: bool = False
    pi2_bpsk: bool = False
    reserved_res: int = 0
    srs: SrsSource | None = None
    power_headroom: PowerHeadroom | None = None
    buffer_bytes: int | None = None
    retransmission: Retransmission | None = None
    harq: Harq | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """One of a slot's. The fields are the arguments of `select_mcs`."""

    allocation: Allocation
    ues: Sequence[Ue]
    channel: ChannelEstimate | None = None
    detectors: Sequence[str] = ()
    efficiency_weight: float = 1.0
    search: Search | None = None
    min_prbs: int | None = None
    max_layers: int | None = None


@dataclass(frozen=True, slots=True)
class WeightedUe:
    ue: Ue
    weight: float = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class SlotDemand:
    """What a plan is asked for. The fields are the arguments of `plan_slot`."""

    allocation: Allocation
    ues: Sequence[WeightedUe]
    detectors: Sequence[str] = ()
    max_layers: int | None = None
    max_grants: int | None = None
    max_nonlinear_prbs: int | None = None


@dataclass(frozen=True, slots=True)
class Grant:
    """`target_met` holds exactly when bmdr + bmdr_offset − margin ≥ required_bmdr."""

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
    receiver_loss_db: float = 0.0
    effective_sinr_db: float = 0.0
    unmendable_bler: float = 0.0
    is_probe: bool = False
    num_layers: int = 1
    tpmi: int | None = None
    estimate_std_db: float = 0.0
    context_db: float = 0.0
    context_std_db: float = 0.0
    offset_std_db: float = 0.0
    expected_bits: float = 0.0
    expected_rounds: float = 0.0
    residual_bler: float = 0.0


@dataclass(frozen=True, slots=True)
class Candidate:
    """What one detector would deliver."""

    detector: str
    spectral_efficiency: float
    grants: tuple[Grant, ...]
    out_of_range: bool


@dataclass(frozen=True, slots=True)
class Decision:
    detector: str
    grants: tuple[Grant, ...]
    candidates: tuple[Candidate, ...]
    decision_id: int
    model_version: str
    out_of_range: bool
    num_prbs: int = 0


@dataclass(frozen=True, slots=True)
class GroupScore:
    """It has either a `decision`, whose id is 0, or an `error`."""

    decision: Decision | None
    error: LinkAdaptError | None
    expected_bits: float


@dataclass(frozen=True, slots=True)
class PlannedGroup:
    start_prb: int
    decision: Decision


@dataclass(frozen=True, slots=True)
class SlotPlan:
    """The fields of `PlanSlotResponse`."""

    groups: tuple[PlannedGroup, ...]
    errors: tuple[LinkAdaptError, ...]


@dataclass(frozen=True, slots=True)
class MappedMcs:
    """From `SlotStream.lookup`. The fields are as in `Grant` and `Decision`."""

    mcs_index: int
    modulation_order: int
    code_rate: float
    predicted_bler: float
    num_prbs: int
    num_layers: int
    tpmi: int | None
    detector: str
    is_probe: bool


@dataclass(frozen=True, slots=True, eq=False)
class Follow:
    """The arguments of `SlotStream.follow`."""

    ues: Sequence[Ue]
    allocation: Allocation


@dataclass(frozen=True, slots=True)
class SlotAnswer:
    """The fields of `SlotResponse`. Its decisions have no `candidates`."""

    slot: int | None
    results: tuple[Decision | LinkAdaptError, ...]
    applied: int
    errors: tuple[LinkAdaptError, ...]
    draining: bool
    plan: SlotPlan | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Decisions:
    """The chosen detector's grants for many groups, as arrays of shape [groups, UEs]."""

    detector: tuple[str, ...]  # [groups]
    out_of_range: Flags  # [groups]
    mcs_index: Ints
    tbs_bits: Ints
    bmdr: Real
    predicted_bler: Real
    target_met: Flags


@dataclass(frozen=True, slots=True)
class Feedback:
    decision_id: int
    ue_id: int
    outcome: Outcome | None = None  # only a measurement alone may have none
    harq_round: int = 0
    used_mcs: int | None = None
    sinr_db: float | None = None
    slot: int | None = None
    used_allocation: Allocation | None = None
    mcs_table: str = ""
    num_layers: int | None = None
    partner_ue_ids: Sequence[int] = ()
    power_headroom: PowerHeadroom | None = None
    tbs_bits: int = 0


@dataclass(frozen=True, slots=True)
class LinkPrediction:
    ue_id: int
    bmdr: float
    code_block_error_rate: float
    bler: float
    tbs_bits: int
    out_of_range: bool
    effective_sinr_db: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class LinkPredictions:
    """Arrays of shape [groups, UEs], but for `out_of_range`, which is [groups]."""

    bmdr: Real
    code_block_error_rate: Real  # the mean over the transport block's code blocks
    bler: Real
    tbs_bits: Ints
    num_code_blocks: Ints
    out_of_range: Flags
    effective_sinr_db: Real = field(default_factory=lambda: np.empty(0))

    @property
    def expected_bits(self) -> Real:
        """The expected throughput of one slot, with no retransmission."""
        return np.asarray(self.tbs_bits * (1 - self.bler))

    def sample_acks(self, rng: np.random.Generator) -> Flags:
        """True for each transport block that decodes in one draw."""
        return rng.random(self.bler.shape) >= self.bler
