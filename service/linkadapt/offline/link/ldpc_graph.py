"""The lifted parity-check matrix and the bit positions of a code (TS 38.212 5.3.2 and 5.4.2)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from linkadapt.arrays import Ints
from linkadapt.nr.base_graphs import CORE_ROWS, INFO_COLUMNS, edges_of
from linkadapt.nr.segmentation import LIFTING_SETS, Code


@dataclass(frozen=True, slots=True)
class Graph:
    """The rows of the base graph that a code's transmitted bits reach.

    Check z of a row joins bit (z + shift) mod Z of each of the row's columns.
    """

    lifting_size: int
    info_columns: int
    row_starts: Ints  # [rows + 1], into `columns` and `shifts`
    columns: Ints
    shifts: Ints
    sent: Ints  # [coded bits]: the codeword position of each bit, in the order of transmission

    @property
    def num_bits(self) -> int:
        return (self.info_columns + len(self.row_starts) - 1) * self.lifting_size


@lru_cache(maxsize=64)
def graph_of(code: Code) -> Graph:
    size, info_columns = code.lifting_size, INFO_COLUMNS[code.base_graph]
    entries = edges_of(code.base_graph)
    # The circular buffer leaves out the first two columns and the filler bits (5.4.2.1).
    buffer = np.arange(2 * size, (entries[:, 1].max() + 1) * size)
    buffer = buffer[(buffer < code.info_bits) | (buffer >= info_columns * size)]
    selected = np.resize(buffer, code.coded_bits)
    # A later row's own parity bit is never sent, so it tells the decoder nothing.
    rows = max(CORE_ROWS, int(selected.max()) // size + 1 - info_columns)
    entries = entries[entries[:, 0] < rows]
    return Graph(
        lifting_size=size,
        info_columns=info_columns,
        row_starts=np.searchsorted(entries[:, 0], np.arange(rows + 1)),
        columns=entries[:, 1].copy(),
        shifts=entries[:, 2 + LIFTING_SETS[size]] % size,
        sent=selected.reshape(code.modulation_order, -1).T.ravel(),  # the interleaver, 5.4.2.2
    )
