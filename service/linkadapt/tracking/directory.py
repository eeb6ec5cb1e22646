"""Each known UE's row in the UE table, and its SRS reports, where kernels can look them up.

The caller holds a lock.
"""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of
from linkadapt.channel.pieces import Piece, matrix_bytes_of
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle

BLANK_ROW = 0  # stands for every UE that is not kept: it learns nothing, and has no history
_PIECE = dtype_of(Piece)


class Directory(NamedTuple):
    rows: dict[tuple[np.uint64, int], int]  # by cell and UE
    reports: list[Records[Piece]]  # by row. They are empty for a UE that has none.
    srs_bytes: Ints  # [1]: the size of all their matrices


@one_type_kernel
def new_directory() -> Handle[Directory]:
    rows = {(np.uint64(0), 0): BLANK_ROW}  # which gives the dictionary its type
    rows.clear()
    return Handle(Directory(rows, [np.empty(0, _PIECE)], np.zeros(1, np.int64)))  # type: ignore[list-item]


@one_type_kernel
def find_row(directory: Handle[Directory], cell_id: np.uint64, ue_id: int) -> int:
    """BLANK_ROW for an unknown UE."""
    rows, key = directory.value.rows, (cell_id, ue_id)
    return rows[key] if key in rows else BLANK_ROW  # noqa: SIM401 (numba types `get` as optional)


@one_type_kernel
def enter(directory: Handle[Directory], cell_id: np.uint64, ue_id: int, row: int) -> None:
    rows, reports, _ = directory.value
    rows[cell_id, ue_id] = row
    while len(reports) <= row:
        reports.append(reports[BLANK_ROW])


@one_type_kernel
def remove(directory: Handle[Directory], cell_id: np.uint64, ue_id: int) -> None:
    rows, reports, _ = directory.value
    put_reports(directory, rows[cell_id, ue_id], reports[BLANK_ROW])
    del rows[cell_id, ue_id]


@one_type_kernel
def reports_of(directory: Handle[Directory], cell_id: np.uint64, ue_id: int) -> Records[Piece]:
    return directory.value.reports[find_row(directory, cell_id, ue_id)]


@one_type_kernel
def put_reports(directory: Handle[Directory], row: int, pieces: Records[Piece]) -> None:
    _, reports, srs_bytes = directory.value
    srs_bytes[0] += matrix_bytes_of(pieces) - matrix_bytes_of(reports[row])
    reports[row] = pieces


@one_type_kernel
def srs_bytes_in(directory: Handle[Directory]) -> int:
    return int(directory.value.srs_bytes[0])
