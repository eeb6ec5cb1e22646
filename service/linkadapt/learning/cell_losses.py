"""What a cell has learnt of its receiver, from all its UEs.

A cell has a `receiver_table.Table` for each detector and rank class, and a second one of each for
the bias of measured SINRs. Kernels read only their summaries.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from linkadapt.arrays import Record, Records, Records3D, zeros
from linkadapt.kernels.compiler import inline
from linkadapt.learning.receiver_table import CellLoss, Evidence, Table, at_knot, summary

RANK_NAMES = ("1", "2", "3-4", "5+")  # the classes, by the layers of the whole group
MIN_UES = 3  # that must have taught a table before it is used, so that none decides alone


class TableKey(NamedTuple):
    is_measured: bool  # about the SINR that the receiver reports, and not the estimate's
    detector: int  # its place among the cell's
    rank_class: int


_KEY_FIELDS = len(TableKey._fields)


class CellObservation(Record):
    """The fields of a `TableKey`, and then those of an `Evidence`."""

    is_measured: bool
    detector: int
    rank_class: int
    exposure_knot: float
    is_first_crc: bool
    ack: bool
    level_db: float
    std_db: float


class LearntOffset(NamedTuple):
    key: TableKey
    num_ues: int
    offset_db: float  # of a new UE with the usual exposure


@inline
def rank_class_of(layers: int) -> int:
    return layers - 1 if layers <= 2 else 2 if layers <= 4 else 3


class CellLosses(NamedTuple):
    """It never changes: learning makes a new one."""

    tables: Mapping[TableKey, Table]
    summaries: Records3D[CellLoss]  # by `TableKey`
    learnt_at: float

    @classmethod
    def of(cls, tables: Mapping[TableKey, Table], num_detectors: int, now: float) -> "CellLosses":
        """Most errors of the model are common to all, so a table that too few UEs have taught
        follows the cell's others."""
        summaries = zeros(CellLoss, 2, num_detectors, len(RANK_NAMES))
        for is_measured in (False, True):
            alike = {key: table for key, table in tables.items() if key.is_measured == is_measured}
            if sum(table.num_ues for table in alike.values()) >= MIN_UES:
                summaries[int(is_measured), ...] = summary(None, list(alike.values()))
            for key, table in alike.items():
                if table.num_ues >= MIN_UES:
                    others = [other for other in alike.values() if other is not table]
                    summaries[tuple(map(int, key))] = summary(table, others)[0]
        return cls(tables, summaries, now)

    def after(self, observations: Records[CellObservation], now: float) -> "CellLosses":
        tables = dict(self.tables)
        for observation in observations.tolist():
            key = TableKey._make(observation[:_KEY_FIELDS])
            tables[key] = tables.get(key, Table()).taught(Evidence._make(observation[_KEY_FIELDS:]))
        return self.of(tables, self.summaries.shape[1], now)

    def widened(self, num_detectors: int) -> "CellLosses":
        if not self.tables:
            return no_losses(num_detectors)
        return self.of(self.tables, num_detectors, self.learnt_at)

    def in_use(self) -> Iterator[LearntOffset]:
        for key, table in self.tables.items():
            if table.num_ues >= MIN_UES:
                medians_db = self.summaries["median_db"][tuple(map(int, key))]
                yield LearntOffset(key, table.num_ues, at_knot(medians_db, table.usual_knot))


@lru_cache
def no_losses(num_detectors: int) -> CellLosses:
    return CellLosses.of({}, num_detectors, 0.0)
