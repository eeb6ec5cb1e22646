"""Two estimates of what detecting layers together gains, one sample in each SIMD lane.

Layers are numbered as they are detected. A complex matrix is [n, 2n, LANES], with each real part
before its imaginary part. `m` is [(order, half the point spacing, levels), n, LANES].
"""

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import Vec
from linkadapt.model.curves.awgn import AWGN_ERROR
from linkadapt.model.features.common import awgn, decibels, get, put

# A squared distance, in noise powers, beyond which an error no longer counts.
FAR = 10.0
_FIRST_STEPS = ((1.0, 0.0), (1.0, 1.0), (2.0, 0.0), (2.0, 1.0), (2.0, -1.0))


@inline
def cavity_sinr(covariance: Real, work: Real, k: int) -> Vec:
    """Layer k's SINR without its own prior, whose precision is in work[0]."""
    return simd.clip(1 / get(covariance, k, 2 * k) - get(work, 0, k), 0, 1e15)


@inline
def soft_cancel(covariance: Real, m: Real, tables: Real, work: Real) -> None:
    """One sweep of state evolution: each layer's prior narrows by what its constellation tells."""
    n = len(covariance)
    for k in range(n):
        sinr = cavity_sinr(covariance, work, k)
        error = simd.maximum(
            awgn(tables, AWGN_ERROR, get(m, 0, k), decibels(sinr)), 1e-2 / (1 + sinr)
        )
        change = simd.maximum(1 / error - sinr, 1) - get(work, 0, k)
        put(work, 0, k, get(work, 0, k) + change)
        kept = 1 / (1 + change * get(covariance, k, 2 * k))
        for a in range(n):
            put(work, 1, a, get(covariance, a, 2 * k))
            put(work, 2, a, get(covariance, a, 2 * k + 1))
        for a in range(n):
            re, im = change * kept * get(work, 1, a), change * kept * get(work, 2, a)
            for b in range(n):
                if k in (a, b):  # the same update, in a form that rounds less
                    new_re, new_im = (
                        kept * get(covariance, a, 2 * b),
                        kept * get(covariance, a, 2 * b + 1),
                    )
                else:
                    b_re, b_im = get(work, 1, b), get(work, 2, b)
                    new_re = get(covariance, a, 2 * b) - (re * b_re + im * b_im)
                    new_im = get(covariance, a, 2 * b + 1) - (im * b_re - re * b_im)
                put(covariance, a, 2 * b, new_re)
                put(covariance, a, 2 * b + 1, new_im)


@inline
def nearest_steps(wanted: Vec, m: Real, k: int) -> Vec:
    """How many steps along one axis of layer k's constellation come nearest `wanted`."""
    top = get(m, 2, k) - 1
    return simd.clip(simd.rint(wanted / get(m, 1, k)), 0 - top, top)


@inline
def near_errors(pull: Real, gain: Vec, m: Real, work: Real, out: Real) -> None:
    """A union bound over the symbol errors that the channel hides best.

    Each error starts at one depth of the tree with a small step, and the later layers take the
    step that hides it most (Babai rounding). pull[k, later] is how far a surprise in layer k moves
    a later layer, and pull[k, k] its precision. For each layer, out[0] sums the likelihood of the
    errors that touch it, out[1] the same weighted by its step, out[2] the same at twice the noise,
    and out[3] is the least squared distance.
    """
    n, per_gain = len(pull), 1 / gain
    for i in range(n):
        for row in range(4):
            put(out, row, i, FAR if row == 3 else 0.0)
    for start in range(n):
        for first_re, first_im in _FIRST_STEPS:
            distance, valid = simd.full(0.0), simd.full(1.0)
            for k in range(start, n):
                put(work, 1, k, 0.0)
                put(work, 2, k, 0.0)
            for k in range(start, n):
                re = simd.full(first_re) if k == start else nearest_steps(get(work, 1, k), m, k)
                im = simd.full(first_im) if k == start else nearest_steps(get(work, 2, k), m, k)
                step, per_level = get(m, 1, k), 1 / get(m, 2, k)
                off_re, off_im = re * step - get(work, 1, k), im * step - get(work, 2, k)
                surprise = (off_re * off_re + off_im * off_im) * get(pull, k, 2 * k)
                distance += (surprise - (re * re + im * im) * step * step) * per_gain
                re, im = simd.absolute(re), simd.absolute(im)
                # The share of symbols from which this step stays in the constellation.
                valid *= simd.maximum(1 - re * per_level, 0) * simd.maximum(1 - im * per_level, 0)
                valid = simd.if_less(FAR, distance, 0, simd.if_less(valid, 1e-6, 0, valid))
                put(work, 0, k, re + im)
                for later in range(k + 1, n):
                    pull_re, pull_im = get(pull, k, 2 * later), get(pull, k, 2 * later + 1)
                    put(work, 1, later, get(work, 1, later) + pull_re * off_re - pull_im * off_im)
                    put(work, 2, later, get(work, 2, later) + pull_re * off_im + pull_im * off_re)
            distance = simd.clip(distance, 0, FAR)
            likelihood = simd.exp(-0.5 * distance)
            for k in range(start, n):
                touched = simd.if_less(0.5, get(work, 0, k), valid * likelihood, 0)
                put(out, 0, k, get(out, 0, k) + touched * likelihood)
                put(out, 1, k, get(out, 1, k) + touched * likelihood * get(work, 0, k))
                put(out, 2, k, get(out, 2, k) + touched)
                put(
                    out, 3, k, simd.minimum(get(out, 3, k), simd.if_less(0, touched, distance, FAR))
                )
