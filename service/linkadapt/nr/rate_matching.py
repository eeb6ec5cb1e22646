"""The circular buffer and its redundancy versions (TS 38.212 clause 5.4.2.1), at its full size."""

from typing import NamedTuple

from linkadapt.nr.base_graphs import INFO_COLUMNS, NUM_COLUMNS, PUNCTURED_COLUMNS
from linkadapt.nr.segmentation import Code

# By base graph, in lifting sizes.
START_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # table 5.4.2.1-2, by the version
MAX_RV = 3


class CircularBuffer(NamedTuple):
    """Places count the bits that can be sent, so they skip the filler bits."""

    size: int
    starts: tuple[int, ...]  # by redundancy version

    @classmethod
    def of(cls, code: Code) -> "CircularBuffer":
        graph = code.base_graph
        lifting = code.lifting_size
        systematic = max(code.info_bits - PUNCTURED_COLUMNS * lifting, 0)
        fillers = (INFO_COLUMNS[graph] - PUNCTURED_COLUMNS) * lifting - systematic
        starts = [column * lifting for column in START_COLUMNS[graph]]
        return cls(
            size=(NUM_COLUMNS[graph] - PUNCTURED_COLUMNS) * lifting - fillers,
            starts=tuple(max(start - fillers, min(start, systematic)) for start in starts),
        )
