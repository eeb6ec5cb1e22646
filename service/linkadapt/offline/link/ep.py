"""The `ep` detector: expectation propagation on the real-valued model.

It follows Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz (IEEE Trans. Commun., 2014).
docs/detectors.md states every choice.
"""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel, inline
from linkadapt.kernels.simd import LANES, Vec, load, store
from linkadapt.nr.qam import half_spacing, num_levels
from linkadapt.offline.link.demapping import demap, to_lanes

ITERATIONS = 10
DAMPING = 0.9  # the weight of the old site parameters
# A posterior's variance is at least this share of its cavity's. Without a floor one confident
# wrong decision outweighs any damping.
VARIANCE_FLOOR = 0.03
MAX_LLR = 20.0


def detect_ep(y: Complex, h: Complex, orders: Ints) -> Real:
    gram = 2 * gram_matrix(h)  # each real noise component has variance 1/2
    real_gram = np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0.0, -1.0], [1.0, 0.0]])
    matched = to_lanes(2 * h.conj().swapaxes(1, 2).astype(np.complex64) @ y)
    shift, precision = _cavities(real_gram.astype(np.float32), matched, orders)
    return demap(shift, precision, orders)[..., : y.shape[-1]].clip(-MAX_LLR, MAX_LLR)


@inline
def _solve(gram: Real, sites: Real, lower: Real, column: Real, mean: Real, variance: Real) -> None:
    """With A = gram + diag(sites): variance = diag(A⁻¹), and mean = A⁻¹ mean."""
    n = len(gram)
    for i in range(n):  # Cholesky, keeping the inverse of each diagonal entry
        for j in range(i + 1):
            total = simd.full(gram[i, j])
            for k in range(j):
                total -= load(lower, (i * n + k) * LANES) * load(lower, (j * n + k) * LANES)
            if j < i:
                store(lower, (i * n + j) * LANES, total * load(lower, (j * n + j) * LANES))
            else:
                pivot = simd.maximum(total, 0) + load(sites, i * LANES)
                store(lower, (i * n + i) * LANES, 1 / simd.sqrt(pivot))
        total = load(mean, i * LANES)
        for k in range(i):
            total -= load(lower, (i * n + k) * LANES) * load(mean, k * LANES)
        store(mean, i * LANES, total * load(lower, (i * n + i) * LANES))
    for j in range(n):  # column j of the factor's inverse
        squares, dot = simd.full(0.0), simd.full(0.0)
        for i in range(j, n):
            total = simd.full(1.0 if i == j else 0.0)
            for k in range(j, i):
                total -= load(lower, (i * n + k) * LANES) * load(column, k * LANES)
            total *= load(lower, (i * n + i) * LANES)
            store(column, i * LANES, total)
            squares += total * total
            dot += total * load(mean, i * LANES)
        store(variance, j * LANES, squares)
        store(mean, j * LANES, dot)


@inline
def _moments(shift: Vec, precision: Vec, order: int) -> tuple[Vec, Vec]:
    """The mean and variance of an amplitude under the weights exp(shift x − precision x² / 2)."""
    count, step = num_levels(order), half_spacing(order)
    level = simd.clip(simd.floor((count - shift / (precision * step)) * 0.5), 0, count - 1)
    nearest = (count - 1 - 2 * level) * step
    slope = shift - precision * nearest
    total, first, second = simd.full(0.0), simd.full(0.0), simd.full(0.0)
    for index in range(count):
        offset = (count - 1 - 2 * index) * step - nearest
        weight = simd.exp(simd.maximum(offset * (slope - 0.5 * precision * offset), -40))
        total += weight
        first += weight * offset
        second += weight * offset * offset
    first /= total
    return nearest + first, second / total - first * first


@generic_kernel
def _cavities(gram: Real, matched: Real, orders: Ints) -> tuple[Real, Real]:
    """The last iteration's cavity distributions, in the form that `demap` takes."""
    samples, n, draws = len(gram), gram.shape[1], matched.shape[-1]
    shifts, precisions = np.empty_like(matched), np.empty_like(matched)
    lower, work = np.empty(n * n * LANES, np.float32), np.empty((5, n * LANES), np.float32)
    site_precision, site_shift, column, mean, variance = work[0], work[1], work[2], work[3], work[4]
    for sample in range(samples):
        for draw in range(0, draws, LANES):
            start = sample * n * draws + draw
            site_precision[:], site_shift[:] = 2, 0
            for iteration in range(ITERATIONS):
                for i in range(n):
                    given = load(matched, start + i * draws)
                    store(mean, i * LANES, given + load(site_shift, i * LANES))
                _solve(gram[sample], site_precision, lower, column, mean, variance)
                for i in range(n):
                    at = i * LANES
                    old_precision, old_shift = load(site_precision, at), load(site_shift, at)
                    total = 1 / load(variance, at)
                    precision = simd.maximum(total - old_precision, 1e-6)
                    shift = load(mean, at) * total - old_shift
                    if iteration == ITERATIONS - 1:
                        store(shifts, start + i * draws, 0.5 * shift)
                        store(precisions, start + i * draws, 0.5 * precision)
                        continue
                    centre, spread = _moments(shift, precision, orders[i // 2])
                    total = simd.minimum(
                        1 / simd.maximum(spread, 1e-12), precision / VARIANCE_FLOOR
                    )
                    # A site whose precision would turn negative stays as it is.
                    step = simd.if_less(precision, total, 1 - DAMPING, 0)
                    store(
                        site_precision,
                        at,
                        old_precision + step * (total - precision - old_precision),
                    )
                    store(site_shift, at, old_shift + step * (centre * total - shift - old_shift))
    return shifts, precisions
