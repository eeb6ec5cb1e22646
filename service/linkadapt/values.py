"""What a decision takes and gives. Each field means what it does in the proto file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from linkadapt.arrays import Flags, Ints, Real
from linkadapt.nr.tbs import Allocation

Search = Literal["joint", "algorithm2"]
Outcome = Literal["ack", "nack", "dtx"]
LinkMapping = Literal["bmdr", "eesm", "miesm", "cesm", "lesm"]
DEFAULT_DETECTORS = ("lmmse", "kbest32")


@dataclass(frozen=True, slots=True)
class Ue:
    ue_id: int
    num_layers: int = 1
    mcs_table: str = "qam64"
    modulation_orders: Sequence[int] = ()
    target_bler: float = 0.1
    bmdr_offset: float | None = None
    min_mcs: int | None = None
    max_mcs: int | None = None
    fixed_mcs: int | None = None
    transform_precoding: bool = False
    pi2_bpsk: bool = False
    reserved_res: int = 0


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


@dataclass(frozen=True, slots=True)
class LinkPrediction:
    ue_id: int
    bmdr: float
    code_block_error_rate: float
    bler: float
    tbs_bits: int
    out_of_range: bool


@dataclass(frozen=True, slots=True, eq=False)
class LinkPredictions:
    """Arrays of shape [groups, UEs], but for `out_of_range`, which is [groups]."""

    bmdr: Real
    code_block_error_rate: Real  # the mean over the transport block's code blocks
    bler: Real
    tbs_bits: Ints
    num_code_blocks: Ints
    out_of_range: Flags

    @property
    def expected_bits(self) -> Real:
        """The expected throughput of one slot, with no retransmission."""
        return np.asarray(self.tbs_bits * (1 - self.bler))

    def sample_acks(self, rng: np.random.Generator) -> Flags:
        """True for each transport block that decodes in one draw."""
        return rng.random(self.bler.shape) >= self.bler
