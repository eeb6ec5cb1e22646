"""The latest transmissions that feedback has reported, in all cells."""

import threading
from collections.abc import Iterator

import numpy as np

from linkadapt.arrays import dtype_of
from linkadapt.cell.memory import lazy_array
from linkadapt.cell.reported import ReportedPusch
from linkadapt.diagnosis.puschs import MAX_PUSCHS, Puschs

_PUSCH = dtype_of(ReportedPusch)
_OPAQUE = np.dtype((np.void, _PUSCH.itemsize))  # NumPy would copy a record field by field.


class RecentPuschs:
    """A ring of MAX_PUSCHS. It serves any number of threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._puschs = lazy_array(_OPAQUE, MAX_PUSCHS)
        self._cell_ids = lazy_array(np.dtype(np.uint64), MAX_PUSCHS)
        self._count = 0  # so far

    def add(self, cell_id: int, puschs: Puschs) -> None:
        if len(puschs) == 0:
            return
        with self._lock:
            places = np.arange(self._count, self._count + len(puschs)) % MAX_PUSCHS
            self._puschs[places] = puschs.view(_OPAQUE)
            self._cell_ids[places] = cell_id
            self._count += len(puschs)

    def by_cell(self, only_cell_id: int | None) -> Iterator[tuple[int, Puschs]]:
        """Each cell's, the oldest first."""
        with self._lock:
            count = self._count
            kept = self._puschs[:count].copy()
            cell_ids = self._cell_ids[:count].copy()
        places = np.arange(count - len(kept), count) % MAX_PUSCHS
        places = places[kept.view(_PUSCH)["num_prbs"][places] > 0]
        cell_ids = cell_ids[places]
        for cell_id in np.unique(cell_ids).tolist():
            if only_cell_id in (None, cell_id):
                yield cell_id, kept[places[cell_ids == cell_id]].view(_PUSCH)
