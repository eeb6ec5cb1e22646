"""Only an `inline` is copied into each of its callers. More copies cost minutes of compiling."""

import numba
import pytest

from linkadapt.kernels import numba_internals
from linkadapt.kernels.compiler import helper, inline, summing_helper


@pytest.mark.parametrize("sharing", [helper, summing_helper])
def test_a_helper_that_an_inline_calls_is_not_forced_into_it(sharing, monkeypatch):
    is_forced = {}
    add_ir_module = numba_internals._WithoutMachineCode.add_ir_module

    def note_and_add(library, module):
        name = library.name.rpartition(".")[2]
        is_forced[name] = any("alwaysinline" in each.attributes for each in module.functions)
        add_ir_module(library, module)

    monkeypatch.setattr(numba_internals._WithoutMachineCode, "add_ir_module", note_and_add)

    @sharing
    def shared(x):
        return x + 1

    @inline
    def copied(x):
        return 2 * shared(x)

    assert numba.njit(lambda x: copied(x))(1.0) == 4.0
    assert is_forced == {"shared": False, "copied": True}
