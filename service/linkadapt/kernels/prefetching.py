"""Asks for memory before it is needed.

Between two slots of a UE, its state leaves the processor's nearer caches. Read as needed, its lines
come back a few at a time. Asked for together, they come back side by side.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from linkadapt.arrays import CACHE_LINE_BYTES
from linkadapt.kernels.compiler import inline

_TO_READ, _INTO_LEVEL_2, _AS_DATA = (ir.IntType(32)(value) for value in (0, 2, 1))


@inline
def prefetch(array: Any, first: int, end: int) -> None:
    """These entries of a C-contiguous array."""
    address = int(np.int64(array.ctypes.data)) + first * array.itemsize
    prefetch_bytes(address, (end - first) * array.itemsize)


@inline
def prefetch_bytes(address: int, count: int) -> None:
    for at in range(0, count, CACHE_LINE_BYTES):
        _prefetch_line(address + at)


def _define(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        arguments = pointer, _TO_READ, _INTO_LEVEL_2, _AS_DATA
        kind = ir.FunctionType(ir.VoidType(), [one.type for one in arguments])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments
        )

    return types.void(types.int64), emit


_prefetch_line = intrinsic(_define)
