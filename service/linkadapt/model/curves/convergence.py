"""Whether an LDPC decoder converges, from how much of each column of its base graph is unknown.

It matters where the information lies: parity bits alone may start no decoding. Density evolution
tells that, but is too slow for a slot. So `offline.tables.convergence` runs it on many HARQ
histories, and keeps the result as a table of planes, each of which holds for similar columns.
"""

from functools import cache
from pathlib import Path

import numpy as np

from linkadapt.arrays import Real, Singles3D
from linkadapt.kernels.compiler import summing_helper
from linkadapt.nr.base_graphs import NUM_COLUMNS

FILE = Path(__file__).with_name("convergence.npz")
MAX_COLUMNS = max(NUM_COLUMNS.values())
# [base graph − 1, node, (a weight for each column, a constant)]. The nodes make a binary tree, in
# which node n leads to 2n + 2 above its plane, and to 2n + 1 elsewhere. A leaf gives the result.
ConvergenceTable = Singles3D


@cache
def convergence_table() -> ConvergenceTable:
    with np.load(FILE) as stored:
        return np.concatenate([stored["weights"], stored["constants"][..., None]], -1, dtype="f4")


@summing_helper
def shortfall(table: ConvergenceTable, base_graph: int, erasures: Real) -> float:
    """By how much the information columns' erasure probabilities would have to fall for the decoder
    to converge. It does converge at 0 and below. `erasures` is float32 [MAX_COLUMNS]."""
    planes = table[base_graph - 1]
    node = 0
    while True:
        plane = planes[node]
        height = plane[MAX_COLUMNS]
        for column in range(MAX_COLUMNS):
            height += plane[column] * erasures[column]
        node = 2 * node + 1 + int(height > 0)
        if node >= len(planes):
            return float(height)
