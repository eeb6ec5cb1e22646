"""All cells by their ids. A cell is made at its first use, and goes when nothing is left in it."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from linkadapt.cell.cell import Cell
from linkadapt.cell.in_flight import MAX_GRANTS
from linkadapt.cell.quota import DecisionIds, Quota, StateLimits, Usage
from linkadapt.errors import LimitError
from linkadapt.learning.cell_prior import LearntOffset

_TIDY_EVERY = 4096  # grants
# Of 12 kB each. A cell of two detectors learns at most so many.
_TABLES_PER_CELL = 16
_LEAST_TABLES = 4096


class Cells:
    """Serves any number of threads. Its own lock is held only to find a cell."""

    def __init__(
        self,
        limits: StateLimits,
        clock: Callable[[], float] = time.monotonic,
        decision_ids: DecisionIds | None = None,
    ) -> None:
        self.limits = limits
        self._quota = Quota(limits, decision_ids)
        self._clock = clock
        self._lock = threading.Lock()
        self._cells: dict[int, Cell] = {}
        self._learnt_at: dict[
            int, float
        ] = {}  # of the cells that have priors, the longest ago first
        self._next_tidy = _TIDY_EVERY

    @contextmanager
    def open(self, cell_id: int) -> Iterator[Cell]:
        self._tidy_if_due()
        with self._lock:
            if (cell := self._cells.get(cell_id)) is None:
                cell = self._cells[cell_id] = Cell(self._quota, self._clock)
            cell.num_users += 1
        try:
            yield cell
        finally:
            with self._lock:
                cell.num_users -= 1
                if cell.priors.tables and cell.priors.learnt_at != self._learnt_at.get(cell_id):
                    self._note_learning(cell_id, cell)
                self._drop_if_empty(cell_id, cell)

    def usage(self) -> Usage:
        self._tidy_if_due()
        return self._quota.usage

    def ues_by_cell(self) -> dict[int, int]:
        """How many have state, in each cell that has any."""
        counts = {cell_id: len(cell.ues.rows) for cell_id, cell in list(self._cells.items())}
        return {cell_id: count for cell_id, count in counts.items() if count}

    def learnt_offsets(self) -> list[tuple[str, LearntOffset]]:
        """Of each table that a cell has in use, with its detector's name."""
        return [
            (cell.detectors[offset.key.detector], offset)
            for cell in list(self._cells.values())
            for offset in cell.priors.in_use()
        ]

    def check_room_for_tables(self, count: int) -> None:
        """For so many more of what cells have learnt of their receivers."""
        most = max(_TABLES_PER_CELL * self.limits.max_cells, _LEAST_TABLES)
        held = sum(len(cell.priors.tables) for cell in list(self._cells.values()))
        if count > 0 and held + count > most:
            raise LimitError("receivers", f"all cells together would have more than {most}")

    def _note_learning(self, cell_id: int, cell: Cell) -> None:
        """What a cell has learnt outlasts its UEs. Beyond `max_cells`, the cell that learnt last
        longest ago forgets it."""
        self._learnt_at.pop(cell_id, None)
        self._learnt_at[cell_id] = cell.priors.learnt_at
        if len(self._learnt_at) <= self.limits.max_cells:
            return
        for oldest_id in self._learnt_at:
            oldest = self._cells[oldest_id]
            if oldest.num_users == 0 and oldest.lock.acquire(blocking=False):
                oldest.forget()
                oldest.lock.release()
                del self._learnt_at[oldest_id]
                self._drop_if_empty(oldest_id, oldest)
                return

    def _drop_if_empty(self, cell_id: int, cell: Cell) -> None:
        if cell.num_users == 0 and cell.is_empty and self._cells.get(cell_id) is cell:
            del self._cells[cell_id]
            self._learnt_at.pop(cell_id, None)

    def _tidy_if_due(self) -> None:
        """So that a cell which nobody uses gives its room back too."""
        quota = self._quota
        now = self._clock()
        if now <= quota.first_expiry and quota.num_grants < self._next_tidy:
            return
        self._next_tidy = quota.num_grants + _TIDY_EVERY
        quota.first_expiry = first_expiry = math.inf
        oldest_number = quota.num_grants - MAX_GRANTS
        for cell_id, cell in list(self._cells.items()):
            if now > cell.ues.first_expiry or cell.in_flight.oldest_number < oldest_number:
                cell.tidy()
                with self._lock:
                    self._drop_if_empty(cell_id, cell)
            first_expiry = min(first_expiry, cell.ues.first_expiry)
        quota.expect_expiry(first_expiry)
