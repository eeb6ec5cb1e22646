"""A UE's MCS candidates: everything about each allowed MCS that does not depend on the channel."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records, dtype_of, from_columns
from linkadapt.caching import cached_by_owner
from linkadapt.decision.block_sizes import BlockSize, McsRow, rows_of, size_blocks
from linkadapt.decision.retransmission import Resend
from linkadapt.decision.waterfall import along
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.model.curves.table import (
    CerTable,
    OnWaterfall,
    Waterfalls,
    find_bmdr_nodes,
    find_snr_nodes,
    probit,
)
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import McsTable, reserved_indices
from linkadapt.nr.segmentation import code_block_target
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation

# At about 7 kB each. A cell with three tables and two ranks stays within it on 170 sizes.
_CACHED = 1024
# The waterfall of an MCS that a receiver may not even try: rising, and above any BMDR plus offset.
_OUT_OF_REACH = 3 + 1e-3 * np.array(PROBITS)
_OUT_OF_REACH_DB = 1000.0
_LEAST_WIDTH_DB = 0.02  # of a waterfall. The longest blocks have twice as much.
_PROBITS = np.array(PROBITS)
_TENTH_PROBIT = probit(0.1)


class McsCandidate(Record):
    mcs_index: int
    modulation_order: int
    code_rate: float
    tbs_bits: int
    spectral_efficiency: float  # bits per resource element, over the UE's layers
    num_code_blocks: int
    sweeps_per_block: float  # how many times one code block crosses the allocation's subcarriers
    waterfall_bmdr: OnWaterfall  # at which a code block's error rate is Q(z), for z in PROBITS
    bmdr_per_db: OnWaterfall  # the slope of the AWGN curve at each of those
    is_decodable: bool  # false above the highest effective rate
    threshold_db: float  # the AWGN SNR at which half of the transport blocks decode
    width_db: float  # the deviation of the normal curve through that and the 10% point

    # These follow from the UE's constraints, and are 0 in a `whole_table`.
    is_most_robust: bool
    target_bler: float
    target_probit: float  # the z for which Q(z) is the target
    block_probit: float  # the same for the error rate that each code block may have
    required_bmdr: float  # the waterfall's at that z; above 1 if no BMDR is enough


_CANDIDATE = dtype_of(McsCandidate)


class TableKey(NamedTuple):
    name: str
    transform_precoding: bool = False
    pi2_bpsk: bool = False


class UeConstraints(NamedTuple):
    """What a UE asks for, apart from its identity and its offset."""

    table: TableKey
    mcs_indices: tuple[int, ...]
    num_layers: int
    target_bler: float
    reserved_res: int = 0
    resend: Resend | None = None  # it then stands for `mcs_indices`


class CandidateCache:
    """Schedulers repeat their allocations, so whole tables are kept, up to a bound."""

    is_target_per_code_block = False  # and not for the whole transport block

    def __init__(self, cer_table: CerTable, mcs_tables: Mapping[TableKey, McsTable]) -> None:
        self.cer_table, self.mcs_tables = cer_table, mcs_tables
        self.mcs_rows = {key: rows_of(table) for key, table in mcs_tables.items()}
        self.table_numbers = {key: number for number, key in enumerate(mcs_tables)}
        self.top_efficiencies = {
            key: max(mcs.spectral_efficiency for mcs in table) for key, table in mcs_tables.items()
        }

    def block_sizes(
        self, allocation: Allocation, table: TableKey, layers: int, reserved_res: int
    ) -> Records[BlockSize]:
        """By MCS index."""
        rows, res_per_prb = self.mcs_rows[table], allocation.data_res_per_prb
        return size_blocks(rows, allocation.num_prbs, res_per_prb, layers, reserved_res)

    def for_ue(self, allocation: Allocation, ue: UeConstraints) -> Records[McsCandidate]:
        """By rising modulation order and then rate. Undecodable ones stay only if all are.

        A retransmission has one, of the modulation that needs least SNR.
        """
        if ue.resend is None:
            whole = self.whole_table(allocation, ue.table, ue.num_layers, ue.reserved_res)
            return self._allowed(whole, self._in_order(ue.table, ue.mcs_indices), ue)
        orders = ue.resend.likely_orders(
            self.cer_table, allocation.data_res - ue.reserved_res, ue.num_layers
        )
        each = [
            self._allowed(self.resent(allocation, ue, ue.resend, order), np.arange(1), ue)
            for order in orders
        ]
        return min(
            each,
            key=lambda own: (own["threshold_db"] + own["target_probit"] * own["width_db"]).item(),
        )

    def resent(
        self,
        allocation: Allocation,
        ue: UeConstraints,
        resend: Resend,
        order: int,
        earlier_db: Real | None = None,
    ) -> Records[McsCandidate]:
        """As in a `whole_table`: one, or one for each row of `earlier_db` [links, rounds]."""
        history, data_res = resend.history, allocation.data_res - ue.reserved_res
        sent, count = (
            history.sent(order, data_res, ue.num_layers, resend.rv),
            len(history.block.codes),
        )
        nodes_db = history.snr_nodes_db(self.cer_table, sent, earlier_db)
        candidates = from_columns(
            McsCandidate,
            len(nodes_db),
            mcs_index=reserved_indices(self.mcs_tables[ue.table])[order],
            modulation_order=order,
            code_rate=history.block.tbs_bits / (data_res * order * ue.num_layers),
            tbs_bits=history.block.tbs_bits,
            spectral_efficiency=min(
                history.block.tbs_bits / allocation.data_res, order * ue.num_layers
            ),
            num_code_blocks=count,
            sweeps_per_block=allocation.data_res_per_prb / SUBCARRIERS_PER_PRB / count,
            is_decodable=True,
        )
        rising_db = np.maximum.accumulate(nodes_db, axis=1, dtype=np.float64)
        _set_waterfalls(candidates, self.cer_table.waterfalls, np.ascontiguousarray(rising_db))
        return candidates

    @cached_by_owner(_CACHED)
    def _in_order(self, table: TableKey, mcs_indices: tuple[int, ...]) -> Ints:
        rows = self.mcs_rows[table].tolist()
        return np.array(sorted(mcs_indices, key=rows.__getitem__))

    def _allowed(
        self, whole: Records[McsCandidate], indices: Ints, ue: UeConstraints
    ) -> Records[McsCandidate]:
        return _with_targets(whole, indices, float(ue.target_bler), self.is_target_per_code_block)

    @cached_by_owner(_CACHED)
    def whole_table(
        self, allocation: Allocation, table: TableKey, layers: int, reserved_res: int = 0
    ) -> Records[McsCandidate]:
        """By MCS index."""
        blocks = self.block_sizes(allocation, table, layers, reserved_res)
        sweeps = allocation.data_res_per_prb / SUBCARRIERS_PER_PRB
        return _of_blocks(self.mcs_rows[table], blocks, layers, sweeps, self.cer_table.waterfalls)


@one_type_kernel
def _of_blocks(
    rows: Records[McsRow], blocks: Records[BlockSize], layers: int, sweeps: float, table: Waterfalls
) -> Records[McsCandidate]:
    """A transport block crosses the allocation's subcarriers `sweeps` times."""
    candidates: Any = np.zeros(len(rows), _CANDIDATE)
    nodes_db = np.empty(len(PROBITS))
    for index in range(len(rows)):
        mcs, block, order = candidates[index], blocks[index], rows[index].modulation_order
        mcs.mcs_index, mcs.modulation_order, mcs.code_rate = index, order, rows[index].code_rate
        mcs.tbs_bits, mcs.spectral_efficiency = block.tbs_bits, layers * (order * mcs.code_rate)
        mcs.num_code_blocks, mcs.is_decodable = block.num_code_blocks, block.is_decodable
        mcs.sweeps_per_block = sweeps / block.num_code_blocks
        if block.is_decodable:
            find_snr_nodes(
                table, block.base_graph, block.info_bits, block.coded_bits, order, nodes_db
            )
            _set_waterfall(mcs, table, nodes_db)
        else:
            mcs.threshold_db, mcs.width_db = _OUT_OF_REACH_DB, _LEAST_WIDTH_DB
            for node in range(len(PROBITS)):
                mcs.waterfall_bmdr[node] = _OUT_OF_REACH[node]
    return candidates  # type: ignore[no-any-return]


@one_type_kernel
def _set_waterfalls(candidates: Records[McsCandidate], table: Waterfalls, nodes_db: Real) -> None:
    for index in range(len(candidates)):
        _set_waterfall(candidates[index], table, nodes_db[index])


@inline
def _set_waterfall(mcs: McsCandidate, table: Waterfalls, nodes_db: Real) -> None:
    """From the AWGN SNRs at which a code block's error rate is Q(z), for z in PROBITS."""
    find_bmdr_nodes(table, mcs.modulation_order, nodes_db, mcs.waterfall_bmdr, mcs.bmdr_per_db)
    half_db = along(_PROBITS, nodes_db, probit(code_block_target(0.5, mcs.num_code_blocks)))
    tenth_db = along(_PROBITS, nodes_db, probit(code_block_target(0.1, mcs.num_code_blocks)))
    mcs.threshold_db = half_db
    mcs.width_db = max((tenth_db - half_db) / _TENTH_PROBIT, _LEAST_WIDTH_DB)


@one_type_kernel
def _with_targets(
    whole: Records[McsCandidate], indices: Ints, target: float, is_per_code_block: bool
) -> Records[McsCandidate]:
    """Those of these `indices` that are decodable, or else all of them."""
    own: Any = np.empty(len(indices), _CANDIDATE)
    count, most_robust, any_is_decodable = 0, 0, False
    for index in indices:
        any_is_decodable |= whole[index].is_decodable
    for index in indices:
        if any_is_decodable and not whole[index].is_decodable:
            continue
        own[count] = whole[index]
        mcs, blocks = own[count], whole[index].num_code_blocks
        mcs.target_bler = -math.expm1(blocks * math.log1p(-target)) if is_per_code_block else target
        mcs.target_probit = probit(mcs.target_bler)
        mcs.block_probit = probit(
            target if is_per_code_block else code_block_target(target, blocks)
        )
        mcs.required_bmdr = along(_PROBITS, mcs.waterfall_bmdr, mcs.block_probit)
        if mcs.spectral_efficiency < own[most_robust].spectral_efficiency:
            most_robust = count
        count += 1
    own[most_robust].is_most_robust = True
    return own[:count]  # type: ignore[no-any-return]
