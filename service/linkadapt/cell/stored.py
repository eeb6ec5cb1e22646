"""The opaque fields of version 2 of `CellState`: little-endian numbers with no padding.

Each layout lists its record's fields in the stored order, with the range that each may hold. The
ranges are far outside what learning leaves, and keep its arithmetic finite.
"""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from linkadapt.arrays import Records, zeros
from linkadapt.checks import MAX_SLOT, MAX_UINT32
from linkadapt.learning import measured_sinr, receiver_table, series
from linkadapt.learning.cell_losses import RANK_NAMES
from linkadapt.learning.measured_sinr import MeasuredSinr
from linkadapt.learning.receiver_table import KNOTS, Table
from linkadapt.learning.ue_offsets import (
    MAX_CLASS_DB,
    MAX_CREDIT,
    MAX_DEBT,
    MAX_SLOPE,
    PROBE_GAP_GRANTS,
    ClassOffset,
    UeLoop,
)

_R = TypeVar("_R")
_FAR_DB = 1e4


class _Field(NamedTuple):
    path: str
    kind: str
    low: float
    high: float


class Layout(Generic[_R]):
    """For arrays of `count` records. Fields that it leaves out are 0 when read."""

    def __init__(self, record: type[_R], count: int, *fields: _Field) -> None:
        self._record = record
        self._count = count
        self._fields = fields
        blank = zeros(record, count)
        self._stored = np.dtype(
            [(field.path, field.kind, _at(blank, field.path).shape) for field in fields]
        )
        shapes = [self._stored[field.path].shape for field in fields]
        self._as_doubles = np.dtype([("", "f8", shape) for shape in shapes])
        # Each is rounded as its field is, so that a value at the end of its range stays within it.
        ranges = [np.array([field.low, field.high], field.kind).tolist() for field in fields]
        self._lows, self._highs = np.repeat(ranges, list(map(math.prod, shapes)), axis=0).T.copy()

    def to_bytes(self, records: Records[_R]) -> bytes:
        stored = np.zeros((), self._stored)
        for field in self._fields:
            stored[field.path] = _at(records, field.path)
        return stored.tobytes()

    def from_bytes(self, content: bytes) -> Records[_R]:
        """Raises a `ValueError` unless learning could have left it."""
        _check_size(content, self._stored.itemsize)
        stored = np.frombuffer(content, self._stored)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            _check_range(stored.astype(self._as_doubles).view("f8"), self._lows, self._highs)
        records = zeros(self._record, self._count)
        for field in self._fields:
            _at(records, field.path)[...] = stored[field.path][0]
        return records


def _at(records: Any, path: str) -> Any:
    for name in path.split("."):
        records = records[name]
    return records


def _check_size(content: bytes, size: int) -> None:
    if len(content) != size:
        raise ValueError(f"has {len(content)} bytes, not {size}")


def _check_range(values: Any, low: Any, high: Any) -> None:
    with np.errstate(invalid="ignore"):  # a signalling NaN
        if not ((low <= values) & (values <= high)).all():
            raise ValueError("is damaged: it holds numbers out of range")


def _series(name: str) -> tuple[_Field, ...]:
    return (
        _Field(f"{name}.num_seen", "<u2", 0, series.MEAN_OVER),
        _Field(f"{name}.num_scored", "<u2", 0, series.SCORE_OVER),
        _Field(f"{name}.mean_db", "<f8", -_FAR_DB, _FAR_DB),
        _Field(f"{name}.next_error_db", "<f8", 0, _FAR_DB),
        _Field(f"{name}.slots", "<i8", 0, 2 * MAX_SLOT),
        _Field(f"{name}.values_db", "<f4", -_FAR_DB, _FAR_DB),
        _Field(f"{name}.scaled_error", "<f4", 0, 1e9),
        _Field(f"{name}.log_std", "<f4", -7, 1),
    )


OUTER_LOOP = Layout(
    UeLoop,
    1,
    _Field("loop.belief.heard", "<f4", 1e-30, 2),
    _Field("loop.belief.lost", "<f4", 0, 2),
    _Field("loop.belief.outage", "<f4", 0, 2),
    _Field("loop.anchor_db", "<f8", -_FAR_DB, _FAR_DB),
    _Field("loop.mean_db", "<f8", -30, 30),
    _Field("loop.std_db", "<f8", 0, 30),
    _Field("loop.ceiling_share", "<f8", 0, 2),
    _Field("loop.lost_share", "<f8", 0, 0.999),
    _Field("loop.num_crcs", "<u4", 0, MAX_UINT32),
    _Field("loop.is_measured", "u1", 0, 1),
    _Field("latest.rank_class", "u1", 0, len(RANK_NAMES) - 1),
    _Field("latest.exposure_knot", "<f8", 0, KNOTS - 1),
    _Field("has_settled", "u1", 0, 1),
    _Field("slope", "<f8", -MAX_SLOPE, MAX_SLOPE),
    _Field("slope_variance", "<f8", 0, 1),
    _Field("credit", "<f8", -MAX_DEBT, MAX_CREDIT),
    _Field("probe_wait", "u1", 0, PROBE_GAP_GRANTS),
)
RANK_OFFSETS = Layout(
    ClassOffset,
    len(RANK_NAMES),
    _Field("offset_db", "<f4", -MAX_CLASS_DB, MAX_CLASS_DB),
    _Field("usage", "<f4", 0, 1),
)
MEASURED_SINR = Layout(
    MeasuredSinr,
    1,
    *_series("sinr"),
    *_series("residual"),
    _Field("num_layers", "u1", 0, 16),
    _Field("lead_slots", "<u2", 0, 2**15),
    _Field("num_scored", "<u2", 0, measured_sinr.DROPS_OVER),
    _Field("difference_squared", "<f8", 0, 4 * _FAR_DB**2),
    _Field("difference_times_error", "<f8", -4 * _FAR_DB**2, 4 * _FAR_DB**2),
    _Field("extra_scale", "<f8", -0.95, 10),
    _Field("drop_share", "<f8", 0, 1),
    _Field("drop_db", "<f8", 0, _FAR_DB),
)


def table_to_bytes(table: Table) -> bytes:
    """The usual knot, and then the log-likelihoods."""
    return np.append(table.usual_knot, table.log_likelihood).astype("<f4").tobytes()


def table_from_bytes(content: bytes, num_ues: int) -> Table:
    _check_size(content, 4 * (1 + int(np.prod(receiver_table.SHAPE))))
    values = np.frombuffer(content, "<f4")
    _check_range(values[:1], 0, KNOTS - 1)
    _check_range(values[1:], receiver_table.LEAST_LOG_LIKELIHOOD, 0)
    return Table(
        values[1:].astype(np.float32).reshape(receiver_table.SHAPE), num_ues, float(values[0])
    )
