"""A UE's MCS candidates: everything about each allowed MCS that does not depend on the channel.

They are worked out anew for each request, since a UE's size, UCI and buffer change with each.
"""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Record, Records, dtype_of
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.decision.waterfall import along, segment_of
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.model.curves.table import (
    OnWaterfall,
    Waterfalls,
    bmdr_per_db,
    find_snr_nodes,
    node_bmdr,
    probit,
)
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr import segmentation, tbs
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.nr.segmentation import (
    MAX_EFFECTIVE_RATE,
    base_graph,
    code_block_target,
    count_code_blocks,
)
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, size_on_resources

for _function in (*tbs.SCALAR_FUNCTIONS, *segmentation.SCALAR_FUNCTIONS):
    inline(_function)

# The waterfall of an MCS that a receiver may not even try: above any SNR, and any BMDR plus offset.
_OUT_OF_REACH_DB = 1000.0
_OUT_OF_REACH_BMDR = 3.0
_LEAST_WIDTH_DB = 0.02  # of a waterfall. The longest blocks have twice as much.
_PROBITS = np.array(PROBITS)
_TENTH_PROBIT = probit(0.1)
_MAX_CODE_BLOCKS = 256  # No transport block has as many.
# By the number of code blocks less 1: each one's probit where half of the transport blocks fail,
# and where a tenth do.
_HALF_PROBITS, _TENTH_PROBITS = np.array(
    [
        [probit(code_block_target(bler, count + 1)) for count in range(_MAX_CODE_BLOCKS)]
        for bler in (0.5, 0.1)
    ]
)


class McsCandidate(Record):
    mcs_index: int
    modulation_order: int
    code_rate: float
    tbs_bits: int
    spectral_efficiency: float  # bits per resource element, over the UE's layers
    num_code_blocks: int
    sweeps_per_block: float  # how many times one code block crosses the allocation's subcarriers
    is_decodable: bool  # false above the highest effective rate
    is_most_robust: bool  # of its UE's
    # Its shortest code block, as in `Code`.
    base_graph: int
    info_bits: int
    coded_bits: int

    target_bler: float
    target_probit: float  # the z for which Q(z) is the target
    block_probit: float  # the same for the error rate that each code block may have

    waterfall_db: OnWaterfall  # the AWGN SNRs at which a code block's error rate is Q(PROBITS)
    threshold_db: float  # the AWGN SNR at which half of the transport blocks decode
    width_db: float  # the deviation of the normal curve through that and the 10% point
    required_bmdr: float  # the waterfall's at `block_probit`; above 1 if no BMDR is enough


CANDIDATE = dtype_of(McsCandidate)


@kernel
def list_candidates(
    groups: Records[GroupRow], ues: Records[UeRow], tables: Records[TableRecord]
) -> Records[McsCandidate]:
    """The UEs' in turn, each by rising order and then rate, with no waterfalls yet. Fills the UEs'
    fields from `candidate_starts` on.

    A retransmission gets room for one, which `retransmission.add_resent` fills. Neighbours in a
    group that ask for the same share theirs.
    """
    most = 0
    for place in range(len(ues)):
        ue = ues[place]
        is_single = ue.harq_history != NONE or ue.allowed_mcs & (ue.allowed_mcs - 1) == 0
        most += 1 if is_single else tables[ue.table].num_rows
    candidates: Any = np.empty(most, CANDIDATE)
    count = 0
    for index in range(len(groups)):
        group = groups[index]
        for place in range(group.first_ue, group.first_ue + group.num_ues):
            ue = ues[place]
            table = tables[ues[place].table]
            ue.top_efficiency = ue.num_layers * table.top_efficiency
            ue.prb_share = 1 / group.num_prbs
            ue.round_cost_share = ue.round_cost_res / (group.num_prbs * group.data_res_per_prb)
            if place > group.first_ue and _ask_the_same(ue, ues[place - 1]):
                starts = ues[place - 1].candidate_starts
                mark_starts(ue, candidates, starts[0], starts[-1])
                continue
            if ue.harq_history == NONE:
                end = count + _list_for_ue(group, ue, table, candidates[count:])
            else:
                end = count + 1
                candidates[count].modulation_order = ALL_ORDERS[0]
                candidates[count].is_decodable = False
            mark_starts(ue, candidates, count, end)
            count = end
    return candidates[:count]  # type: ignore[no-any-return]


@inline
def _ask_the_same(ue: UeRow, other: UeRow) -> bool:
    return (
        ue.harq_history == other.harq_history == NONE
        and ue.table == other.table
        and ue.allowed_mcs == other.allowed_mcs
        and ue.num_layers == other.num_layers
        and ue.reserved_res == other.reserved_res
        and ue.target_bler == other.target_bler
        and ue.buffer_bits == other.buffer_bits
    )


@inline
def _list_for_ue(
    group: GroupRow, ue: UeRow, table: TableRecord, candidates: Records[McsCandidate]
) -> int:
    """Returns how many there are. Undecodable ones stay only if all are."""
    end_index = _end_of_useful_mcs(group, ue, table)
    count = num_decodable = 0
    for index in table.rising[: table.num_rows]:
        if index < end_index and ue.allowed_mcs >> index & 1:
            mcs = candidates[count]
            size_block(
                table,
                index,
                group.num_prbs,
                group.data_res_per_prb,
                ue.num_layers,
                ue.reserved_res,
                mcs,
            )
            num_decodable += mcs.is_decodable
            count += 1
    if 0 < num_decodable < count:
        kept = 0
        for place in range(count):
            if candidates[place].is_decodable:
                candidates[kept] = candidates[place]
                kept += 1
        count = kept
    set_targets(candidates[:count], ue.target_bler)
    return count


@inline
def _end_of_useful_mcs(group: GroupRow, ue: UeRow, table: TableRecord) -> int:
    """The index after the first allowed MCS that carries the UE's buffer."""
    if ue.buffer_bits == math.inf:
        return table.num_rows
    for index in range(table.num_rows):
        if ue.allowed_mcs >> index & 1:
            rate = table.code_rates[index]
            order = table.orders[index]
            bits = size_on_resources(
                group.num_prbs, group.data_res_per_prb, rate, order, ue.num_layers
            )
            if bits >= ue.buffer_bits:
                return index + 1
    return table.num_rows


@helper
def size_block(
    table: TableRecord,
    mcs_index: int,
    num_prbs: int,
    data_res_per_prb: int,
    num_layers: int,
    reserved_res: int,
    mcs: McsCandidate,
) -> None:
    """Fills `mcs` up to its code block, as `segmentation.transport_block` has it."""
    order = int(table.orders[mcs_index])
    rate = float(table.code_rates[mcs_index])
    data_res = num_prbs * data_res_per_prb - reserved_res
    mcs.mcs_index = mcs_index
    mcs.modulation_order = order
    mcs.code_rate = rate
    mcs.spectral_efficiency = num_layers * (order * rate)
    mcs.tbs_bits = size_on_resources(num_prbs, data_res_per_prb, rate, order, num_layers)
    mcs.base_graph = base_graph(mcs.tbs_bits, rate)
    mcs.num_code_blocks, mcs.info_bits = count_code_blocks(mcs.tbs_bits, mcs.base_graph)
    mcs.coded_bits = data_res // mcs.num_code_blocks * order * num_layers
    mcs.sweeps_per_block = data_res_per_prb / SUBCARRIERS_PER_PRB / mcs.num_code_blocks
    effective_rate = mcs.num_code_blocks * mcs.info_bits / (data_res * order * num_layers)
    mcs.is_decodable = effective_rate <= MAX_EFFECTIVE_RATE


@inline
def set_targets(candidates: Records[McsCandidate], target_bler: float) -> None:
    """For all of one UE's. It also marks the most robust."""
    target_probit = block_probit = probit(target_bler)
    num_code_blocks = 1
    most_robust = candidates[0]
    for place in range(len(candidates)):
        mcs = candidates[place]
        if mcs.num_code_blocks != num_code_blocks:
            num_code_blocks = mcs.num_code_blocks
            block_probit = probit(code_block_target(target_bler, num_code_blocks))
        mcs.target_bler = target_bler
        mcs.target_probit = target_probit
        mcs.block_probit = block_probit
        mcs.is_most_robust = False
        if mcs.spectral_efficiency < most_robust.spectral_efficiency:
            most_robust = mcs
    most_robust.is_most_robust = True


@inline
def mark_starts(ue: UeRow, candidates: Records[McsCandidate], first: int, end: int) -> None:
    """For a UE whose candidates lie from `first` to `end`."""
    for index in range(len(ALL_ORDERS)):
        while first < end and candidates[first].modulation_order >> 1 < index:
            first += 1
        ue.candidate_starts[index] = first
    ue.candidate_starts[len(ALL_ORDERS)] = end


@kernel
def add_waterfalls(candidates: Records[McsCandidate], table: Waterfalls) -> None:
    for index in range(len(candidates)):
        mcs = candidates[index]
        look_up_waterfall(mcs, table)
        set_required_bmdr(mcs)


@inline
def look_up_waterfall(mcs: McsCandidate, table: Waterfalls) -> None:
    """Fills `waterfall_db`, `threshold_db` and `width_db`, for a first transmission."""
    if mcs.is_decodable:
        order = mcs.modulation_order
        find_snr_nodes(
            table, mcs.base_graph, mcs.info_bits, mcs.coded_bits, order, mcs.waterfall_db
        )
        fit_normal_curve(mcs)
    else:
        mcs.waterfall_db[:] = _OUT_OF_REACH_DB
        mcs.threshold_db = _OUT_OF_REACH_DB
        mcs.width_db = _LEAST_WIDTH_DB


@inline
def fit_normal_curve(mcs: McsCandidate) -> None:
    """Fills `threshold_db` and `width_db` from `waterfall_db`."""
    at = min(mcs.num_code_blocks, _MAX_CODE_BLOCKS) - 1
    mcs.threshold_db = along(_PROBITS, mcs.waterfall_db, _HALF_PROBITS[at])
    tenth_db = along(_PROBITS, mcs.waterfall_db, _TENTH_PROBITS[at])
    mcs.width_db = max((tenth_db - mcs.threshold_db) / _TENTH_PROBIT, _LEAST_WIDTH_DB)


@inline
def set_required_bmdr(mcs: McsCandidate) -> None:
    node, share = segment_of(_PROBITS, mcs.block_probit)
    below = waterfall_bmdr(mcs, node)
    mcs.required_bmdr = below + share * (waterfall_bmdr(mcs, node + 1) - below)


@inline
def waterfall_bmdr(mcs: McsCandidate, node: int) -> float:
    """The BMDR at which a code block's error rate is Q(PROBITS[node])."""
    if not mcs.is_decodable:
        return float(_OUT_OF_REACH_BMDR + 1e-3 * _PROBITS[node])
    return node_bmdr(mcs.modulation_order, mcs.waterfall_db, node)


@inline
def waterfall_slope(mcs: McsCandidate, node: int) -> float:
    """The BMDR that one dB adds there."""
    return bmdr_per_db(mcs.modulation_order, mcs.waterfall_db[node])
