"""One UE's transmission, as its link's account knows it."""

import math
from typing import Annotated

import numpy as np

from linkadapt.arrays import Record
from linkadapt.kernels.compiler import inline

NOT_YET = 2**62  # as `known_until`, while the MCS is still being chosen
NEVER_RECEIVED_DB = -100.0  # as the SINR of a round that its UE did not send
# Who chose a block's MCS. With `UNKNOWN`, one that we might have chosen counts as ours.
OURS, THEIRS, UNKNOWN = range(3)


class Level(Record):
    """What one estimate or one measured SINR says of a UE's own power, on some PRBs."""

    slot: int
    value_db: Annotated[float, np.float32]
    shape_db: Annotated[float, np.float32]  # of a SINR: what its estimate and its context added
    start_prb: Annotated[int, np.int16]
    end_prb: Annotated[int, np.int16]  # 0 for the whole band, or if that is not known


class SrsShape(Record):
    """The parts of an estimate that ageing takes away. All 0 for one that is not from reports."""

    subband_db: float  # the UE's power on these PRBs, over that on its whole band
    other_prbs_share: float  # of that band, which lies outside the allocation
    anywhere_std_db: float  # of that power, over the places that a map's grant may take
    share_db: float  # what is left of that power after LMMSE
    overlap_db: float  # the same by the long-term covariances, to a first order
    # −ln of the squared correlation between the SRS and the transmission's channel: the UE's own,
    # and the mean of its partners'.
    own_ageing: float
    partner_ageing: float


class Pusch(Record):
    slot: int  # or NONE
    start_prb: int
    num_prbs: int  # 0 if that is not known
    # If a map grants it: the band in which it may lie anywhere. Otherwise both are 0.
    band_start_prb: int
    band_prbs: int
    num_layers: int
    group_layers: int
    full_power_prbs: float  # as in `UeRow`

    # With no estimate, the UE's newest measured SINR stands in for one.
    has_estimate: bool
    level: Level  # of the estimate, for one layer at full power. Its slot may be NONE.
    gain_db: float  # what an LMMSE equaliser would report on the estimate, over that level
    shape: SrsShape
    exposure_knot: float  # as in `receiver_table`

    known_until: int  # the last slot whose SINR was known when its MCS was chosen


class Block(Record):
    """A `Pusch` with its detector and MCS, and what its estimate promised for those."""

    pusch: Pusch
    detector: int  # its place among the cell's
    reported_db: float  # what this detector's equaliser would report on the estimate
    effective_db: float  # the estimate's term of the budget, less what the model holds back
    model_std_db: float  # these two as in `Outlook`
    estimate_std_db: float
    threshold_db: float  # these two as in `Link`
    width_db: float
    target_bler: float
    is_on_credit: bool  # It was granted under a belief, and was to meet its target.


class SentBlock(Record):
    """A `Block` as it was granted, until feedback says how it was really sent."""

    block: Block
    table: int
    mcs_index: int
    modulation_order: int
    reserved_res: int
    data_res_per_prb: int
    power_offset_db: float
    is_resent: bool
    has_own_offset: bool  # The request's took the outer loop's place.
    chooser: int
    probe_bler: float  # as in `credit.count_grant`

    sinr_db: float  # effective, with its whole budget
    std_db: float
    # For the metrics:
    tbs_bits: int
    offset_db: float
    promised_nacks: float


@inline
def is_mapped(pusch: Pusch) -> bool:
    """Whether its MCS comes from a map."""
    return pusch.band_prbs > 0


@inline
def lies_anywhere(pusch: Pusch) -> bool:
    """Whether its MCS is chosen without knowing where in the band its PRBs lie."""
    return pusch.num_prbs < pusch.band_prbs


@inline
def power_db(full_power_prbs: float, num_prbs: int) -> float:
    """What a limited power takes off each resource element of so many PRBs."""
    return 10 * math.log10(full_power_prbs / num_prbs) if full_power_prbs < num_prbs else 0.0


@inline
def layer_split_db(num_layers: int) -> float:
    """A UE's layers share its power."""
    return -10 * math.log10(num_layers)
