"""Whitened groups of one shape, with the LMMSE quantities that every detector starts from."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Flags, Real
from linkadapt.channel.linalg import error_covariance, lmmse_sinr
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import kernel
from linkadapt.kernels.simd import LANES

# A layer's two levels: its LMMSE SINR, and its SNR with no interference.
LINEAR, ALONE = 0, 1
# About as many layers of samples as keep a search within the processor's cache.
_ROWS_AT_ONCE = 1 << 11


class Batch(NamedTuple):
    """The first axis of each array holds the samples of one group after another."""

    gram: Complex  # HᴴH, [..., layers, layers]
    covariance: Complex  # (HᴴH + I)⁻¹
    levels_db: Real  # [..., layers, 2]
    samples: int  # of each group

    @classmethod
    def of(cls, gram: Complex) -> "Batch":
        """From [groups, samples, layers, layers]."""
        _, samples, layers, _ = gram.shape
        flat = gram.reshape(-1, layers, layers)
        return cls(flat, *_equalise(flat), samples)

    @staticmethod
    def spans(gram: Complex) -> list[slice]:
        """Many groups, cut into batches."""
        step = max(1, _ROWS_AT_ONCE // (gram.shape[1] * gram.shape[2]))
        return [slice(at, at + step) for at in range(0, len(gram), step)]


def despread(gram: Complex, precoded: Flags) -> Complex:
    """Separate channels with each layer's LMMSE SINR, after de-spreading if it is `precoded`.

    The inverse DFT gives every symbol the mean of the subcarriers' errors.
    """
    layers = gram.shape[-1]
    sinr = lmmse_sinr(gram.reshape(-1, layers, layers)).reshape(gram.shape[:-1])
    spread = 1 / np.mean(1 / (1 + sinr), axis=-2, keepdims=True) - 1
    return np.asarray(np.where(precoded, spread, sinr)[..., None] * np.eye(layers), np.complex128)


@kernel
def _equalise(gram: Complex) -> tuple[Complex, Real]:
    samples, n, _ = gram.shape
    covariance, size = np.empty((samples, n, n), np.complex128), samples * n * 2
    padded = np.ones(size + LANES, np.float32)
    levels = padded[:size].reshape(samples, n, 2)
    for sample in range(samples):
        error_covariance(gram[sample], covariance[sample])
        for i in range(n):
            levels[sample, i, LINEAR] = 1 / covariance[sample, i, i].real - 1
            levels[sample, i, ALONE] = gram[sample, i, i].real
    for at in range(0, size, LANES):
        ratio = simd.clip(simd.load(padded, at), 1e-4, 1e30)
        simd.store(padded, at, 10 / math.log(10) * simd.log(ratio))
    return covariance, levels
