"""Lets a kernel call another's machine code, where numba would compile a copy into the caller.

Each copy takes as long to optimise as the original did, and room in the processor's cache. So a
caller gets only a jump to a symbol, whose name is the same in every process.
"""

from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding as llvm
from llvmlite import ir


class Callee(NamedTuple):
    kernel: str  # with its module
    signature: Any  # numba's types of its arguments


_BY_SYMBOL: dict[str, Callee] = {}


def publish(compiled: Any, symbol: str, callee: Callee) -> None:
    """From now on, callers of this `CompileResult` jump to `symbol`."""
    library, _BY_SYMBOL[symbol] = compiled.library, callee
    llvm.add_symbol(symbol, library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    library._shared_module = None  # its parsed LLVM code, which takes more memory than all else
    library._get_module_for_linking = cache(lambda: _jump(compiled, symbol))


def callees_of(compiled: Any) -> list[Callee]:
    """Of a kernel that was just compiled. They must be published before it is loaded again."""
    names = [function.name for function in compiled.library._final_module.functions]
    return [_BY_SYMBOL[name] for name in names if name in _BY_SYMBOL]


def _jump(compiled: Any, symbol: str) -> Any:
    """An LLVM module that defines the kernel as a call of `symbol`."""
    context, description = compiled.target_context, compiled.fndesc
    module = context.create_module(symbol)
    kind = context.call_conv.get_function_type(description.restype, description.argtypes)
    target, jump = (ir.Function(module, kind, one) for one in (symbol, description.llvm_func_name))
    jump.linkage = "linkonce_odr"
    jump.attributes.add("alwaysinline")
    builder = ir.IRBuilder(jump.append_basic_block())
    builder.ret(builder.call(target, jump.args))
    return llvm.parse_assembly(str(module))
