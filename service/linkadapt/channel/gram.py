"""From channels H to their Gram matrices HᴴH at unit noise, in double precision."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Complex, ComplexSingles4D, Doubles1D
from linkadapt.channel import blocks
from linkadapt.channel.blocks import Block
from linkadapt.channel.estimate import MAX_SNR
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.kernels.complex_lanes import (
    STORED_LANES,
    WIDTH,
    across,
    conj,
    full,
    get,
    put,
    spread_out,
)

_LEAST_NOISE = 1e-300  # so that its inverse is finite


def whitened_grams(h: Complex, noise_powers: ArrayLike) -> Complex:
    """[groups, samples, layers, layers], from `many_in_white_noise`."""
    powers = np.full(len(h), noise_powers, np.float64)
    return _equal_grams(np.require(h, np.complex64, ["C", "W"]), powers)


@kernel
def _equal_grams(h: ComplexSingles4D, noise_powers: Doubles1D) -> Complex:
    groups, samples, antennas, layers = h.shape
    gram = np.empty((groups, samples, layers, layers), np.complex128)
    values: Any = np.empty(antennas * layers, STORED_LANES)
    block: Any = np.empty((layers, layers), STORED_LANES)
    for group in range(groups):
        find_gram(h[group], noise_powers[group], values, block, gram[group])
    return gram


@helper
def find_gram(h: Complex, noise_power: float, values: Block, block: Block, gram: Complex) -> None:
    """Fills the first rows and columns of `gram` from one group's [samples, antennas, layers]. The
    noise is raised until no layer is above MAX_SNR.

    `values` is room for [antennas × layers], and `block` for [layers, layers].
    """
    samples, antennas, layers = h.shape
    rows = h.reshape(samples, antennas * layers)
    for first in range(0, samples, WIDTH):
        _load_samples(rows[first:], values)
        _multiply_out(values, antennas, block)
        blocks.store(block, layers, gram[first:])
    strongest = 0.0
    for sample in range(samples):
        for layer in range(layers):
            strongest = max(strongest, gram[sample, layer, layer].real)
    scale = 1 / max(noise_power, strongest / MAX_SNR + _LEAST_NOISE)
    if scale != 1:
        parts = gram.reshape(-1).view(np.float64)
        for at in range(len(parts)):
            parts[at] *= scale


@inline
def _load_samples(rows: Complex, values: Block) -> None:
    """From the first WIDTH of [samples, values]. Spare lanes repeat the last sample."""
    whole = len(values) - len(values) % WIDTH
    for first in range(0, whole, WIDTH):
        spread_out(rows, first, values)
    for at in range(whole, len(values)):
        put(values[at], across(rows[:, at]))


@inline
def _multiply_out(values: Block, antennas: int, gram: Block) -> None:
    """`values` is [antennas × layers]."""
    n = len(gram)
    for i in range(n):
        for j in range(i + 1):
            total = full(0.0)
            at = 0
            for _ in range(antennas):
                total += conj(get(values[np.uint64(at + i)])) * get(values[np.uint64(at + j)])
                at += n
            blocks.put_both(gram, i, j, total)
