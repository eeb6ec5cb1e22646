"""Large arrays of state, which take memory only where they are used and give it back at once."""

import math
import mmap
from typing import Any, TypeVar

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of

_R = TypeVar("_R")
_LARGE_BYTES = 1 << 16  # Below this, a call to the system costs more than it saves.
_BYTES_AT_ONCE = 1 << 18


def lazy_zeros(kind: type[_R], *shape: int) -> Records[_R]:
    return lazy_array(dtype_of(kind), *shape)  # type: ignore[arg-type,no-any-return]


def lazy_array(dtype: np.dtype[Any], *shape: int) -> Any:
    """Of zeros. NumPy's own may come from the heap, where they are filled first and stay when they
    go."""
    size = math.prod(shape) * dtype.itemsize
    room = bytearray(size) if size < _LARGE_BYTES else mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    return np.ndarray(shape, dtype, room)


def copy_rows(source: Any, rows: Ints, target: Any, places: Ints) -> None:
    """target[places] = source[rows], a few at a time: so it needs no third array of that size, and
    other threads run meanwhile. The target's last axis may be longer."""
    if len(rows) == 0:
        return
    if source.dtype.fields:  # NumPy copies records field by field.
        source, target = (array.reshape(len(array), 1).view(np.uint8) for array in (source, target))
    step = max(_BYTES_AT_ONCE // source[0].nbytes, 1)
    for first in range(0, len(rows), step):
        part = slice(first, first + step)
        target[places[part], ..., : source.shape[-1]] = source[rows[part]]
