"""Lets a kernel read many arrays that it is not handed, by their addresses in a record.

Handing over or copying each UE's array would take longer than the work on it. The caller must hold
a reference to every such array until the kernel returns.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _int16_pointer(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.int16)(types.int64), emit


int16_pointer = intrinsic(_int16_pointer)  # of an address. It is indexed like a flat array.
