"""The decorators that compile a function over arrays with numba."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numba.core.cpu import CPUContext
from numba.core.types import unliteral
from numba.extending import register_jitable

from linkadapt.arrays import CACHE_LINE_BYTES
from linkadapt.kernels.cache import KernelCache
from linkadapt.kernels.helper_code import HelperCompiler

_F = TypeVar("_F", bound=Callable[..., Any])
# Arrays that kernels make then start a cache line. numba's own start only half of one.
CPUContext.get_preferred_array_alignment = lambda *_: CACHE_LINE_BYTES
# No C code calls them, and a wrapper for it would hold a second copy of each.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = _OPTIONS | {"_nrt": False, "pipeline_class": HelperCompiler}


def _cached(function: _F, **options: object) -> _F:
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(dispatcher)  # where `cache=True` would put numba's own
    return cast(_F, dispatcher)


def kernel(function: _F) -> _F:
    """Compiles `function` at its first call, cached on disk, free of the GIL and of zero checks."""
    return _cached(function)


def one_type_kernel(function: _F) -> _F:
    """A `kernel` that is always called with the same types, dimensions and layouts.

    numba takes about 1 µs to work out the type of each NamedTuple in a call, which adds up to a
    fifth of a decision. So only the first call does that. With NUMBA_BOUNDSCHECK=1 every call does,
    and other types are an error.
    """
    dispatcher: Any = _cached(function)
    compiled: Any = None

    @wraps(function)
    def call(*arguments: object) -> object:
        nonlocal compiled
        if compiled is not None:
            return compiled(*arguments)
        result = dispatcher(*arguments)
        # Another kernel that passes it a constant gets a version of its own.
        signature, *others = {tuple(map(unliteral, one)) for one in dispatcher.overloads}
        if others:
            raise TypeError(f"{function.__name__} got two sets of types: {dispatcher.signatures}")
        if not numba.config.BOUNDSCHECK:
            compiled = dispatcher.overloads[signature].entry_point
        return result

    call._numba_type_ = dispatcher._numba_type_  # type: ignore[attr-defined]  # for other kernels
    return cast(_F, call)


def summing_kernel(function: _F) -> _F:
    """A `kernel` whose sums may be taken in any order, so that they vectorise."""
    return _cached(function, fastmath={"reassoc", "contract"})


def inline(function: _F) -> _F:
    """A helper that is compiled into the kernels that call it. To Python it stays as it is.

    It counts no references to its arrays, which would cost more than its arithmetic. So it must not
    allocate, and may return an array, even inside a tuple, only to another such helper.
    """
    return cast(_F, register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def helper(function: _F) -> _F:
    """As `inline`, for a long one that many places call. They share its code, which then compiles
    sooner and stays in the processor's cache."""
    return cast(_F, register_jitable(**_HELPER_OPTIONS)(function))
