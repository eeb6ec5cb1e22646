"""Compiles a helper only as far as LLVM's own code, which each kernel that calls it takes in.

numba would also optimise it and make machine code of it, though nothing can call that. Its own
helpers would go through both again at each level, which is a quarter of all compiling.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class HelperCompiler(Compiler):  # type: ignore[misc]
    """A `pipeline_class` for numba."""

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _WithoutMachineCode(codegen, function.__qualname__)
        return super().compile_extra(function)


class _WithoutMachineCode(JITCodeLibrary):  # type: ignore[misc]
    # numba tells this where the function's Python objects are, for machine code to read.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        """The kernel is optimised as a whole."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0
