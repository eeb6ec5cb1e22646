"""Arrays that stay inside numba while Python passes them from one kernel to the next.

Each array that enters a kernel costs about 0.2 µs, and each that leaves one 1 µs. A slot's stages
share some 30. A handle costs as much as a single array, whatever it holds.
"""

from typing import TYPE_CHECKING, Generic, TypeVar

from numba import types
from numba.experimental import structref

_T = TypeVar("_T")


class Handle(structref.StructRefProxy, Generic[_T]):  # type: ignore[misc]
    """Only a kernel can make one, by `Handle(value)`, or read its `value`."""

    __slots__ = ()

    if TYPE_CHECKING:

        def __init__(self, value: _T) -> None: ...
        @property
        def value(self) -> _T: ...


@structref.register
class _HandleType(types.StructRef):  # type: ignore[misc]
    pass


structref.define_proxy(Handle, _HandleType, ["value"])
