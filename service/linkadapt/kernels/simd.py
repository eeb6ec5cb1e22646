"""A value of `LANES` float32 numbers for numba kernels, with arithmetic on all lanes at once.

A kernel puts one codeword, received vector or channel in each lane and reads like scalar code. LLVM
lowers the type to whatever vector instructions the processor has, so speed does not hang on
its loop vectoriser. Arrays must be C-contiguous, and indices count their flat elements.
"""

from typing import Any

import numba

from linkadapt.kernels import simd_llvm, simd_numpy
from linkadapt.kernels.compiler import inline

LANES = simd_numpy.LANES
Vec = Any

_instructions: Any = simd_numpy if numba.config.DISABLE_JIT else simd_llvm
load = _instructions.load
store = _instructions.store
load_field = _instructions.load_field
gather_pairs = _instructions.gather_pairs
lane_numbers = _instructions.lane_numbers
full = _instructions.full
absolute = _instructions.absolute
rint = _instructions.rint
floor = _instructions.floor
sqrt = _instructions.sqrt
minimum = _instructions.minimum
maximum = _instructions.maximum
shifted_up = _instructions.shifted_up
shifted_down = _instructions.shifted_down
if_less = _instructions.if_less
if_equal = _instructions.if_equal
total = _instructions.total
least = _instructions.least
tag = _instructions.tag
two_to = _instructions.two_to
floor_log2 = _instructions.floor_log2

_LN2 = 0.6931471805599453


@inline
def clip(a: Vec, low: Vec, high: Vec) -> Vec:
    """NaN becomes `low`."""
    return minimum(maximum(a, low), high)


@inline
def greatest(a: Vec) -> float:
    return -float(least(0 - a))


@inline
def exp(a: Vec) -> Vec:
    """e^a to about 3e-6, saturating at e^±80."""
    a = clip(a, -80.0, 80.0)
    whole = floor(a * (1 / _LN2) + 0.5)
    r = a - whole * _LN2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return series * two_to(whole)


@inline
def rough_exp2(a: Vec) -> Vec:
    """2^a to about 1e-4, for a within ±126."""
    whole = rint(a)
    r = a - whole
    return (1 + r * (0.693283 + r * (0.242211 + r * 0.0550089))) * two_to(whole)


@inline
def log(a: Vec) -> Vec:
    """ln a, for positive normal numbers."""
    whole = floor_log2(a * 1.41421356)
    mantissa = a * two_to(0 - whole)
    r = (mantissa - 1) / (mantissa + 1)
    square = r * r
    return whole * _LN2 + r * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
