"""LDPC encoding, rate matching and interleaving (TS 38.212 clauses 5.3.2 and 5.4.2)."""

import numpy as np

from linkadapt.arrays import Bits
from linkadapt.nr.base_graphs import CORE_ROWS
from linkadapt.nr.segmentation import Code
from linkadapt.offline.link.ldpc_graph import Graph, graph_of


def encode(code: Code, info: Bits) -> Bits:
    """[blocks, info bits] to [blocks, coded bits], in the order of transmission."""
    graph = graph_of(code)
    # Eight blocks share each byte, since the code only adds bits.
    packed = np.packbits(info, axis=0).T
    bits = np.zeros((graph.num_bits, packed.shape[1]), np.uint8)
    bits[: code.info_bits] = packed
    word = bits.reshape(-1, graph.lifting_size, packed.shape[1])

    # In the sum of the core rows all parity columns cancel, but for one shift of the first.
    first = graph.info_columns
    core = slice(0, graph.row_starts[CORE_ROWS])
    shift = np.bitwise_xor.reduce(graph.shifts[core][graph.columns[core] == first])
    total = np.bitwise_xor.reduce([_row_sum(graph, word, row) for row in range(CORE_ROWS)])
    word[first] = np.roll(total, shift, axis=0)
    # Every other row then ends in one unknown column, unshifted.
    for row in range(len(graph.row_starts) - 1):
        if row != CORE_ROWS - 1:
            word[graph.columns[graph.row_starts[row + 1] - 1]] = _row_sum(graph, word, row)
    return np.unpackbits(np.ascontiguousarray(bits[graph.sent].T), axis=0, count=len(info))


def _row_sum(graph: Graph, word: Bits, row: int) -> Bits:
    total: Bits = np.zeros_like(word[0])
    for edge in range(graph.row_starts[row], graph.row_starts[row + 1]):
        column, shift = word[graph.columns[edge]], graph.shifts[edge]
        total[: len(total) - shift] ^= column[shift:]
        total[len(total) - shift :] ^= column[:shift]
    return total
