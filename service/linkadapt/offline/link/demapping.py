"""QAM mapping and exact soft demapping. An LLR is log p(1)/p(0)."""

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.kernels.simd import LANES, load, store
from linkadapt.nr import qam
from linkadapt.nr.qam import half_spacing, level_label, num_levels


def constellation(order: int) -> Complex:
    """Every point, indexed by its bits with the first one most significant."""
    bits = (np.arange(1 << order)[:, None] >> np.arange(order - 1, -1, -1)) & 1
    weights = 1 << np.arange(order // 2 - 1, -1, -1)
    by_label = qam.amplitudes(order)[np.argsort(qam.label_bits(order) @ weights)]
    points = by_label[bits[:, 0::2] @ weights] + 1j * by_label[bits[:, 1::2] @ weights]
    return np.asarray(points, np.complex64)


def modulate(bits: Bits, axis: int = -1) -> Complex:
    """Maps the bits along `axis`, whose length is the modulation order, to one symbol."""
    planes = np.moveaxis(bits, axis, 0)
    index = planes[0]
    for plane in planes[1:]:
        index = (index + index) | plane
    return np.asarray(constellation(len(planes))[index])


def to_lanes(values: Complex) -> Real:
    """[samples, layers, draws] as float32 [samples, layers, I or Q, draws padded to LANES]."""
    draws = values.shape[-1]
    planes = np.zeros((*values.shape[:2], 2, -(-draws // LANES) * LANES), np.float32)
    planes[:, :, 0, :draws], planes[:, :, 1, :draws] = values.real, values.imag
    return planes


def demap_equalised(matched: Complex, precision: Real, orders: Ints) -> Real:
    """`demap` for `matched` [samples, layers, draws], with one `precision` [samples, layers]."""
    in_lanes = to_lanes(matched)
    precisions = np.empty_like(in_lanes)
    precisions[:] = precision[..., None, None]
    return demap(in_lanes, precisions, orders)[..., : matched.shape[-1]]


@generic_kernel
def demap(matched: Real, precision: Real, orders: Ints) -> Real:
    """LLRs [samples, bits of all layers, draws] of unbiased estimates x̂ with Gaussian errors.

    `precision` is one over the complex error variance, and `matched` is x̂ × precision, both laid
    out by `to_lanes`. That form stays finite for a layer with no signal. LLRs saturate near ±80.
    """
    samples, layers, _, draws = matched.shape
    llrs = np.empty((samples, orders.sum(), draws), np.float32)
    scores = np.empty(16 * LANES, np.float32)
    for sample in range(samples):
        first_bit = sample * llrs.shape[1]
        for layer in range(layers):
            order = orders[layer]
            count, step = num_levels(order), half_spacing(order)
            for axis in range(2):
                for draw in range(0, draws, LANES):
                    at = ((sample * layers + layer) * 2 + axis) * draws + draw
                    twice, weight = 2 * load(matched, at), load(precision, at)
                    best = simd.full(-np.inf)
                    for level in range(count):
                        x = (count - 1 - 2 * level) * step
                        score = x * (twice - x * weight)
                        store(scores, level * LANES, score)
                        best = simd.maximum(best, score)
                    for level in range(count):
                        store(scores, level * LANES, simd.exp(load(scores, level * LANES) - best))
                    for bit in range(order // 2):
                        ones, zeros = simd.full(0.0), simd.full(0.0)
                        for level in range(count):
                            if level_label(level, count) & (count >> (bit + 1)):
                                ones += load(scores, level * LANES)
                            else:
                                zeros += load(scores, level * LANES)
                        row = first_bit + 2 * bit + axis
                        store(llrs, row * draws + draw, simd.log(ones / zeros))
            first_bit += order
    return llrs
