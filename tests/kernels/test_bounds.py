"""What `make test-bounds` relies on."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from linkadapt.arrays import Singles1D
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import kernel

@kernel
def touch(values: Singles1D, at: int):
    simd.store(values, 0, {})

touch(np.zeros(20, np.float32), 4)
touch({})
"""


@pytest.mark.parametrize(
    ("read", "second", "error"),
    [
        ("simd.load(values, at)", "np.zeros(20, np.float32), 5", "IndexError"),
        (
            "simd.gather_pairs(values, simd.lane_numbers() + (at - 1))[0]",
            "np.zeros(20, np.float32), 5",
            "IndexError",
        ),
        ("simd.load(values, at)", "np.zeros(20), 4", "TypeError: No matching definition"),
    ],
)
def test_simd_access_and_argument_types_are_checked(tmp_path, read, second, error):
    (script := tmp_path / "script.py").write_text(SCRIPT.format(read, second))
    variables = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, script], env=variables, capture_output=True, text=True)
    assert "line 12" in result.stderr
    assert result.stderr.splitlines()[-1].startswith(error)
