"""The columns of a slot: a row for each group, each UE and each entry of feedback.

Whatever differs between groups or UEs is a column here, so that all pass each kernel together.
`slot.fields` fills them. A field that has the name of one in the proto file means the same.
"""

import math
from typing import Annotated

import numpy as np

from linkadapt.arrays import Ints, Record
from linkadapt.nr.mcs import ALL_ORDERS

NONE = -1  # in a column of slots, MCS indices or places in an array
# Where a group's channel comes from.
GIVEN_MATRICES, SRS_REPORTS, MEASURED_SINR = range(3)
# Of a followed UE's transmission with no decision id: whose turn it was in the A/B test.
NO_SIDE, HOST_SIDE, MAP_SIDE = range(3)


class GroupRow(Record):
    """A group as it was asked about, or a variant of it with other ranks, precoders or PRBs."""

    request: int = 0  # the place of the group that was asked about, among those of its batch
    first_ue: int = 0  # The UEs of one group follow those of another.
    num_ues: int = 0
    num_layers: int = 0
    slot: int = NONE  # of the transmission
    efficiency_weight: float = 1.0
    by_algorithm2: bool = False

    start_prb: int = 0
    num_prbs: int = 0
    requested_prbs: int = 0  # the allocation's, of which a variant has the first `num_prbs`
    is_mapped: bool = False  # It stands for a grant in any slot, on any of the requested PRBs.
    data_res_per_prb: int = 0
    pilot_noise_per_prb: float = 0.0  # these two as in `Pilots`
    cover_prbs: float = 0.0

    source: int = SRS_REPORTS
    measured_at: int = NONE  # the slot of its newest estimate
    num_antennas: int = 0
    noise_power: float = 1.0
    has_losses: bool = False  # The receiver's are modelled, or else the channel is taken as given.
    is_dmrs: bool = False  # The estimate is the receiver's own, and so has that one's noise.
    # In `ChannelSources`: its channel matrices, or beside SRS reports those that whiten the noise.
    first_value: int = 0
    num_matrices: int = 0
    first_quality: int = NONE


class UeRow(Record):
    ue_id: int = 0
    first_layer: int = 0  # within its group
    num_layers: int = 1
    table: int = 0  # its MCS table's place in `McsTables`
    allowed_mcs: int = 0  # a bit for each MCS index, or for a retransmission for each order index
    target_bler: float = 0.1
    follows_outer_loop: bool = True  # false where the request has its own offset:
    own_bmdr_offset: float = 0.0
    # In a replay its grant is never sent. So it has no probes, and no credit for a bolder MCS.
    is_in_shadow: bool = False
    transform_precoding: bool = False
    reserved_res: int = 0
    buffer_bits: float = math.inf
    full_power_prbs: float = math.inf  # the most that it can send at the power of its channel
    power_offset_db: float = 0.0
    tpmi: int = NONE
    harq_history: int = NONE  # of a retransmission, its place among the batch's

    # From `Ue.harq`, by `slot.harq`.
    max_rounds: int = 0  # 0 if it has none
    earlier_rounds: int = 0
    is_resizable: bool = False
    rv_sequence: int = 0  # two bits for each round
    residual_bler: float = 0.0
    round_cost_res: int = 0
    binds_target: bool = True
    most_bler: float = 1.0  # of this round, whatever the target
    most_resent_bler: float = 1.0  # of a later one whose size is open

    # Its places in `ChannelSources`.
    precoder: int = 0
    first_band: int = 0
    num_bands: int = 0
    first_iq: int = 0
    first_covariance: int = NONE
    srs_ageing: float = 0.0  # as `LongTerm.ageing`

    # `decision.candidates` fills these. Its MCS candidates of order m run from entry m // 2, the
    # order's index, up to the next entry.
    candidate_starts: Annotated[Ints, (np.int64, (len(ALL_ORDERS) + 1,))]
    top_efficiency: float = 0.0  # at the top of its table, over its layers
    prb_share: float = 0.0  # one PRB, and `round_cost_res`, as shares of its allocation
    round_cost_share: float = 0.0


class FeedbackRow(Record):
    decision_id: Annotated[int, np.uint64] = 0  # 0 for a transmission that we did not grant
    ue_id: int = 0
    has_outcome: bool = False
    ack: bool = False
    is_dtx: bool = False
    harq_round: int = 0
    is_resent: bool = False
    has_sinr: bool = False
    measured_sinr_db: float = 0.0
    # Whether it counts even with no grant. With an id and no slot, a repeat could not be told.
    stands_alone: bool = False
    slot: int = NONE
    used_mcs: int = NONE
    used_start_prb: int = 0
    used_prbs: int = 0  # 0 if the allocation was the one asked about
    used_data_res_per_prb: int = 0

    # These count only with no grant. Each default leaves it as in the UE's latest one.
    table: int = NONE
    num_layers: int = 0
    num_partners: int = 0
    full_power_prbs: float = 0.0
    tbs_bits: int = 0
    side: int = NO_SIDE
    described: int = NONE  # its place among the blocks that `transmissions` found for the entries


class ReportRow:
    """An `SrsReport`. Their matrices differ in size, so they are not joined into columns."""

    ue_id = 0
    slot: int = None  # type: ignore[assignment]  # It is required.
    iq_representation = 0  # FAPI's: 0 for int8, and 1 for int16
    num_ports = 0
    num_antennas = 0
    num_prgs = 0
    prg_size = 0
    start_prb = 0
    channel_matrix = b""  # [ports, antennas, PRGs, (I, Q)]
    snr_db: float | None = None
    estimate_noise: float | None = None
