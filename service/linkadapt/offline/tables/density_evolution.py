"""Whether a decoder converges, from how well each column of the base graph was received.

It matters where the information lies: parity bits alone may start no decoding. So this follows the
decoder's messages through the base graph, as erasure probabilities. A BMDR of b stands for an
erasure probability of 1 − b. Each SIMD lane holds one case.
"""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.nr.base_graphs import CORE_ROWS, INFO_COLUMNS, NUM_COLUMNS, edges_of

_ITERATIONS = 10  # layered, as in the table's decoder
_DECODED = 0.02  # the information columns' mean erasure probability from which the rest follows
# Messages stay this far from certain, so that they can be divided out again.
_LEAST_MESSAGE, _LEAST_ERASURE = 1e-4, 1e-12


class Protograph(NamedTuple):
    """The edges of a base graph."""

    row_starts: Ints  # [rows + 1], into `columns`
    columns: Ints
    info_columns: int
    num_columns: int

    @classmethod
    def of(cls, base_graph: int) -> "Protograph":
        rows, columns = edges_of(base_graph).T[:2]
        starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
        return cls(starts, columns.copy(), INFO_COLUMNS[base_graph], NUM_COLUMNS[base_graph])


@inline
def converges(graph: Protograph, erasures: Real, messages: Real) -> Vec:
    """1 or 0. Consumes `erasures` [columns, LANES]. `messages` is room for [edges, LANES]."""
    for edge in range(len(graph.columns)):
        simd.store(messages, edge * LANES, simd.full(1.0))
    for _ in range(_ITERATIONS):
        for row in range(len(graph.row_starts) - 1):
            # A row whose own parity column was not sent can tell the decoder nothing.
            parity_at = (graph.info_columns + row) * LANES
            if row >= CORE_ROWS and simd.least(simd.load(erasures, parity_at)) >= 1:
                continue
            all_known = simd.full(1.0)
            for edge in range(graph.row_starts[row], graph.row_starts[row + 1]):
                at = graph.columns[edge] * LANES
                erased = simd.load(erasures, at) / simd.load(messages, edge * LANES)
                erased = simd.minimum(erased, 1 - _LEAST_MESSAGE)
                simd.store(erasures, at, erased)
                all_known = simd.maximum(all_known * (1 - erased), _LEAST_ERASURE)
            for edge in range(graph.row_starts[row], graph.row_starts[row + 1]):
                at = graph.columns[edge] * LANES
                erased = simd.load(erasures, at)
                message = simd.maximum(1 - all_known / (1 - erased), _LEAST_MESSAGE)
                simd.store(messages, edge * LANES, message)
                simd.store(erasures, at, simd.maximum(erased * message, _LEAST_ERASURE))
    left = simd.full(0.0)
    for column in range(graph.info_columns):
        left += simd.load(erasures, column * LANES)
    return simd.if_less(left, _DECODED * graph.info_columns, 1.0, 0.0)
