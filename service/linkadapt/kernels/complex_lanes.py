"""A value of `WIDTH` complex numbers in double precision, with arithmetic on all lanes at once.

As in `simd`, a kernel puts one channel sample in each lane and reads like scalar code. In memory
such a value is a `StoredLanes`, which `get` and `put` read and write.
"""

from typing import Any

import numba

from linkadapt.kernels import complex_lanes_llvm, complex_lanes_numpy
from linkadapt.kernels.complex_lanes_numpy import STORED_LANES as STORED_LANES
from linkadapt.kernels.complex_lanes_numpy import WIDTH as WIDTH
from linkadapt.kernels.complex_lanes_numpy import StoredLanes as StoredLanes

CVec = Any

_instructions: Any = complex_lanes_numpy if numba.config.DISABLE_JIT else complex_lanes_llvm
get = _instructions.get
put = _instructions.put
across = _instructions.across
spread_out = _instructions.spread_out
store_real = _instructions.store_real
full = _instructions.full
real = _instructions.real
imag = _instructions.imag
conj = _instructions.conj
if_less = _instructions.if_less
maximum = _instructions.maximum
reciprocal = _instructions.reciprocal
