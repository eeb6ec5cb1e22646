"""Square QAM of unit energy (TS 38.211 clause 5.1), as two amplitude axes.

Even bits choose the in-phase amplitude and odd bits the quadrature one. Levels are numbered from
the most positive down.
"""

import math

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import inline

NAMES = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}


@inline
def num_levels(order: int) -> int:
    return 1 << (order // 2)


@inline
def half_spacing(order: int) -> float:
    """Half the distance between neighbouring amplitudes."""
    return math.sqrt(1.5 / ((1 << order) - 1))


@inline
def level_label(level: int, count: int) -> int:
    """The bits of one of `count` levels, first bit most significant."""
    return level ^ (level >> 1) ^ (count // 2 - 1)


def amplitudes(order: int) -> Real:
    count = num_levels(order)
    return (count - 1 - 2 * np.arange(count)) * half_spacing(order)


def label_bits(order: int) -> Ints:
    """[levels, order / 2]."""
    count = num_levels(order)
    labels = np.array([level_label(level, count) for level in range(count)])
    return np.asarray((labels[:, None] >> np.arange(order // 2 - 1, -1, -1)) & 1)
