"""Each transmission that feedback reports, as it was really sent, whoever granted it. The metrics
count these, and `diagnosis` reads them."""

import math
from typing import Annotated

import numpy as np

from linkadapt.arrays import Record, Records
from linkadapt.checks import MAX_ROUNDS
from linkadapt.columns import NONE, FeedbackRow
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.kernels.compiler import inline
from linkadapt.learning import outer_loop
from linkadapt.learning.account import Account
from linkadapt.learning.lessons import Learnt
from linkadapt.learning.pusch import NEVER_RECEIVED_DB, Block, SentBlock
from linkadapt.nr.tbs import size_on_resources

_Short = Annotated[int, np.int16]
_Single = Annotated[float, np.float32]


class ReportedPusch(Record):
    """All 0 for an entry that is a repeat, or whose outcome or PRBs are not known."""

    slot: int  # or NONE
    ue_id: Annotated[int, np.uint32]
    tbs_bits: Annotated[int, np.uint32]
    start_prb: _Short
    num_prbs: _Short
    data_res_per_prb: _Short
    num_layers: _Short
    table: _Short
    mcs_index: _Short  # of a first round, or NONE
    harq_round: _Short
    side: _Short  # as in `FeedbackRow`
    has_decision: bool
    ack: bool
    is_missed: bool  # DTX, or a failure with the SINR of noise

    full_power_prbs: _Single  # as in `UeRow`
    lost: _Single  # the probability that no MCS would have decoded
    # Each of these is NaN if it is not known.
    estimate_db: _Single  # the SINR that its channel estimate promised
    sinr_db: _Single  # that the receiver reported
    decoding_db: _Single  # that decided its CRC, as far as its UE's account can tell


@inline
def describe_entry(
    entry: FeedbackRow,
    granted: SentBlock,
    is_its_grant: bool,
    tables: Records[TableRecord],
    out: ReportedPusch,
) -> None:
    """`granted` is the grant that the entry names, or else its UE's latest, which may be blank."""
    pusch = granted.block.pusch
    if not entry.has_outcome or not (entry.used_prbs or is_its_grant):
        return
    out.slot = pusch.slot if is_its_grant and entry.slot == NONE else entry.slot
    out.ue_id = entry.ue_id
    out.start_prb = entry.used_start_prb if entry.used_prbs else pusch.start_prb
    out.num_prbs = entry.used_prbs or pusch.num_prbs
    out.data_res_per_prb = entry.used_data_res_per_prb or granted.data_res_per_prb
    out.num_layers = max(pusch.num_layers, 1)
    out.table = granted.table
    out.full_power_prbs = pusch.full_power_prbs or math.inf
    mcs_index = entry.used_mcs
    if is_its_grant and mcs_index == NONE:
        mcs_index = granted.mcs_index
    if not is_its_grant:
        out.num_layers = entry.num_layers or out.num_layers
        out.table = granted.table if entry.table == NONE else entry.table
        out.full_power_prbs = entry.full_power_prbs or out.full_power_prbs
    is_resent = entry.is_resent or (is_its_grant and granted.is_resent)
    table = tables[out.table]
    is_in_table = 0 <= mcs_index < table.num_rows
    out.mcs_index = mcs_index if is_in_table and not is_resent else NONE
    if entry.tbs_bits:
        out.tbs_bits = entry.tbs_bits
    elif is_its_grant and is_resent:
        out.tbs_bits = granted.tbs_bits
    elif is_in_table:
        rate = table.code_rates[mcs_index]
        order = table.orders[mcs_index]
        layers = int(out.num_layers)
        out.tbs_bits = size_on_resources(
            int(out.num_prbs), int(out.data_res_per_prb), rate, order, layers
        )
    out.harq_round = min(max(entry.harq_round, is_resent), MAX_ROUNDS - 1)
    out.side = entry.side
    out.has_decision = entry.decision_id != 0
    out.ack = entry.ack
    out.is_missed = entry.is_dtx
    out.lost = entry.is_dtx
    out.estimate_db = math.nan
    out.sinr_db = entry.measured_sinr_db if entry.has_sinr else math.nan
    out.decoding_db = math.nan


@inline
def add_lesson(block: Block, learnt: Learnt, account: Account, out: ReportedPusch) -> None:
    """What its UE's account made of it."""
    out.lost = learnt.was_lost
    out.is_missed = learnt.sinr_db <= NEVER_RECEIVED_DB
    if block.pusch.has_estimate:
        out.estimate_db = block.reported_db
    if not out.is_missed:
        out.decoding_db = min(learnt.sinr_db, outer_loop.ceiling_db(account.loop))
