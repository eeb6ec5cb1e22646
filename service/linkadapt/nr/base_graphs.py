"""The LDPC base graphs (TS 38.212 clause 5.3.2)."""

from functools import cache
from pathlib import Path

import numpy as np

from linkadapt.arrays import Ints

CORE_ROWS = 4  # each later row ends in a parity column of its own
PUNCTURED_COLUMNS = 2  # the first ones, which are never sent
INFO_COLUMNS = {1: 22, 2: 10}
NUM_COLUMNS = {1: 68, 2: 52}


@cache
def edges_of(base_graph: int) -> Ints:
    """By rising row, [edges, (row, column, the shift for each of the 8 lifting sets)]."""
    entries = np.loadtxt(Path(__file__).with_name("base_graphs.txt"), dtype=np.int64)
    return np.asarray(entries[entries[:, 0] == base_graph, 1:])
