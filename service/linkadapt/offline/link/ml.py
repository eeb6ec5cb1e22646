"""The `ml` detector: exact max-log maximum likelihood, for one or two layers.

    LLR = min ‖y − Hs‖² over the s whose bit is 0, less that over the s whose bit is 1.

Given one layer's symbol, the other layer's best one is the nearest point on each axis. So a layer
of M points takes M metrics, whatever the other layer's modulation.
"""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel, inline
from linkadapt.kernels.simd import LANES, Vec, load, store
from linkadapt.nr.qam import half_spacing, level_label, num_levels
from linkadapt.offline.link.demapping import to_lanes

MAX_LAYERS = 2
_CLIP = 80.0
_MAX_LEVELS = 16  # on one axis
_LEAST_POWER = 1e-20  # of a layer, so that a silent one can be divided by


def detect_ml(y: Complex, h: Complex, orders: Ints) -> Real:
    """As `Detect`."""
    if len(orders) == 1:  # it gets a silent partner
        with_partner = np.concatenate([h, np.zeros_like(h)], axis=2)
        return detect_ml(y, with_partner, np.append(orders, 2))[:, : orders[0]]
    matched = h.conj().swapaxes(1, 2).astype(np.complex64) @ y
    gram = np.ascontiguousarray(gram_matrix(h), np.complex128)
    return _max_log_llrs(to_lanes(matched), gram, orders)[..., : y.shape[-1]]


@generic_kernel
def _max_log_llrs(matched: Real, gram: Complex, orders: Ints) -> Real:
    """[samples, bits of both layers, draws], from Hᴴy as `to_lanes` lays it out, and HᴴH."""
    samples, _, _, draws = matched.shape
    llrs = np.empty((samples, orders.sum(), draws), np.float32)
    least = np.empty(2 * _MAX_LEVELS * LANES, np.float32)
    for sample in range(samples):
        for layer in range(2):
            order = orders[layer]
            first_row = sample * llrs.shape[1] + layer * orders[0]
            for draw in range(0, draws, LANES):
                at = sample * 4 * draws + draw
                _find_least_metrics(matched, at, gram[sample], layer, orders, least)
                for bit in range(order):
                    llr = _llr(least, order, bit)
                    store(llrs, (first_row + bit) * draws + draw, simd.clip(llr, -_CLIP, _CLIP))
    return llrs


@inline
def _find_least_metrics(
    matched: Real, at: int, gram: Complex, layer: int, orders: Ints, least: Real
) -> None:
    """Fills `least` [I or Q, levels, LANES] with the least metric that has the layer at each level.

    With z = Hᴴy, G = HᴴH, the layer's symbol a and the other layer's b, the metric is

        ‖y − Hs‖² − ‖y‖² = G_aa |a|² − 2 Re(a* z_a) + G_bb |b|² − 2 Re(b* (z_b − G_ba a)).
    """
    other = 1 - layer
    draws = matched.shape[3]
    own_i = load(matched, at + 2 * layer * draws)
    own_q = load(matched, at + (2 * layer + 1) * draws)
    other_i = load(matched, at + 2 * other * draws)
    other_q = load(matched, at + (2 * other + 1) * draws)
    own_power = gram[layer, layer].real
    other_power = max(gram[other, other].real, _LEAST_POWER)
    other_levels = num_levels(orders[other])
    other_step = half_spacing(orders[other])
    levels = num_levels(orders[layer])
    step = half_spacing(orders[layer])
    least[:] = np.inf
    for level_i in range(levels):
        for level_q in range(levels):
            symbol = complex(levels - 1 - 2 * level_i, levels - 1 - 2 * level_q) * step
            leak = gram[other, layer] * symbol
            energy = symbol.real**2 + symbol.imag**2
            metric = own_power * energy - 2 * (symbol.real * own_i + symbol.imag * own_q)
            metric += _least_on_axis(other_i - leak.real, other_power, other_levels, other_step)
            metric += _least_on_axis(other_q - leak.imag, other_power, other_levels, other_step)
            for place in (level_i * LANES, (_MAX_LEVELS + level_q) * LANES):
                store(least, place, simd.minimum(load(least, place), metric))


@inline
def _least_on_axis(matched: Vec, power: float, levels: int, step: float) -> Vec:
    """The least of power × x² − 2 x × matched, over the odd multiples x of `step`."""
    odd = 2 * simd.floor(matched * (0.5 / (power * step))) + 1
    x = simd.clip(odd, 1.0 - levels, levels - 1.0) * step
    return x * (power * x - 2 * matched)


@inline
def _llr(least: Real, order: int, bit: int) -> Vec:
    """Even bits choose the in-phase level, and odd bits the quadrature one."""
    levels = num_levels(order)
    with_one = simd.full(np.inf)
    with_zero = simd.full(np.inf)
    for level in range(levels):
        metric = load(least, (bit % 2 * _MAX_LEVELS + level) * LANES)
        if level_label(level, levels) & (levels >> (bit // 2 + 1)):
            with_one = simd.minimum(with_one, metric)
        else:
            with_zero = simd.minimum(with_zero, metric)
    return with_zero - with_one
