"""The decorators that compile a function over arrays with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from linkadapt.kernels.cache import KernelCache

_F = TypeVar("_F", bound=Callable[..., Any])
KERNELS: list[Any] = []  # numba's dispatcher for each kernel that has been imported


def _cached(function: _F, **options: object) -> _F:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = KernelCache(function)  # where `cache=True` would put numba's own
    KERNELS.append(dispatcher)
    return cast(_F, dispatcher)


def kernel(function: _F) -> _F:
    """Compiles `function` at its first call, cached on disk, free of the GIL and of zero checks."""
    return _cached(function)


def summing_kernel(function: _F) -> _F:
    """A `kernel` whose sums may be taken in any order, so that they vectorise."""
    return _cached(function, fastmath={"reassoc", "contract"})


def inline(function: _F) -> _F:
    """A helper that is compiled into the kernels that call it. To Python it stays as it is.

    It must not allocate: without numba's runtime it counts no references to its arrays, which
    would cost more than its arithmetic.
    """
    return cast(_F, register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function))
