"""The names of array types, and arrays of records, which kernels read by field name."""

import struct
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import starmap
from operator import attrgetter
from typing import (
    Annotated,
    Any,
    NamedTuple,
    Protocol,
    TypeVar,
    cast,
    get_origin,
    get_type_hints,
    overload,
)

import numpy as np
from numpy.typing import ArrayLike, NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]


class Layout(NamedTuple):
    """Of a C-contiguous array. A kernel is compiled for the layouts that its annotations name."""

    dtype: type | None  # None for records, whose class tells it
    ndim: int


Doubles1D = Annotated[Real, Layout(np.float64, 1)]
Doubles2D = Annotated[Real, Layout(np.float64, 2)]
Doubles3D = Annotated[Real, Layout(np.float64, 3)]
Doubles4D = Annotated[Real, Layout(np.float64, 4)]
Singles1D = Annotated[Real, Layout(np.float32, 1)]
Singles2D = Annotated[Real, Layout(np.float32, 2)]
Singles3D = Annotated[Real, Layout(np.float32, 3)]
Ints1D = Annotated[Ints, Layout(np.int64, 1)]
Ints2D = Annotated[Ints, Layout(np.int64, 2)]
Ints3D = Annotated[Ints, Layout(np.int64, 3)]
Shorts1D = Annotated[Ints, Layout(np.int16, 1)]
Flags1D = Annotated[Flags, Layout(np.bool_, 1)]
Flags2D = Annotated[Flags, Layout(np.bool_, 2)]
ComplexDoubles3D = Annotated[Complex, Layout(np.complex128, 3)]
ComplexSingles1D = Annotated[Complex, Layout(np.complex64, 1)]
ComplexSingles3D = Annotated[Complex, Layout(np.complex64, 3)]
ComplexSingles4D = Annotated[Complex, Layout(np.complex64, 4)]

_R = TypeVar("_R")


class Record:
    """Describes an element of a structured NumPy array.

    A field is annotated with `int`, `float`, `bool`, another record, or `Annotated[type, dtype]`.
    A kernel reads `grants[ue].mcs_index`, and Python reads the column `grants["mcs_index"]`.
    Python may also fill instances one by one, and make an array of them with `from_rows`.
    """


class Records(Protocol[_R]):
    """A structured NumPy array, as mypy sees it: it then checks the field names in kernels.

    It has one axis in a kernel's signature. One that a kernel allocates is `Any` until passed on.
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


Records2D = Annotated[Records[_R], Layout(None, 2)]
Records3D = Annotated[Records[_R], Layout(None, 3)]


class _Element(np.void):  # type: ignore[misc]
    """Gives Python the fields of an array's element as attributes, as numba gives a kernel."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in np.void.__getattribute__(self, "dtype").fields
        return self[name] if is_field else np.void.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def structured(fields: Iterable[tuple[str, Any]]) -> np.dtype[Any]:
    """From each field's name and dtype, laid out as in C."""
    names, formats = zip(*fields, strict=True)
    offsets = []
    end = 0
    for dtype in formats:
        offsets.append(end + -end % _alignment(dtype))
        end = offsets[-1] + dtype.itemsize
    size = end + -end % max(map(_alignment, formats))
    layout: Any = {"names": names, "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype((_Element, np.dtype(layout, align=True)))


def _alignment(dtype: np.dtype[Any]) -> int:
    """NumPy forgets that of a record once it has `_Element`s."""
    if dtype.base.fields is None:
        return dtype.alignment
    return max(_alignment(field) for field, *_ in dtype.base.fields.values())


@cache
def dtype_of(kind: type) -> np.dtype[Any]:
    """The structured dtype of a `Record` or a NamedTuple, or the plain one of a field."""
    if get_origin(kind) is Annotated:
        return cast(np.dtype[Any], np.dtype(cast(Any, kind).__metadata__[0]))
    if kind in (int, float, bool):
        return np.dtype(kind)
    hints = get_type_hints(kind, include_extras=True)
    return structured((name, dtype_of(hint)) for name, hint in hints.items())


def zeros(kind: type[_R], *shape: int) -> Records[_R]:
    return np.zeros(shape, dtype_of(kind))  # type: ignore[return-value,arg-type]


def from_columns(kind: type[_R], count: int, **columns: ArrayLike) -> Records[_R]:
    """`count` records with these fields. The others take the class's defaults, or else 0."""
    array = zeros(kind, count)
    for name in dtype_of(kind).names or ():  # type: ignore[arg-type]
        if isinstance(default := getattr(kind, name, None), (int, float)):
            array[name] = default
    for name, column in columns.items():
        array[name] = column
    return array


def from_rows(kind: type[_R], rows: Sequence[_R]) -> Records[_R]:
    """From instances of the record, several times as fast as NumPy's own way. A field that is not a
    single number is left at 0."""
    return from_bytes(kind, [packed_rows(kind, rows)])


def packed_rows(kind: type[_R], rows: Sequence[_R]) -> bytes:
    """The same, as bytes."""
    pack, values_of = _packing(kind)  # type: ignore[arg-type]
    return b"".join(starmap(pack, map(values_of, rows)))


def as_row(kind: type[_R], values: Sequence[Any]) -> _R:
    """An instance of the record, from an element's `item()`."""
    row = kind()
    vars(row).update(zip(kind.__annotations__, values, strict=True))
    return row


def from_bytes(kind: type[_R], parts: Iterable[bytes]) -> Records[_R]:
    """Joins arrays that were kept as their `tobytes`. `np.concatenate` is slow on records."""
    return np.frombuffer(bytearray().join(parts), dtype_of(kind))  # type: ignore


@cache
def _packing(kind: type) -> tuple[Any, Any]:
    """The functions from a record's values to its bytes, and from an instance to its values."""
    dtype = dtype_of(kind)
    codes = {"i8": "q", "u8": "Q", "f8": "d", "b1": "?"}
    layout = "="
    names = []
    for name, (field, offset, *_) in (dtype.fields or {}).items():
        if field.kind != "V":
            layout += f"{offset - struct.calcsize(layout)}x{codes[field.str[1:]]}"
            names.append(name)
    layout += f"{dtype.itemsize - struct.calcsize(layout)}x"
    return struct.Struct(layout).pack, attrgetter(*names)
