"""Everything about a group's MCS options that does not depend on the channel, as flat arrays."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np

from linkadapt.adapt.needs import Need, TableKey
from linkadapt.arrays import Flags, Ints, Real
from linkadapt.model.curves.table import CerTable, probit
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import Mcs, McsTable
from linkadapt.nr.segmentation import (
    MAX_EFFECTIVE_RATE,
    TransportBlock,
    code_block_target,
    transport_block,
)
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation

# The columns of a rung: one MCS of one UE.
INDEX, ORDER, RATE, TBS_BITS = 0, 1, 2, 3
EFFICIENCY = 4  # bits per resource element over the UE's layers
USABLE = 5  # 0 above the highest effective rate
BLOCKS = 6  # code blocks
SWEEPS = 7  # how many times one code block crosses the allocation's subcarriers
TARGET, TARGET_PROBIT = 8, 9  # for the transport block
BLOCK_PROBIT = 10  # the target for each code block
REQUIRED = 11  # the BMDR that meets it, above 1 if none does
LOWEST, HIGHEST = 12, 13  # 1 on the UE's most robust rung, and on its most efficient
NODES = 14  # from here, the BMDR at each of PROBITS
SLOPES = NODES + len(PROBITS)  # from here, the BMDR per dB at each
WIDTH = SLOPES + len(PROBITS)
# A modulation order m has the place m // 2 among these.
ORDERS = (1, 2, 4, 6, 8)


@dataclass(frozen=True, slots=True, eq=False)
class Ladders:
    """UE u has the rungs from `starts[u, m // 2]` to the next start at order m, by rising rate."""

    rungs: Real
    starts: Ints  # [UEs, ORDERS + 1]
    layer_starts: Ints  # [UEs + 1]
    orders: tuple[tuple[int, ...], ...]  # the modulation orders open to each UE, rising
    top_efficiency: float  # of the whole group, with each UE at the top of its table
    fixed: tuple[bool, ...]  # the UEs that leave no choice of MCS
    precoded: Flags | None  # by layer, if any UE uses transform precoding

    @property
    def shared_orders(self) -> list[int]:
        return [order for order in self.orders[0] if all(order in own for own in self.orders)]


class LadderCache:
    """Schedulers repeat their allocations, so ladders are built once and kept, up to a bound."""

    def __init__(self, table: CerTable, mcs_tables: Mapping[TableKey, McsTable]) -> None:
        self._table, self._mcs_tables = table, mcs_tables
        self.for_group = lru_cache(maxsize=256)(self._for_group)
        self._for_ue = lru_cache(maxsize=1024)(self._one_ue)
        self.for_table = lru_cache(maxsize=1024)(self._whole_table)

    def _for_group(self, allocation: Allocation, needs: tuple[Need, ...]) -> Ladders:
        rungs, starts, orders, tops = zip(
            *(self._for_ue(allocation, n) for n in needs), strict=True
        )
        before = np.array(list(accumulate(map(len, rungs[:-1]), initial=0)))
        precoded = [need.table.precoded for need in needs for _ in range(need.num_layers)]
        return Ladders(
            rungs=np.concatenate(rungs),
            starts=np.array(starts) + before[:, None],
            layer_starts=np.array(list(accumulate((n.num_layers for n in needs), initial=0))),
            orders=orders,
            top_efficiency=sum(tops),
            fixed=tuple(len(own) == 1 for own in rungs),
            precoded=np.array(precoded) if any(precoded) else None,
        )

    def _one_ue(
        self, allocation: Allocation, need: Need
    ) -> tuple[Real, Ints, tuple[int, ...], float]:
        whole = self.for_table(allocation, need.table, need.num_layers)
        rungs = whole[list(need.mcs_indices)]
        if rungs[:, USABLE].any():
            rungs = rungs[rungs[:, USABLE] > 0]
        rungs = rungs[np.lexsort((rungs[:, RATE], rungs[:, ORDER]))]
        rungs[rungs[:, EFFICIENCY].argmin(), LOWEST] = rungs[
            rungs[:, EFFICIENCY].argmax(), HIGHEST
        ] = 1
        for rung in rungs:
            target, block_target = self._targets(need.target_bler, int(rung[BLOCKS]))
            z = probit(block_target)
            rung[TARGET:REQUIRED] = target, probit(target), z
            nodes, after = rung[NODES:SLOPES], bisect(PROBITS, z, 1, len(PROBITS) - 1)
            share = (z - PROBITS[after - 1]) / (PROBITS[after] - PROBITS[after - 1])
            rung[REQUIRED] = nodes[after - 1] + share * (nodes[after] - nodes[after - 1])
        starts = rungs[:, ORDER].searchsorted([*ORDERS, ORDERS[-1] + 1])
        orders = tuple(sorted({int(order) for order in rungs[:, ORDER]}))
        return rungs, starts, orders, float(whole[:, EFFICIENCY].max())

    def _block(self, allocation: Allocation, mcs: Mcs, layers: int) -> TransportBlock:
        return transport_block(allocation, mcs, layers)

    def _targets(self, target: float, blocks: int) -> tuple[float, float]:
        """For the transport block, and for each code block."""
        return target, code_block_target(target, blocks)

    def _whole_table(self, allocation: Allocation, table: TableKey, layers: int) -> Real:
        return np.array([self._rung(allocation, mcs, layers) for mcs in self._mcs_tables[table]])

    def _rung(self, allocation: Allocation, mcs: Mcs, layers: int) -> Real:
        block = self._block(allocation, mcs, layers)
        rung = np.zeros(WIDTH)
        rung[:EFFICIENCY] = mcs.index, mcs.modulation_order, mcs.code_rate, block.tbs_bits
        rung[EFFICIENCY] = layers * mcs.spectral_efficiency
        rung[USABLE] = block.effective_rate <= MAX_EFFECTIVE_RATE
        rung[BLOCKS] = len(block.codes)
        rung[SWEEPS] = allocation.data_res_per_prb / SUBCARRIERS_PER_PRB / len(block.codes)
        if rung[USABLE]:
            rung[NODES:SLOPES], rung[SLOPES:] = self._table.bmdr_nodes(block.codes[0])
        else:  # a receiver may not even try
            rung[NODES:SLOPES] = 3 + 1e-3 * np.array(PROBITS)
        return rung
