"""A UE's MCS candidates: everything about each allowed MCS that does not depend on the channel."""

from bisect import bisect
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Records, from_columns
from linkadapt.decision.retransmission import Resend
from linkadapt.model.curves.table import CerTable, as_bmdr_nodes, probit
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import Mcs, McsTable, reserved_indices
from linkadapt.nr.segmentation import (
    MAX_EFFECTIVE_RATE,
    TransportBlock,
    code_block_target,
    transport_block,
)
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation

# At about 7 kB each. A cell with three tables and two ranks stays within it on 170 sizes.
_CACHED = 1024
# The waterfall of an MCS that a receiver may not even try: rising, and above any BMDR plus offset.
_OUT_OF_REACH = 3 + 1e-3 * np.array(PROBITS)
_OUT_OF_REACH_DB = 1000.0
_LEAST_WIDTH_DB = 0.02  # of a waterfall. The longest blocks have twice as much.

_OnWaterfall = Annotated[Real, (np.float64, (len(PROBITS),))]


class McsCandidate(Record):
    mcs_index: int
    modulation_order: int
    code_rate: float
    tbs_bits: int
    spectral_efficiency: float  # bits per resource element, over the UE's layers
    num_code_blocks: int
    sweeps_per_block: float  # how many times one code block crosses the allocation's subcarriers
    waterfall_bmdr: _OnWaterfall  # at which a code block's error rate is Q(z), for z in PROBITS
    bmdr_per_db: _OnWaterfall  # the slope of the AWGN curve at each of those
    is_decodable: bool  # false above the highest effective rate
    threshold_db: float  # the AWGN SNR at which half of the transport blocks decode
    width_db: float  # the deviation of the normal curve through that and the 10% point

    # These follow from the UE's constraints, and are 0 in a `whole_table`.
    is_most_robust: bool
    target_bler: float
    target_probit: float  # the z for which Q(z) is the target
    block_probit: float  # the same for the error rate that each code block may have
    required_bmdr: float  # the waterfall's at that z; above 1 if no BMDR is enough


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
    """Schedulers repeat their allocations, so candidates are built once and kept, up to a bound."""

    def __init__(self, cer_table: CerTable, mcs_tables: Mapping[TableKey, McsTable]) -> None:
        self.cer_table, self.mcs_tables = cer_table, mcs_tables
        self._first_for_ue = lru_cache(_CACHED)(self._new_first_for_ue)
        self.whole_table = lru_cache(_CACHED)(self._whole_table)

    def transport_block(
        self, allocation: Allocation, mcs: Mcs, layers: int, reserved_res: int
    ) -> TransportBlock:
        return transport_block(allocation, mcs, layers, reserved_res)

    def targets(self, target: float, num_code_blocks: int) -> tuple[float, float]:
        """The error rate allowed to the transport block, and to each code block."""
        return target, code_block_target(target, num_code_blocks)

    def for_ue(self, allocation: Allocation, ue: UeConstraints) -> Records[McsCandidate]:
        """By rising modulation order and then rate. Undecodable ones stay only if all are.

        A retransmission has one, of the modulation that needs least SNR.
        """
        if ue.resend is None:
            return self._first_for_ue(allocation, ue)
        orders = ue.resend.likely_orders(
            self.cer_table, allocation.data_res - ue.reserved_res, ue.num_layers
        )
        each = [
            self._with_targets(self.resent(allocation, ue, ue.resend, order), ue)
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
        for index, own_db in enumerate(np.maximum.accumulate(nodes_db, axis=1)):
            _set_waterfall(candidates, index, order, count, own_db)
        return candidates

    def _new_first_for_ue(self, allocation: Allocation, ue: UeConstraints) -> Records[McsCandidate]:
        whole = self.whole_table(allocation, ue.table, ue.num_layers, ue.reserved_res)
        own = whole[np.array(ue.mcs_indices)]
        if own["is_decodable"].any():
            own = own[own["is_decodable"]]
        return self._with_targets(own[np.lexsort((own["code_rate"], own["modulation_order"]))], ue)

    def _with_targets(self, own: Records[McsCandidate], ue: UeConstraints) -> Records[McsCandidate]:
        own["is_most_robust"][own["spectral_efficiency"].argmin()] = True
        targets = [self.targets(ue.target_bler, count) for count in own["num_code_blocks"].tolist()]
        own["target_bler"] = [whole for whole, _ in targets]
        own["target_probit"] = [probit(whole) for whole, _ in targets]
        own["block_probit"] = block_probits = [probit(block) for _, block in targets]
        own["required_bmdr"] = list(map(_at_probit, own["waterfall_bmdr"].tolist(), block_probits))
        return own

    def _whole_table(
        self, allocation: Allocation, table: TableKey, layers: int, reserved_res: int = 0
    ) -> Records[McsCandidate]:
        """By MCS index."""
        rows = self.mcs_tables[table]
        blocks = [self.transport_block(allocation, mcs, layers, reserved_res) for mcs in rows]
        num_code_blocks = np.array([len(block.codes) for block in blocks])
        candidates = from_columns(
            McsCandidate,
            len(rows),
            mcs_index=[mcs.index for mcs in rows],
            modulation_order=[mcs.modulation_order for mcs in rows],
            code_rate=[mcs.code_rate for mcs in rows],
            tbs_bits=[block.tbs_bits for block in blocks],
            spectral_efficiency=[layers * mcs.spectral_efficiency for mcs in rows],
            num_code_blocks=num_code_blocks,
            sweeps_per_block=allocation.data_res_per_prb / SUBCARRIERS_PER_PRB / num_code_blocks,
            is_decodable=[block.effective_rate <= MAX_EFFECTIVE_RATE for block in blocks],
            waterfall_bmdr=_OUT_OF_REACH,
            threshold_db=_OUT_OF_REACH_DB,
            width_db=_LEAST_WIDTH_DB,
        )
        for index in np.flatnonzero(candidates["is_decodable"]).tolist():
            code, count = blocks[index].codes[0], len(blocks[index].codes)
            nodes_db = self.cer_table.snr_nodes_db(code)
            _set_waterfall(candidates, index, code.modulation_order, count, nodes_db)
        return candidates


def _set_waterfall(
    candidates: Records[McsCandidate], index: int, order: int, num_code_blocks: int, nodes_db: Real
) -> None:
    """From the AWGN SNRs at which a code block's error rate is Q(z), for z in PROBITS."""
    waterfall, slopes = as_bmdr_nodes(order, nodes_db)
    half_db, tenth_db = (
        _at_probit(nodes_db.tolist(), probit(code_block_target(bler, num_code_blocks)))
        for bler in (0.5, 0.1)
    )
    candidates["waterfall_bmdr"][index], candidates["bmdr_per_db"][index] = waterfall, slopes
    candidates["threshold_db"][index] = half_db
    candidates["width_db"][index] = max((tenth_db - half_db) / probit(0.1), _LEAST_WIDTH_DB)


def _at_probit(waterfall: list[float], z: float) -> float:
    """Linear in z, going on straight past both ends."""
    after = bisect(PROBITS, z, 1, len(PROBITS) - 1)
    share = (z - PROBITS[after - 1]) / (PROBITS[after] - PROBITS[after - 1])
    return waterfall[after - 1] + share * (waterfall[after] - waterfall[after - 1])
