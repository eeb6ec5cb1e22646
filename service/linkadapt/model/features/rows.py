"""A network's inputs, left where they were computed. Copying them into a matrix is slow."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import inline, one_type_kernel


class FeatureRows(NamedTuple):
    """Feature k of row r is `values[starts[r] + k × step]`."""

    values: Real  # float32
    starts: Ints  # [rows]
    step: int
    width: int  # the number of features
    as_stored: Ints  # all rows, by rising start: the fastest order to read them in


@inline
def feature_of(rows: FeatureRows, row: int, column: int) -> Any:
    return rows.values[np.uint64(rows.starts[row] + column * rows.step)]


@one_type_kernel
def rows_of(matrix: Real) -> FeatureRows:
    """For a contiguous `matrix` [rows, width]."""
    count, width = matrix.shape
    starts, as_stored = np.empty(count, np.int64), np.empty(count, np.int64)
    for row in range(count):
        starts[row], as_stored[row] = row * width, row
    return FeatureRows(matrix.reshape(-1), starts, 1, width, as_stored)


@one_type_kernel
def as_matrix(rows: FeatureRows) -> Real:
    """A copy, [rows, width]."""
    matrix = np.empty((len(rows.starts), rows.width), np.float32)
    for row in rows.as_stored:
        for column in range(rows.width):
            matrix[row, column] = feature_of(rows, row, column)
    return matrix
