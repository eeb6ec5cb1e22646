"""Small dense kernels on one Gram matrix HᴴH, shared by the detectors and the features."""

import math

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.kernels.compiler import inline, kernel, summing_kernel


@inline
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def error_covariance(gram: Complex, out: Complex) -> None:
    """out = (HᴴH + I)⁻¹, the covariance of the LMMSE error, by Gauss-Jordan elimination."""
    n = len(gram)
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
def cancel_successively(
    gram: Complex, covariance: Complex, by_norm: bool, order: Ints, error: Real
) -> None:
    """Fills `order` with the layers as they are detected, and `error` with each one's mean squared
    error once those before it are cancelled. Consumes `covariance`, the LMMSE error's.

    The next layer is the one left with the best LMMSE SINR, or with `by_norm` the weakest
    column: a QR with the strongest column first is searched from its last row.
    """
    n = len(gram)
    for i in range(n):
        order[i] = i
    for step in range(n):
        best, least = step, np.inf
        for place in range(step, n):
            i = order[place]
            key = gram[i, i].real if by_norm else covariance[i, i].real
            if key < least:
                best, least = place, key
        k = order[best]
        for place in range(best, step, -1):
            order[place] = order[place - 1]
        order[step] = k
        error[k] = max(covariance[k, k].real, 1 / (1 + gram[k, k].real))
        for a in range(step + 1, n):
            factor = covariance[order[a], k] * (1 / error[k])
            for b in range(step + 1, n):
                covariance[order[a], order[b]] -= factor * covariance[k, order[b]]


@kernel
def detection_order(gram: Complex, by_norm: bool) -> Ints:
    """[samples, layers]: the layers of each Gram matrix, first detected first."""
    samples, n, _ = gram.shape
    order = np.empty((samples, n), np.int64)
    covariance, error = np.empty((n, n), np.complex128), np.empty(n)
    for sample in range(samples):
        error_covariance(gram[sample], covariance)
        cancel_successively(gram[sample], covariance, by_norm, order[sample], error)
    return order


@kernel
def lmmse_sinr(gram: Complex) -> Real:
    """[samples, layers]: the SINR after unbiased LMMSE equalisation."""
    samples, n, _ = gram.shape
    sinr = np.empty((samples, n))
    covariance = np.empty((n, n), np.complex128)
    for sample in range(samples):
        error_covariance(gram[sample], covariance)
        for i in range(n):
            sinr[sample, i] = max(1 / covariance[i, i].real - 1, 0.0)
    return sinr


@summing_kernel
def white_grams(h: Complex, noise_power: Real, max_snr: float) -> tuple[Complex, bool]:
    """HᴴH over each group's noise power, for `h` [groups, samples, antennas, layers], and whether
    all is finite. Noise is added where a layer would be above `max_snr`."""
    groups, samples, antennas, n = h.shape
    gram = np.empty((groups, samples, n, n), np.complex128)
    # Each column as real numbers, and the same turned by a quarter.
    plain, turned, total = np.empty((n, 2 * antennas)), np.empty((n, 2 * antennas)), 0.0
    for group in range(groups):
        strongest = 0.0
        for sample in range(samples):
            for i in range(n):
                for antenna in range(antennas):
                    value = h[group, sample, antenna, i]
                    plain[i, antenna], plain[i, antennas + antenna] = value.real, value.imag
                    turned[i, antenna], turned[i, antennas + antenna] = -value.imag, value.real
                for j in range(i + 1):
                    re = im = 0.0
                    for k in range(2 * antennas):
                        re, im = re + plain[i, k] * plain[j, k], im + turned[i, k] * plain[j, k]
                    gram[group, sample, i, j] = complex(re, im)
                    gram[group, sample, j, i] = complex(re, -im)
                gram[group, sample, i, i] = re
                strongest, total = max(strongest, re), total + re
        scale = 1 / max(noise_power[group], strongest / max_snr + 1e-300)
        parts = gram[group].reshape(-1).view(np.float64)
        for k in range(len(parts)):
            parts[k] *= scale
    return gram, math.isfinite(total)


def gram_matrix(h: Complex) -> Complex:
    """HᴴH in double precision, [..., layers, layers]."""
    h = np.asarray(h, np.complex128)
    return np.asarray(h.conj().swapaxes(-1, -2) @ h)
