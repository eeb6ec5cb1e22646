"""The instructions of `simd` in plain NumPy. They run under NUMBA_DISABLE_JIT=1.

Wherever one takes lanes, it also takes a single number, which then stands in every lane.
"""

from typing import Any

import numpy as np

from linkadapt.arrays import Ints, Real

LANES = 16


class Lanes(np.ndarray[Any, Any]):
    """A value, like a number: `a += b` makes a new one, and leaves other names for `a` alone."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]
    __isub__ = np.ndarray.__sub__  # type: ignore[assignment]
    __imul__ = np.ndarray.__mul__  # type: ignore[assignment]
    __itruediv__ = np.ndarray.__truediv__  # type: ignore[assignment]


def full(a: Any) -> Lanes:
    return np.full(LANES, a, np.float32).view(Lanes)


def load(array: Real, index: int) -> Lanes:
    return full(array.reshape(-1)[index : index + LANES])


def store(array: Real, index: int, a: Lanes) -> None:
    array.reshape(-1)[index : index + LANES] = a


def load_field(words: Ints, index: int, shift: int, mask: int) -> Lanes:
    """Some bits of each of LANES words, as numbers."""
    return full(words.reshape(-1)[index : index + LANES] >> shift & mask)


def gather_pairs(array: Real, indices: Lanes) -> tuple[Lanes, Lanes]:
    """Each lane's own element, and the one after it."""
    flat = array.reshape(-1)
    places = indices.astype(int)
    return full(flat[places]), full(flat[places + 1])


def lane_numbers() -> Lanes:
    return full(np.arange(LANES))


def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Lanes:
    return full(np.where(full(a) < full(b), then, otherwise))


def if_equal(a: Any, b: Any, then: Any, otherwise: Any) -> Lanes:
    return full(np.where(full(a) == full(b), then, otherwise))


def minimum(a: Any, b: Any) -> Lanes:
    return if_less(a, b, a, b)


def maximum(a: Any, b: Any) -> Lanes:
    return if_less(b, a, a, b)


def shifted_up(a: Lanes, b: Lanes) -> Lanes:
    """Of two values in a row: the second, with each lane's predecessor."""
    return full([a[-1], *b[:-1]])


def shifted_down(a: Lanes, b: Lanes) -> Lanes:
    """Of two values in a row: the first, with each lane's successor."""
    return full([*a[1:], b[0]])


def total(a: Lanes) -> np.float32:
    return np.float32(np.asarray(a).sum())


def least(a: Lanes) -> np.float32:
    return np.float32(np.asarray(a).min())


def tag(a: Any, number: Any, mask: Any) -> Lanes:
    """`a` with `number` in the mantissa bits of `mask`, so that a minimum knows its row."""
    bits = full(a).view(np.int32) & ~full(mask).astype(np.int32) | full(number).astype(np.int32)
    return full(bits.view(np.float32))


def two_to(whole: Lanes) -> Lanes:
    return full(2.0**whole)


def floor_log2(a: Lanes) -> Lanes:
    return full(np.frexp(full(a))[1] - 1)


absolute = np.abs
rint = np.rint
floor = np.floor
sqrt = np.sqrt
