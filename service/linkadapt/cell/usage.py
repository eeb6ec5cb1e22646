"""What each reported transmission spent and delivered, whoever granted it. It is for the
metrics."""

from linkadapt.arrays import Record, Records
from linkadapt.checks import MAX_ROUNDS
from linkadapt.columns import NONE, FeedbackRow
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.kernels.compiler import inline
from linkadapt.learning.pusch import SentBlock
from linkadapt.nr.tbs import size_on_resources


class Usage(Record):
    """All 0 for an entry that is a repeat, or whose outcome or PRBs are not known."""

    spent_res: int
    delivered_bits: int
    harq_round: int
    ack: bool


@inline
def find_usage(
    entry: FeedbackRow,
    granted: SentBlock,
    is_its_grant: bool,
    tables: Records[TableRecord],
    usage: Usage,
) -> None:
    """`granted` is the grant that the entry names, or else its UE's latest, which may be blank."""
    num_prbs = entry.used_prbs
    res_per_prb = entry.used_data_res_per_prb
    if num_prbs == 0 and is_its_grant:
        num_prbs = granted.block.pusch.num_prbs
        res_per_prb = granted.data_res_per_prb
    if num_prbs == 0 or not entry.has_outcome:
        return
    is_resent = entry.is_resent or (is_its_grant and granted.is_resent)
    usage.spent_res = num_prbs * res_per_prb
    usage.harq_round = min(max(entry.harq_round, is_resent), MAX_ROUNDS - 1)
    usage.ack = entry.ack
    if not entry.ack:
        return
    layers = granted.block.pusch.num_layers
    table = tables[granted.table]
    mcs_index = entry.used_mcs
    if is_its_grant and mcs_index == NONE:
        mcs_index = granted.mcs_index
    if not is_its_grant:
        layers = entry.num_layers if entry.num_layers else max(layers, 1)
        table = table if entry.table == NONE else tables[entry.table]
    if entry.tbs_bits:
        usage.delivered_bits = entry.tbs_bits
    elif is_its_grant and is_resent:
        usage.delivered_bits = granted.tbs_bits
    elif 0 <= mcs_index < table.num_rows:
        rate = table.code_rates[mcs_index]
        order = table.orders[mcs_index]
        usage.delivered_bits = size_on_resources(num_prbs, res_per_prb, rate, order, layers)
