"""Where a new UE's outer loop starts: what its cell has learnt of the receiver from other UEs.

A cell has a `receiver_table.Table` for each detector and rank class, and a second one of each for
the bias of measured SINRs. Kernels read only their summaries.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from linkadapt.arrays import Record, Records, Records3D, zeros
from linkadapt.kernels.compiler import inline
from linkadapt.learning.outer_loop import Prior
from linkadapt.learning.pusch import Block, Pusch
from linkadapt.learning.receiver_table import CellLoss, Evidence, Table, at_knot, summary
from linkadapt.model.tuning import LoopTuning

RANK_NAMES = ("1", "2", "3-4", "5+")  # the classes, by the layers of the whole group
MIN_UES = 3  # that must have taught a table before it is used, so that none decides alone
_UNEXPECTED_IN_KNOWN_CELL = 0.15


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


@inline
def is_known(summaries: Records[CellLoss], is_measured: bool, detector: int, pusch: Pusch) -> bool:
    return bool(summaries[int(is_measured), detector, rank_class_of(pusch.group_layers)].std_db[0])


@inline
def prior_of(
    summaries: Records[CellLoss], is_measured: bool, detector: int, pusch: Pusch, tuning: LoopTuning
) -> Prior:
    if is_known(summaries, is_measured, detector, pusch):
        loss = summaries[int(is_measured), detector, rank_class_of(pusch.group_layers)]
        knot = 0.0 if is_measured else pusch.exposure_knot
        std_db = at_knot(loss.std_db, knot)
        return Prior(at_knot(loss.median_db, knot), std_db, _UNEXPECTED_IN_KNOWN_CELL)
    if is_measured:
        return Prior(0.0, tuning.measured_std_db, tuning.measured_unexpected)
    return Prior(0.0, tuning.estimate_std_db, tuning.estimate_unexpected)


@inline
def observe(
    block: Block, is_measured: bool, level_db: float, std_db: float, out: CellObservation
) -> None:
    """Fills `out` with a UE's offset."""
    out.is_measured = is_measured
    out.detector = block.detector
    out.rank_class = rank_class_of(block.pusch.group_layers)
    out.exposure_knot = 0.0 if is_measured else block.pusch.exposure_knot
    out.is_first_crc = False
    out.ack = False
    out.level_db = level_db
    out.std_db = std_db


class CellPriors(NamedTuple):
    """It never changes: learning makes a new one."""

    tables: Mapping[TableKey, Table]
    summaries: Records3D[CellLoss]  # by `TableKey`
    learnt_at: float

    @classmethod
    def of(cls, tables: Mapping[TableKey, Table], num_detectors: int, now: float) -> "CellPriors":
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

    def after(self, observations: Records[CellObservation], now: float) -> "CellPriors":
        tables = dict(self.tables)
        for observation in observations.tolist():
            key = TableKey._make(observation[:_KEY_FIELDS])
            tables[key] = tables.get(key, Table()).taught(Evidence._make(observation[_KEY_FIELDS:]))
        return self.of(tables, self.summaries.shape[1], now)

    def widened(self, num_detectors: int) -> "CellPriors":
        if not self.tables:
            return no_priors(num_detectors)
        return self.of(self.tables, num_detectors, self.learnt_at)

    def in_use(self) -> Iterator[LearntOffset]:
        for key, table in self.tables.items():
            if table.num_ues >= MIN_UES:
                medians_db = self.summaries["median_db"][tuple(map(int, key))]
                yield LearntOffset(key, table.num_ues, at_knot(medians_db, table.usual_knot))


@lru_cache
def no_priors(num_detectors: int) -> CellPriors:
    return CellPriors.of({}, num_detectors, 0.0)
