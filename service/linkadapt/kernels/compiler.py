"""The decorators that compile a function over arrays with numba.

With NUMBA_DISABLE_JIT=1 each leaves its function to Python, where a debugger can follow it.
"""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from linkadapt.arrays import Layout, Records, dtype_of
from linkadapt.kernels import numba_internals
from linkadapt.kernels.cache import KernelFiles

_F = TypeVar("_F", bound=Callable[..., Any])
# No C code calls them, and a wrapper for it would hold a second copy of each.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class Kernel:
    """A function of the request path, with the one signature that its annotations give."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}:{function.__name__}"
        self._function = function
        self._files = KernelFiles(function)
        self.run: Callable[..., Any] = self._load_and_run

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        hints = get_type_hints(self._function, include_extras=True)
        return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")

    @property
    def is_loaded(self) -> bool:
        return self.run != self._load_and_run

    def is_on_disk(self) -> bool:
        return self._files.read(numba_internals.variant_of(self.signature)) is not None

    def load(self) -> None:
        """From the disk, or else it is compiled and kept there."""
        if numba.config.DISABLE_JIT:
            self.run = np.errstate(all="ignore")(self._function)
            return
        dispatcher = _dispatcher(self._function, self._files)
        dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        self._dispatcher = dispatcher  # which owns the machine code
        if numba.config.BOUNDSCHECK:
            self.run = dispatcher
        else:
            self.run = numba_internals.without_type_check(dispatcher, self.signature)

    def _load_and_run(self, *arguments: object) -> object:
        self.load()
        return self.run(*arguments)


KERNELS: dict[str, Kernel] = {}  # by name, all that have been imported


def kernel(function: _F) -> _F:
    """A leaf loop of the request path. Python calls it, and it calls only helpers.

    It is compiled for its annotations, cached on disk, and runs free of the GIL. The arguments'
    types are checked only with NUMBA_BOUNDSCHECK=1, so no array of a user's may reach it as it is.

    numba frees an array after its last mention, even while one of its records is still in use. So
    take a record of an array that the kernel has allocated only inside a loop, or in a helper.
    """
    compiled = Kernel(function)
    KERNELS[compiled.name] = compiled

    @wraps(function)
    def call(*arguments: object) -> object:
        return compiled.run(*arguments)

    return cast(_F, call)


def generic_kernel(function: _F) -> _F:
    """For the offline jobs: it is compiled at a call, for whatever types that has."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(_F, _dispatcher(function, KernelFiles(function)))


def inline(function: _F) -> _F:
    """A helper that is compiled into the kernels that call it. To Python it stays as it is.

    It counts no references to its arrays, which would cost more than its arithmetic. So it must not
    allocate, and may return an array, even inside a tuple, only to another such helper.
    """
    return _helper(function, forceinline=True)


def helper(function: _F) -> _F:
    """As `inline`, for a long one that many places call. They share its code, which then compiles
    sooner and stays in the processor's cache."""
    return _helper(function, forceinline=False)


def summing_helper(function: _F) -> _F:
    """A `helper` whose sums may be taken in any order, so that they vectorise."""
    return _helper(function, forceinline=False, fastmath={"reassoc", "contract"})


def _helper(function: _F, *, forceinline: bool, **options: object) -> _F:
    # Left unsaid, `forceinline` is inherited from the caller. A whole tree of helpers is then
    # copied for each call, and a kernel takes LLVM minutes.
    options = {**_OPTIONS, **numba_internals.HELPER_OPTIONS, "forceinline": forceinline, **options}
    return cast(_F, register_jitable(**options)(function))


def _dispatcher(function: Callable[..., Any], files: KernelFiles) -> Any:
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    numba_internals.cache_in(dispatcher, files)
    return dispatcher


def _numba_type(hint: Any) -> Any:
    """Of a number, of bytes, of an array that `arrays` names, or of a tuple of those."""
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hint is bytes:
        return numba.typeof(b"")
    if get_origin(hint) is Records:
        hint = Annotated[hint, Layout(None, 1)]
    if get_origin(hint) is Annotated:
        array, layout = get_args(hint)
        dtype = np.dtype(layout.dtype) if layout.dtype else dtype_of(get_args(array)[0])
        return types.Array(numba.from_dtype(dtype), layout.ndim, "C")
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(item) for item in get_args(hint)])
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
