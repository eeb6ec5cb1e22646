"""Reading a waterfall, which is kept at the error rates Q(z) for z in PROBITS."""

import math

from linkadapt.arrays import Real
from linkadapt.kernels.compiler import inline


@inline
def upper_tail(z: float) -> float:
    """Q(z), of the normal law."""
    return 0.5 * math.erfc(z / math.sqrt(2))


@inline
def along(xs: Real, ys: Real, x: float) -> float:
    """Piecewise linear, going on straight past both ends."""
    i = 1
    while i < len(xs) - 1 and xs[i] < x:
        i += 1
    return float(ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1]))
