"""Small dense kernels on one Gram matrix HᴴH, one sample at a time."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.kernels.compiler import generic_kernel, helper, inline

# Zero forcing adds this share of the trace of HᴴH to its diagonal, so that it can invert any.
# Layers that cannot be told apart get that much SINR, which stays under −20 dB even at 120 dB.
ZERO_FORCING_LOADING = 2e-15


@inline
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def error_covariance(gram: Complex, n: int, out: Complex) -> None:
    """out = (HᴴH + I)⁻¹, the covariance of the LMMSE error, by Gauss-Jordan elimination.

    Only the first `n` rows and columns of either are used.
    """
    for i in range(n):
        for j in range(n):
            out[i, j] = gram[i, j]
        out[i, i] += 1
    for k in range(n):
        # A pivot is at least 1 but for rounding.
        scale = 1 / max(out[k, k].real, 1.0)
        out[k, k] = 1
        for j in range(n):
            out[k, j] *= scale
        for i in range(n):
            if i != k:
                factor = out[i, k]
                out[i, k] = 0
                for j in range(n):
                    out[i, j] -= factor * out[k, j]


@inline
def cancel_successively(gram: Complex, covariance: Complex, by_norm: bool, order: Ints) -> None:
    """Fills `order` with the layers as they are detected. Consumes `covariance`, the LMMSE error's.

    The next layer is the one left with the best LMMSE SINR, or with `by_norm` the weakest
    column: a QR with the strongest column first is searched from its last row.
    `order` has one entry for each layer, and the other arrays at least as many on each axis.
    """
    n = len(order)
    for i in range(n):
        order[i] = i
    for step in range(n):
        best = step
        least = np.inf
        for position in range(step, n):
            i = order[position]
            key = gram[i, i].real if by_norm else covariance[i, i].real
            if key < least:
                best = position
                least = key
        k = order[best]
        for position in range(best, step, -1):
            order[position] = order[position - 1]
        order[step] = k
        error = max(covariance[k, k].real, 1 / (1 + gram[k, k].real))
        for a in range(step + 1, n):
            factor = covariance[order[a], k] * (1 / error)
            for b in range(step + 1, n):
                covariance[order[a], order[b]] -= factor * covariance[k, order[b]]


@generic_kernel
def detection_order(gram: Complex, by_norm: bool) -> Ints:
    """[samples, layers]: the layers of each Gram matrix, first detected first."""
    samples, n, _ = gram.shape
    order = np.empty((samples, n), np.int64)
    covariance = np.empty((n, n), np.complex128)
    for sample in range(samples):
        error_covariance(gram[sample], n, covariance)
        cancel_successively(gram[sample], covariance, by_norm, order[sample])
    return order


@generic_kernel
def lmmse_sinr(gram: Complex) -> Real:
    """[samples, layers]: the SINR after unbiased LMMSE equalisation."""
    samples, n, _ = gram.shape
    sinr = np.empty((samples, n))
    covariance = np.empty((n, n), np.complex128)
    for sample in range(samples):
        error_covariance(gram[sample], n, covariance)
        for i in range(n):
            sinr[sample, i] = max(1 / covariance[i, i].real - 1, 0.0)
    return sinr


def gram_matrix(h: Complex) -> Complex:
    """HᴴH in double precision, [..., layers, layers]."""
    h = np.asarray(h, np.complex128)
    return np.asarray(h.conj().swapaxes(-1, -2) @ h)
