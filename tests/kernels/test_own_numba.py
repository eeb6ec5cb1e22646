"""A user's own numba code is compiled as if linkadapt were not there."""

import subprocess
import sys

SCRIPT = """
import inspect, sys
import numba, numba.np.arrayobj, numba.core.registry
import numpy as np

def numbas_own():
    modules = [one for name, one in list(sys.modules.items()) if name.split(".")[0] == "numba"]
    classes = [one for module in modules for one in vars(module).values() if inspect.isclass(one)]
    return {
        (id(owner), name): value
        for owner in (*modules, *classes)
        for name, value in vars(owner).items()
        if inspect.isfunction(value) or (owner is numba.config and name.isupper())
    }

def compiled():
    function = numba.njit(lambda values: values[1:].sum() / len(values))
    signature = (numba.float64[::1],)
    function.compile(signature)
    return function.inspect_llvm(signature).count("\\n"), function(np.arange(4.0))

code, parts = compiled(), numbas_own()
from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
LinkAdapter().select_mcs(ChannelEstimate(np.ones((1, 2, 1)), 1.0), Allocation(1), [Ue(0)])
now = numbas_own()
print([name for (owner, name), value in parts.items() if now[owner, name] is not value])
print(compiled() == code)
"""


def test_no_function_or_setting_of_numba_is_replaced(adapter):
    shown = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert shown.splitlines() == ["[]", "True"]
