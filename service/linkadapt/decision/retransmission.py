"""A transport block's earlier rounds, and the MCS candidate of its next one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Records, dtype_of, from_rows
from linkadapt.checks import MAX_ROUNDS
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.decision import harq
from linkadapt.decision.candidates import (
    CANDIDATE,
    McsCandidate,
    fit_normal_curve,
    mark_starts,
    set_required_bmdr,
    set_targets,
)
from linkadapt.decision.harq import HarqTables, HarqWork
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.decision.soft_buffer import FailedBlock, Round
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.table import Waterfalls
from linkadapt.nr.mcs import ALL_ORDERS, Mcs
from linkadapt.nr.rate_matching import CircularBuffer
from linkadapt.nr.segmentation import Code, base_graph, count_code_blocks
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, size_on_resources

# By order index: the bits per resource element and layer up to which that order needs least SNR, as
# in the MCS tables.
_BEST_UP_TO = (0.3, 1.3, 2.6, 5.2, math.inf)
# A round that failed was worse than it was thought to be, whatever was known of it.
LEAST_STD_DB = 0.5
# A retransmission that is cut to size usually has about this BLER, and this share of the first
# round's resources.
SIZED_BLER = 0.1
SIZED_SHARE = 0.3
_ROUND = dtype_of(Round)
_WORK = dtype_of(HarqWork)


class SentRound(NamedTuple):
    modulation_order: int
    data_res: int  # without the reserved ones
    num_layers: int
    rv: int
    sinr_db: float  # effective
    std_db: float = 0.0  # of the error in that


class HarqHistory(NamedTuple):
    """A transport block, and its rounds that have failed."""

    tbs_bits: int
    base_graph: int
    first_prbs: int
    rounds: tuple[SentRound, ...] = ()

    @classmethod
    def of_grant(cls, mcs: Mcs, num_prbs: int, data_res_per_prb: int, layers: int) -> "HarqHistory":
        rate = mcs.code_rate
        order = mcs.modulation_order
        tbs_bits = size_on_resources(num_prbs, data_res_per_prb, rate, order, layers)
        return cls(tbs_bits, base_graph(tbs_bits, rate), num_prbs)

    def after(self, sent: SentRound) -> "HarqHistory":
        return HarqHistory(self.tbs_bits, self.base_graph, self.first_prbs, (*self.rounds, sent))

    def shifted(self, more_db: float, std_db: float) -> "HarqHistory":
        """With each round's SINR so much higher, and of this deviation."""
        rounds = [
            sent._replace(sinr_db=sent.sinr_db + more_db, std_db=max(std_db, LEAST_STD_DB))
            for sent in self.rounds
        ]
        return self._replace(rounds=tuple(rounds))


class Resend(NamedTuple):
    history: HarqHistory
    rv: int  # of the round that is to be granted


class HarqHistories(NamedTuple):
    """Those of a batch, for kernels. `UeRow.harq_history` is a place among the `blocks`."""

    blocks: Records[FailedBlock]
    rounds: Records[Round]

    @classmethod
    def of(cls, resends: Sequence[Resend]) -> "HarqHistories":
        blocks = []
        rounds = list[Round]()
        for history, rv in resends:
            block = FailedBlock()
            block.tbs_bits = history.tbs_bits
            block.base_graph = history.base_graph
            count, block.info_bits = count_code_blocks(history.tbs_bits, history.base_graph)
            block.num_code_blocks = count
            code = Code(history.base_graph, block.info_bits, 0, 0)
            block.lifting_size = code.lifting_size
            block.buffer_bits, starts = CircularBuffer.of(code)
            block.first_round = len(rounds)
            block.num_rounds = len(history.rounds)
            block.std_db = sum(sent.std_db for sent in history.rounds) / len(history.rounds)
            block.rv = rv
            block.start_bit = starts[rv]
            blocks.append(block)
            rounds += [_of_code_block(sent, count, starts) for sent in history.rounds]
        return cls(from_rows(FailedBlock, blocks), from_rows(Round, rounds))


def _of_code_block(sent: SentRound, num_code_blocks: int, starts: Sequence[int]) -> Round:
    row = Round()
    row.coded_bits = sent.data_res // num_code_blocks * sent.modulation_order * sent.num_layers
    row.modulation_order = sent.modulation_order
    row.rv = sent.rv
    row.start_bit = starts[sent.rv]
    row.sinr_db = sent.sinr_db
    return row


@inline
def rounds_of(block: FailedBlock) -> slice:
    return slice(block.first_round, block.first_round + block.num_rounds)


@kernel
def missing_bits(histories: HarqHistories, cer: Waterfalls) -> Real:
    """For each block, roughly the information that its next round must bring."""
    work: Any = np.empty(1, _WORK)
    missing = np.empty(len(histories.blocks))
    for index in range(len(missing)):
        block = histories.blocks[index]
        harq.combine(block, histories.rounds[rounds_of(block)], cer, work[0].failed)
        missing[index] = harq.missing_bits(block, histories.rounds[rounds_of(block)], work[0])
    return missing


@kernel
def add_resent(
    groups: Records[GroupRow],
    ues: Records[UeRow],
    histories: HarqHistories,
    mcs_tables: Records[TableRecord],
    tables: HarqTables,
    candidates: Records[McsCandidate],
) -> None:
    """Fills the one candidate of each retransmission, with the modulation that needs least SNR."""
    work: Any = np.empty(1, _WORK)
    room: Any = np.empty(MAX_ROUNDS, _ROUND)
    tried: Any = np.empty(1, CANDIDATE)
    for index in range(len(groups)):
        group = groups[index]
        for place in range(group.first_ue, group.first_ue + group.num_ues):
            ue = ues[place]
            if ue.harq_history == NONE:
                continue
            block = histories.blocks[ue.harq_history]
            first = ue.candidate_starts[0]
            for at in range(block.num_rounds):
                room[at] = histories.rounds[block.first_round + at]
            rounds = room[: block.num_rounds + 1]
            harq.combine(block, rounds[:-1], tables.cer, work[0].failed)
            likely_orders = _likely_orders(group, ue, block, rounds[:-1], work[0])
            least_db = math.inf
            for order_index in range(len(ALL_ORDERS)):
                if not likely_orders >> order_index & 1:
                    continue
                mcs = tried[0]
                mcs.mcs_index = mcs_tables[ue.table].reserved_index[order_index]
                _describe(group, ue, block, ALL_ORDERS[order_index], mcs, rounds[block.num_rounds])
                harq.find_waterfall(block, rounds, tables, work[0], mcs.waterfall_db)
                fit_normal_curve(mcs)
                set_targets(tried, ue.target_bler)
                set_required_bmdr(mcs)
                needed_db = mcs.threshold_db + mcs.target_probit * mcs.width_db
                if needed_db < least_db:
                    least_db = needed_db
                    candidates[first] = mcs
            mark_starts(ue, candidates, first, first + 1)


@inline
def _likely_orders(
    group: GroupRow, ue: UeRow, block: FailedBlock, failed_rounds: Records[Round], work: HarqWork
) -> int:
    """Of those that the UE allows, a bit for each order index that is worth a look: the one that
    suits the missing bits, and the first round's, which covers more of the buffer."""
    symbols = (group.num_prbs * group.data_res_per_prb - ue.reserved_res) * ue.num_layers
    efficiency = harq.missing_bits(block, failed_rounds, work) / symbols
    suited = 0
    for index in range(len(ALL_ORDERS)):
        if ue.allowed_mcs >> index & 1:
            suited = index
            if efficiency <= _BEST_UP_TO[index]:
                break
    return (1 << suited | 1 << (failed_rounds[0].modulation_order >> 1)) & ue.allowed_mcs


@inline
def _describe(
    group: GroupRow, ue: UeRow, block: FailedBlock, order: int, mcs: McsCandidate, sent: Round
) -> None:
    """Fills the sizes in `mcs`, and `sent`, for the next round at this modulation order."""
    all_res = group.num_prbs * group.data_res_per_prb
    data_res = all_res - ue.reserved_res
    mcs.modulation_order = order
    mcs.code_rate = block.tbs_bits / (data_res * order * ue.num_layers)
    mcs.tbs_bits = block.tbs_bits
    mcs.spectral_efficiency = min(block.tbs_bits / all_res, order * ue.num_layers)
    mcs.num_code_blocks = block.num_code_blocks
    mcs.sweeps_per_block = group.data_res_per_prb / SUBCARRIERS_PER_PRB / block.num_code_blocks
    mcs.is_decodable = True
    sent.coded_bits = data_res // block.num_code_blocks * order * ue.num_layers
    sent.modulation_order = order
    sent.rv = block.rv
    sent.start_bit = block.start_bit
