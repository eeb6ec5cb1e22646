"""The state of every UE, one row each, within limits. The caller holds a lock.

A UE is kept, and counts against the limits, from its first feedback, slot or report. Until then it
is only passing: it has a row for as long as one of its grants may still get feedback.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypeVar

import numpy as np

from linkadapt.arrays import Ints, Record, Records, zeros
from linkadapt.channel.pieces import Piece, matrix_bytes_of
from linkadapt.errors import LimitError
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.tracking import directory
from linkadapt.tracking.cell_losses import RANK_NAMES, CellLosses
from linkadapt.tracking.directory import BLANK_ROW, Directory, find_row
from linkadapt.tracking.history import History, HopTracks
from linkadapt.tracking.measured_sinr import MeasuredSinr
from linkadapt.tracking.ue_offsets import ClassOffset, UeLoop

_R = TypeVar("_R")
_FIRST_ROWS = 256  # the table doubles whenever it is full


@dataclass(frozen=True)
class StateLimits:
    max_cells: int = 1024
    max_ues: int = 50_000
    max_srs_mib: int = 128
    expiry_seconds: float = 300.0


class UeRow(Record):
    cell_id: Annotated[int, np.uint64]
    ue_id: int
    serial: int  # tells it from the row's earlier UEs; 0 in a free row
    is_kept: bool
    # Which of its other records are in use. The others stay untouched, and so take no memory.
    has_history: bool
    has_hops: bool
    has_loop: bool
    has_measured: bool
    used_at: float  # when a request last named it
    num_grants: int
    last_grant: int  # the number of its newest among all grants


class UeArrays(NamedTuple):
    """A `UeTable`, for kernels. Each array has a row for each UE."""

    ues: Records[UeRow]
    loops: Records[UeLoop]
    classes: Records[ClassOffset]  # [rows, detectors, rank classes]
    measured: Records[MeasuredSinr]
    histories: Records[History]
    hop_tracks: Records[HopTracks]
    directory: Handle[Directory]


@one_type_kernel
def _handle_to(arrays: UeArrays) -> Handle[UeArrays]:
    return Handle(arrays)


@one_type_kernel
def kept_row(table: Handle[UeArrays], cell_id: np.uint64, ue_id: int) -> int:
    """BLANK_ROW for a UE that is only passing, or unknown."""
    row = find_row(table.value.directory, cell_id, ue_id)
    return row if table.value.ues[row].is_kept else BLANK_ROW


class UeTable:
    def __init__(self, limits: StateLimits) -> None:
        self.limits, self.directory = limits, directory.new_directory()
        self.ues = zeros(UeRow, _FIRST_ROWS)
        self.histories = zeros(History, _FIRST_ROWS)
        self.hop_tracks = zeros(HopTracks, _FIRST_ROWS)
        self.loops, self.measured = zeros(UeLoop, _FIRST_ROWS), zeros(MeasuredSinr, _FIRST_ROWS)
        self.classes = zeros(ClassOffset, _FIRST_ROWS, 0, len(RANK_NAMES))
        self.cells = CellLosses(limits.max_cells)
        self.detectors: dict[str, int] = {}  # each name's column
        self.ues_in_cell, self.num_kept = Counter[int](), 0  # both count the kept ones
        self._free = list(range(_FIRST_ROWS - 1, BLANK_ROW, -1))
        self._serials, self._first_expiry = itertools.count(1), math.inf
        self.handle = self._new_handle()

    def _new_handle(self) -> Handle[UeArrays]:
        """Whenever an array has been replaced."""
        arrays = self.ues, self.loops, self.classes, self.measured, self.histories, self.hop_tracks
        return _handle_to(UeArrays(*arrays, self.directory))

    def kept_row(self, cell_id: int, ue_id: int) -> int:
        return kept_row(self.handle, np.uint64(cell_id), ue_id)

    def any_row(self, cell_id: int, ue_id: int) -> int:
        """An unknown UE becomes a passing one."""
        return find_row(self.directory, np.uint64(cell_id), ue_id) or self._new_row(cell_id, ue_id)

    def reports_of(self, cell_id: int, ue_id: int) -> Records[Piece]:
        return directory.reports_of(self.directory, np.uint64(cell_id), ue_id)

    @property
    def srs_bytes(self) -> int:
        return directory.srs_bytes_in(self.directory)

    def column_of(self, detector: str) -> int:
        if detector not in self.detectors:
            wider = zeros(ClassOffset, len(self.ues), len(self.detectors) + 1, len(RANK_NAMES))
            used = np.flatnonzero(self.ues["has_loop"])
            wider[used, :-1] = self.classes[used]
            self.classes, self.detectors[detector] = wider, len(self.detectors)
            self.cells.widen(len(self.detectors))
            self.handle = self._new_handle()
        return self.detectors[detector]

    def keep(self, cell_id: int, ue_ids: Iterable[int], now: float) -> None:
        """All of the UEs, or none and a `LimitError`."""
        if not (new := {ue_id for ue_id in ue_ids if self.kept_row(cell_id, ue_id) == BLANK_ROW}):
            return
        limits = self.limits
        if cell_id not in self.ues_in_cell and len(self.ues_in_cell) >= limits.max_cells:
            raise LimitError("cell_id", f"a new cell would pass max_cells, {limits.max_cells}")
        if self.num_kept + len(new) > limits.max_ues:
            raise LimitError("ue_id", f"new UEs would pass max_ues, {limits.max_ues}: release some")
        for ue_id in new:
            row = self.any_row(cell_id, ue_id)
            self.ues["is_kept"][row], self.ues["used_at"][row] = True, now
        self.ues_in_cell[cell_id] += len(new)
        self.num_kept += len(new)
        self._first_expiry = min(self._first_expiry, now + limits.expiry_seconds)

    def keep_reports(self, cell_id: int, reports: Mapping[int, Records[Piece]], now: float) -> None:
        """Each replaces its UE's. All of them, or none and a `LimitError`."""
        growth = 0
        for ue_id, pieces in reports.items():
            growth += matrix_bytes_of(pieces) - matrix_bytes_of(self.reports_of(cell_id, ue_id))
        if self.srs_bytes + growth > self.limits.max_srs_mib << 20:
            cause = f"stored reports would pass max_srs_mib, {self.limits.max_srs_mib}"
            raise LimitError("channel_matrix", cause)
        self.keep(cell_id, reports, now)
        for ue_id, pieces in reports.items():
            directory.put_reports(self.directory, row := self.kept_row(cell_id, ue_id), pieces)
            self.ues["used_at"][row] = now

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        """Returns how many of the UEs were known."""
        rows = {find_row(self.directory, np.uint64(cell_id), ue_id) for ue_id in ue_ids}
        rows.discard(BLANK_ROW)
        self._free_rows(rows)
        return len(rows)

    def expire(self, now: float) -> None:
        """Releases the UEs that have been idle for too long. It looks only when one may have."""
        if now > self._first_expiry:
            kept, expiry = self.ues["is_kept"], self.ues["used_at"] + self.limits.expiry_seconds
            due = kept & (now > expiry)
            self._first_expiry = expiry[kept & ~due].min(initial=math.inf)
            self._free_rows(np.flatnonzero(due).tolist())

    def forget_passing(self, oldest_grant: int) -> None:
        """Frees the rows of passing UEs that have no grant from this number on."""
        rows_in_use = len(self.ues) - len(self._free) - 1  # but for BLANK_ROW
        if rows_in_use == self.num_kept:
            return
        is_passing = (self.ues["serial"] > 0) & ~self.ues["is_kept"]
        over = is_passing & (self.ues["last_grant"] < oldest_grant)
        self._free_rows(np.flatnonzero(over).tolist())

    def _free_rows(self, rows: Collection[int]) -> None:
        freed = self.ues[indices := np.array(list(rows), np.int64)]
        columns = [freed[name].tolist() for name in ("cell_id", "ue_id", "is_kept")]
        for cell_id, ue_id, is_kept in zip(*columns, strict=True):
            directory.remove(self.directory, np.uint64(cell_id), ue_id)
            if is_kept:
                self._leave_cell(cell_id)
        self.histories[indices[freed["has_history"]]] = zeros(History)
        self.hop_tracks[indices[freed["has_hops"]]] = zeros(HopTracks)
        self.measured[indices[freed["has_measured"]]] = zeros(MeasuredSinr)
        self.loops[indices[freed["has_loop"]]] = zeros(UeLoop)
        self.classes[indices[freed["has_loop"]]] = zeros(ClassOffset)
        self.ues[indices] = zeros(UeRow)
        self._free += rows

    def _leave_cell(self, cell_id: int) -> None:
        self.num_kept -= 1
        self.ues_in_cell[cell_id] -= 1
        if not self.ues_in_cell[cell_id]:
            del self.ues_in_cell[cell_id]

    def _new_row(self, cell_id: int, ue_id: int) -> int:
        if not self._free:
            self._grow()
        row, ues = self._free.pop(), self.ues
        ues["cell_id"][row], ues["ue_id"][row] = cell_id, ue_id
        ues["serial"][row] = next(self._serials)
        directory.enter(self.directory, np.uint64(cell_id), ue_id, row)
        return row

    def _grow(self) -> None:
        rows = np.arange(len(self.ues))
        self.histories = _doubled(self.histories, History, rows[self.ues["has_history"]])
        self.hop_tracks = _doubled(self.hop_tracks, HopTracks, rows[self.ues["has_hops"]])
        self.measured = _doubled(self.measured, MeasuredSinr, rows[self.ues["has_measured"]])
        self.loops = _doubled(self.loops, UeLoop, rows[self.ues["has_loop"]])
        self.classes = _doubled(self.classes, ClassOffset, rows[self.ues["has_loop"]])
        self.ues = _doubled(self.ues, UeRow, rows)
        self._free += range(len(self.ues) - 1, len(rows) - 1, -1)
        self.handle = self._new_handle()


def _doubled(array: Records[_R], kind: type[_R], used_rows: Ints) -> Records[_R]:
    larger = zeros(kind, 2 * len(array), *array.shape[1:])
    larger[used_rows] = array[used_rows]
    return larger
