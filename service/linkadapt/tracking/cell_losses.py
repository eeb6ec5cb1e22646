"""What each cell has learnt of its receiver, from all its UEs. The caller holds a lock.

A cell has a `receiver_table.Table` for each detector and rank class, and a second one of each for
the bias of measured SINRs. Kernels read only their summaries.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from linkadapt.arrays import Record, Records, zeros
from linkadapt.kernels.compiler import inline
from linkadapt.tracking.receiver_table import CellLoss, Evidence, Table, at_knot, summary

RANK_NAMES = ("1", "2", "3-4", "5+")  # the classes, by the layers of the whole group
NO_CELL = 0  # the row of every cell that has learnt nothing
MIN_UES = 3  # that must have taught a table before it is used, so that none decides alone


class TableKey(NamedTuple):
    is_measured: bool  # about the SINR that the receiver reports, and not the estimate's
    detector: int  # a column of the UE table
    rank_class: int


_KEY_FIELDS = len(TableKey._fields)


class Lesson(Record):
    """The fields of a `TableKey`, and then those of an `Evidence`."""

    is_measured: bool
    detector: int
    rank_class: int
    exposure_knot: float
    is_first_crc: bool
    ack: bool
    level_db: float
    std_db: float


class Shown(NamedTuple):
    key: TableKey
    num_ues: int
    offset_db: float  # of a new UE with the usual exposure


@inline
def rank_class_of(layers: int) -> int:
    return layers - 1 if layers <= 2 else 2 if layers <= 4 else 3


class CellLosses:
    """They outlast a cell's UEs. Beyond `max_cells`, the one that learnt last longest ago goes."""

    def __init__(self, max_cells: int) -> None:
        self._max_cells = max_cells
        self.rows: dict[int, int] = {}  # by cell id, in the order of their latest lessons
        self.summaries = zeros(CellLoss, 2, 2, 0, len(RANK_NAMES))  # [rows, *`TableKey`]
        self._tables: dict[int, dict[TableKey, Table]] = {}

    def widen(self, num_detectors: int) -> None:
        self.summaries = zeros(CellLoss, len(self.summaries), 2, num_detectors, len(RANK_NAMES))
        for cell_id in self.rows:
            self._summarise(cell_id)

    def teach(self, cell_id: int, lessons: Records[Lesson]) -> None:
        tables = self.tables_of(cell_id)
        for lesson in lessons.tolist():
            key, evidence = (
                TableKey._make(lesson[:_KEY_FIELDS]),
                Evidence._make(lesson[_KEY_FIELDS:]),
            )
            tables[key] = tables.get(key, Table()).taught(evidence)
        self.replace(cell_id, tables)

    def of_cell(self, cell_id: int) -> Records[CellLoss]:
        """Its summaries."""
        return self.summaries[self.row_of(cell_id), ...]

    def row_of(self, cell_id: int) -> int:
        return self.rows.get(cell_id, NO_CELL)

    def tables_of(self, cell_id: int) -> dict[TableKey, Table]:
        return dict(self._tables.get(cell_id, {}))

    def replace(self, cell_id: int, tables: Mapping[TableKey, Table]) -> None:
        if tables or cell_id in self.rows:
            self.rows[cell_id] = self.rows.pop(cell_id, NO_CELL) or self._free_row()
            self._tables[cell_id] = dict(tables)
            self._summarise(cell_id)

    def in_use(self) -> Iterator[Shown]:
        for cell_id, tables in self._tables.items():
            for key, table in tables.items():
                if table.num_ues >= MIN_UES:
                    medians_db = self.summaries["median_db"][self.rows[cell_id], *map(int, key)]
                    yield Shown(key, table.num_ues, at_knot(medians_db, table.usual_knot))

    def _free_row(self) -> int:
        if len(self.rows) >= self._max_cells:
            oldest = next(iter(self.rows))
            del self._tables[oldest]
            return self.rows.pop(oldest)
        if len(self.rows) + 1 == len(self.summaries):
            larger = zeros(CellLoss, 2 * len(self.summaries), *self.summaries.shape[1:])
            larger[: len(self.summaries)] = self.summaries
            self.summaries = larger
        return len(self.rows) + 1

    def _summarise(self, cell_id: int) -> None:
        """Most errors of the model are common to all, so a table that too few UEs have taught
        follows the cell's others."""
        for is_measured in (False, True):
            own = {k: t for k, t in self._tables[cell_id].items() if k.is_measured == is_measured}
            summaries = self.summaries[self.rows[cell_id], int(is_measured), ...]
            is_known = sum(table.num_ues for table in own.values()) >= MIN_UES
            summaries[...] = summary(None, list(own.values())) if is_known else zeros(CellLoss)
            for key, table in own.items():
                if table.num_ues >= MIN_UES:
                    others = [other for other in own.values() if other is not table]
                    summaries[key.detector, key.rank_class] = summary(table, others)[0]
