"""The names of array types, and arrays of records, which kernels read by field name."""

import math
import mmap
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Protocol, TypeVar, cast, get_origin, get_type_hints, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_R = TypeVar("_R")
# Below this, a call to the system costs more than it saves. The tracker's tables are above it.
_LARGE_BYTES = 1 << 16
# Also the size of the 16 float32 that a kernel loads at once. A load across two lines costs two.
CACHE_LINE_BYTES = 64


class Record:
    """Describes an element of a structured NumPy array. It is never instantiated.

    A field is annotated with `int`, `float`, `bool`, another record, or `Annotated[type, dtype]`.
    A kernel reads `grants[ue].mcs_index`, and Python reads the column `grants["mcs_index"]`.
    A NamedTuple with such annotations describes a record too, and Python can make one by itself.
    """


class Records(Protocol[_R]):
    """A structured NumPy array, as mypy sees it: it then checks the field names in kernels.

    One that a kernel allocates by itself is `Any` until it is passed on.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: int | np.integer[Any] | tuple[int, ...]) -> _R: ...
    @overload
    def __getitem__(self, index: str) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, index: slice | NDArray[Any] | tuple[Any, ...]) -> "Records[_R]": ...
    def __setitem__(self, index: Any, value: Any) -> None: ...
    def copy(self) -> "Records[_R]": ...
    def reshape(self, *shape: int) -> "Records[_R]": ...
    def tobytes(self) -> bytes: ...
    def tolist(self) -> list[Any]: ...
    def view(self, dtype: Any) -> Any: ...


def dtype_of(kind: type) -> np.dtype[Any]:
    """The structured dtype of a record, or the plain dtype of one of its fields."""
    return _DTYPES[kind]


class _Dtypes(dict[type, np.dtype[Any]]):
    def __missing__(self, kind: type) -> np.dtype[Any]:
        return self.setdefault(kind, _new_dtype(kind))


_DTYPES = _Dtypes()


def _new_dtype(kind: type) -> np.dtype[Any]:
    if get_origin(kind) is Annotated:
        return cast(np.dtype[Any], np.dtype(cast(Any, kind).__metadata__[0]))
    if kind in (int, float, bool):
        return np.dtype(kind)
    fields = {n: dtype_of(own) for n, own in get_type_hints(kind, include_extras=True).items()}
    offsets, end = [], 0
    for field in fields.values():
        offsets.append(end + -end % _alignment(field))
        end = offsets[-1] + field.itemsize
    size = end + -end % max(map(_alignment, fields.values()))
    layout = {"names": [*fields], "formats": [*fields.values()], "offsets": offsets}
    return cast(np.dtype[Any], np.dtype(cast(Any, layout | {"itemsize": size}), align=True))


def _alignment(dtype: np.dtype[Any]) -> int:
    """As in C, but that whole cache lines of float32 start one."""
    if dtype.base.fields is not None:
        return max(_alignment(own) for own, *_ in dtype.base.fields.values())
    is_lines = dtype.base == np.float32 and dtype.itemsize % CACHE_LINE_BYTES == 0
    return CACHE_LINE_BYTES if is_lines else dtype.alignment


def zeros(kind: type[_R], *shape: int) -> Records[_R]:
    """A large array takes memory only for the pages that are used, and gives it back when it goes.
    NumPy's own may fill all of them first, and is slow to zero records."""
    size = math.prod(shape) * (dtype := _DTYPES[kind]).itemsize
    room = bytearray(size) if size < _LARGE_BYTES else mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    return np.ndarray(shape, dtype, room)  # type: ignore[return-value]


def empty(kind: type[_R], *shape: int) -> Records[_R]:
    return np.empty(shape, _DTYPES[kind])  # type: ignore[return-value]


def from_columns(kind: type[_R], count: int, **columns: ArrayLike) -> Records[_R]:
    """`count` records with these fields. The others are 0."""
    array = zeros(kind, count)
    for name, column in columns.items():
        array[name] = column
    return array


def from_tuples(kind: type[_R], rows: Sequence[_R]) -> Records[_R]:
    """From a list of the NamedTuple `kind`."""
    return np.fromiter(rows, _DTYPES[kind], len(rows))  # type: ignore[return-value]


def packer(kind: type) -> Callable[..., bytes]:
    """A function from a record's scalar fields, in order and with nested ones spread, to its bytes.

    With `from_bytes`, that is several times as fast as `from_tuples`.
    """
    layout, size = "=", 0
    for offset, code in _scalars(dtype_of(kind), 0):
        layout += f"{offset - size}x{code}"
        size = struct.calcsize(layout)
    return struct.Struct(f"{layout}{dtype_of(kind).itemsize - size}x").pack


def _scalars(dtype: np.dtype[Any], offset: int) -> Iterator[tuple[int, str]]:
    """Each one's offset, and its code for `struct`."""
    if dtype.subdtype is not None:
        for index in range(dtype.shape[0]):
            yield from _scalars(dtype.base, offset + index * dtype.base.itemsize)
    elif dtype.fields is None:
        yield offset, {"i8": "q", "u8": "Q", "f8": "d", "b1": "?"}[dtype.str[1:]]
    for own, own_offset, *_ in (dtype.fields or {}).values():
        yield from _scalars(own, offset + own_offset)


def from_bytes(kind: type[_R], parts: Sequence[bytes]) -> Records[_R]:
    """Joins arrays that were kept as their `tobytes`. `np.concatenate` is slow on records."""
    return np.frombuffer(bytearray().join(parts), _DTYPES[kind])  # type: ignore[return-value]
