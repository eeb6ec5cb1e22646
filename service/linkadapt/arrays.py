"""Array type names, and the decorator that compiles a loop over arrays."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bits = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., Any])


_kernels: list[Any] = []


def _cached(function: _F, **options: object) -> _F:
    _kernels.append(numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    return cast(_F, _kernels[-1])


def kernel(function: _F) -> _F:
    """Compiles `function` with numba, cached on disk, free of the GIL and of zero checks."""
    return _cached(function)


def summing_kernel(function: _F) -> _F:
    """A `kernel` whose sums may be taken in any order, so that they vectorise."""
    return _cached(function, fastmath={"reassoc", "contract"})


def compiled_signatures() -> int:
    """How many this process has had to compile, since the cache did not hold them."""
    return sum(sum(one.stats.cache_misses.values()) for one in _kernels)


def inline(function: _F) -> _F:
    """A helper that is compiled into the kernels that call it. It must not allocate.

    Without numba's runtime it counts no references to its arrays, which would cost more than
    its arithmetic.
    """
    return cast(_F, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))
