"""Reading a waterfall, which is kept at the error rates Q(z) for z in PROBITS."""

import math

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import Vec
from linkadapt.model.curves.table_format import PROBITS


@inline
def upper_tail(z: float) -> float:
    """Q(z), of the normal law."""
    return 0.5 * math.erfc(z / math.sqrt(2))


@inline
def upper_tails(z: Vec) -> Vec:
    """Q(z) in each lane, to 0.3% of the smaller tail (Börjesson and Sundberg, 1979)."""
    size = simd.minimum(simd.absolute(z), 12.0)
    mills = (0.661 * size + 0.339 * simd.sqrt(size * size + 5.51)) * math.sqrt(2 * math.pi)
    tail = simd.exp(-0.5 * size * size) / mills
    return simd.if_less(z, 0, 1 - tail, tail)


@inline
def probits_at(waterfall: Real, bmdr: float, losses: Vec) -> Vec:
    """The z at `bmdr` less each lane's loss. It reads the waterfall as `along` does."""
    z = simd.full(0.0)
    for node in range(len(PROBITS) - 1):
        above = (bmdr - waterfall[node]) - losses
        slope = (PROBITS[node + 1] - PROBITS[node]) / (waterfall[node + 1] - waterfall[node])
        on_segment = PROBITS[node] + above * slope
        z = on_segment if node == 0 else simd.if_less(0, above, on_segment, z)
    return z


@inline
def segment_of(xs: Real, x: float) -> tuple[int, float]:
    """The node at which the segment for `x` starts, and how far `x` lies along it. The first and
    the last segment go on straight past the ends."""
    i = 0
    while i < len(xs) - 2 and xs[i + 1] < x:
        i += 1
    return i, (x - xs[i]) / (xs[i + 1] - xs[i])


@inline
def along(xs: Real, ys: Real, x: float) -> float:
    """Piecewise linear."""
    i, share = segment_of(xs, x)
    return float(ys[i] + share * (ys[i + 1] - ys[i]))
