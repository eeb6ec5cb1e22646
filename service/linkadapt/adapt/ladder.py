"""Everything about a group's MCS options that does not depend on the channel, as flat arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from linkadapt.adapt.checks import Need
from linkadapt.arrays import Ints, Real
from linkadapt.model.table import CerTable, probit
from linkadapt.model.table_format import PROBITS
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
TARGET = 8  # for the transport block
TARGET_PROBIT = 9  # for each code block
NODES = 10  # from here, the BMDR at each of PROBITS
SLOPES = NODES + len(PROBITS)  # from here, the BMDR per dB at each
WIDTH = SLOPES + len(PROBITS)


@dataclass(frozen=True, slots=True)
class Ladders:
    """UE u has the rungs from `starts[u]`, by rising spectral efficiency."""

    rungs: Real
    starts: Ints
    layer_starts: Ints
    ue_of_layer: Ints
    orders: tuple[tuple[int, ...], ...]  # the modulation orders open to each UE, rising
    top_efficiency: float  # of the whole group, with each UE at the top of its table


class LadderCache:
    """Schedulers repeat their allocations, so ladders are built once and kept, up to a bound."""

    def __init__(self, table: CerTable, mcs_tables: Mapping[str, McsTable]) -> None:
        self._table, self._mcs_tables = table, mcs_tables
        self.for_group = lru_cache(maxsize=512)(self._for_group)
        self.for_table = lru_cache(maxsize=2048)(self._whole_table)

    def _for_group(self, allocation: Allocation, needs: tuple[Need, ...]) -> Ladders:
        ladders, top = [], 0.0
        for need in needs:
            whole = self.for_table(allocation, need.mcs_table, need.num_layers)
            rungs = whole[list(need.mcs_indices)]
            if rungs[:, USABLE].any():
                rungs = rungs[rungs[:, USABLE] > 0]
            self._set_targets(rungs, need.target_bler)
            ladders.append(rungs[rungs[:, EFFICIENCY].argsort(kind="stable")])
            top += whole[:, EFFICIENCY].max()
        layers = [need.num_layers for need in needs]
        return Ladders(
            rungs=np.concatenate(ladders),
            starts=np.cumsum([0, *map(len, ladders)]),
            layer_starts=np.cumsum([0, *layers]),
            ue_of_layer=np.repeat(np.arange(len(needs)), layers),
            orders=tuple(tuple(sorted({int(m) for m in rungs[:, ORDER]})) for rungs in ladders),
            top_efficiency=float(top),
        )

    def _block(self, allocation: Allocation, mcs: Mcs, layers: int) -> TransportBlock:
        return transport_block(allocation, mcs, layers)

    def _set_targets(self, rungs: Real, target: float) -> None:
        rungs[:, TARGET] = target
        rungs[:, TARGET_PROBIT] = [
            probit(code_block_target(target, int(count))) for count in rungs[:, BLOCKS]
        ]

    def _whole_table(self, allocation: Allocation, name: str, layers: int) -> Real:
        return np.array([self._rung(allocation, mcs, layers) for mcs in self._mcs_tables[name]])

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
