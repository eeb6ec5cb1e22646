"""All that leans on parts of numba which a minor version may change.

Each piece is handed to our own functions one by one. Nothing here changes numba for other code.
"""

import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import cgutils, serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import cpu_target

from linkadapt.kernels.cache import KernelFiles


class _FileCache(NullCache):  # type: ignore[misc]
    """Keeps a dispatcher's machine code in our files. The methods are those that numba calls."""

    def __init__(self, files: KernelFiles) -> None:
        self._files = files

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None, after which numba compiles it."""
        if (content := self._files.read(variant_of(signature))) is None:
            self._files.announce_compiling()
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # which are addresses in this process
            self._files.write(variant_of(signature), serialize.dumps(compiled._reduce()))


def cache_in(dispatcher: Any, files: KernelFiles) -> None:
    dispatcher._cache = _FileCache(files)  # where `cache=True` would put numba's own


def variant_of(signature: Any) -> str:
    """All that a kernel's machine code depends on, beside its source and numba's version."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    return repr((signature, bool(numba.config.BOUNDSCHECK), int(numba.config.OPT), processor))


def without_type_check(dispatcher: Any, signature: Any) -> Callable[..., Any]:
    """The compiled function itself. The dispatcher would work out the arguments' types at each
    call, which takes four times as long as passing them."""
    return dispatcher.overloads[signature].entry_point  # type: ignore[no-any-return]


class HelperCompiler(Compiler):  # type: ignore[misc]
    """A `pipeline_class` that compiles a helper only as far as LLVM's own code, which each kernel
    that calls it takes in. numba would also optimise it and make machine code of it, though nothing
    can call that. That is a quarter of all compiling."""

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _WithoutMachineCode(codegen, function.__qualname__)
        return super().compile_extra(function)


class _WithoutMachineCode(JITCodeLibrary):  # type: ignore[misc]
    # numba tells this where the function's Python objects are, for machine code to read.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        """The kernel is optimised as a whole."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Likewise."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


# Without `_nrt`, a helper counts no references to its arrays.
HELPER_OPTIONS = {"_nrt": False, "pipeline_class": HelperCompiler}
OPERATOR_OPTIONS = {"forceinline": True, **HELPER_OPTIONS}


def check_index(context: Any, builder: Any, array: Any, index: Any) -> None:
    """For an intrinsic. With NUMBA_BOUNDSCHECK=1 it checks a flat index, as numba does its own."""
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, array.nitems)


item_pointer = cgutils.get_item_pointer
declare_function = cgutils.get_or_insert_function
intp = cgutils.intp_t
