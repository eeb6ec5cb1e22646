"""The instructions of `complex_lanes` in plain NumPy. They run under NUMBA_DISABLE_JIT=1.

Wherever one takes lanes, it also takes a real number, which then stands in every lane.
"""

from typing import Annotated, Any

import numpy as np

from linkadapt.arrays import Complex, Real, Record, Records, dtype_of
from linkadapt.kernels.simd_numpy import Lanes

WIDTH = 8


class StoredLanes(Record):
    re: Annotated[Real, (np.float64, (WIDTH,))]
    im: Annotated[Real, (np.float64, (WIDTH,))]


STORED_LANES = dtype_of(StoredLanes)


def full(a: Any) -> Lanes:
    return np.full(WIDTH, a, np.complex128).view(Lanes)


def get(stored: StoredLanes) -> Lanes:
    return full(stored.re + 1j * stored.im)


def put(stored: StoredLanes, a: Any) -> None:
    stored.re[:] = np.real(a)
    stored.im[:] = np.imag(a)


def across(array: Complex) -> Lanes:
    """Its first WIDTH numbers, one in each lane. Spare lanes repeat the last."""
    return full(array[np.minimum(np.arange(WIDTH), len(array) - 1)])


def spread_out(rows: Complex, first: int, stored: Records[StoredLanes]) -> None:
    """`across` for WIDTH columns at once."""
    for column in range(first, first + WIDTH):
        put(stored[column], across(rows[:, column]))


def store_real(array: Real, first: int, a: Lanes) -> None:
    """Its real parts, in single precision."""
    array[first : first + WIDTH] = a.real


def real(a: Lanes) -> Lanes:
    return full(a.real)


def imag(a: Lanes) -> Lanes:
    return full(a.imag)


def conj(a: Lanes) -> Lanes:
    return full(np.conj(a))


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Lanes:
    """This and the next two look only at the real parts of `a` and `b`."""
    return full(np.where(np.real(a) < np.real(b), then, otherwise))


def maximum(a: Any, b: Any) -> Lanes:
    return real(if_less(a, b, b, a))


def reciprocal(a: Lanes) -> Lanes:
    return full(1 / a.real)
