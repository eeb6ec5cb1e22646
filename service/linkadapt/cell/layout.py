"""The opaque fields of `CellState`: little-endian numbers with no padding.

A layout lists its fields in the stored order, with the range that each may hold. The ranges are far
outside what learning leaves, and keep its arithmetic finite.
"""

import math
from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    path: str  # dotted, in the record that it stands for
    kind: str
    low: float
    high: float
    shape: tuple[int, ...] = ()


class Layout:
    def __init__(self, *fields: Field) -> None:
        self._fields = fields
        self._stored = np.dtype([(field.path, field.kind, field.shape) for field in fields])
        self._as_doubles = np.dtype([("", "f8", field.shape) for field in fields])
        # Each is rounded as its field is, so that a value at the end of its range stays within it.
        ranges = [np.array([field.low, field.high], field.kind).tolist() for field in fields]
        sizes = [math.prod(field.shape) for field in fields]
        self._lows, self._highs = np.repeat(ranges, sizes, axis=0).T.copy()

    def write(self, records: Any) -> bytes:
        """From an array of one record."""
        stored = np.zeros((), self._stored)
        for field in self._fields:
            stored[field.path] = _at(records, field.path)[0]
        return stored.tobytes()

    def read(self, content: bytes) -> Any:
        """The fields by their paths. Raises a `ValueError` unless learning could have left them."""
        if len(content) != self._stored.itemsize:
            raise ValueError(f"has {len(content)} bytes, not {self._stored.itemsize}")
        stored = np.frombuffer(content, self._stored)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            values = stored.astype(self._as_doubles).view("f8")
            if not ((self._lows <= values) & (values <= self._highs)).all():
                raise ValueError("is damaged: it holds numbers out of range")
        return stored[0]

    def read_into(self, records: Any, content: bytes) -> Any:
        """Fills and returns a blank array of one record."""
        stored = self.read(content)
        for field in self._fields:
            _at(records, field.path)[0] = stored[field.path]
        return records


def _at(records: Any, path: str) -> Any:
    for name in path.split("."):
        records = records[name]
    return records
