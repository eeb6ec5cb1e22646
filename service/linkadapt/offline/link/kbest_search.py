"""The breadth-first tree search of K-best, one received vector in each SIMD lane.

With a real diagonal in R, a layer's metric is a sum over its two axes. So the K best of the
K × 2^m children are found exactly by two merges of sorted lists: first the K best (path, in-phase
level) pairs, each counted with its best quadrature level, then their quadrature levels.
"""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel, inline
from linkadapt.kernels.simd import LANES, Vec, load, load_field, store
from linkadapt.nr.qam import half_spacing, num_levels

MAX_LAYERS = 8  # a path is two words, with four bits for each layer's level
MAX_PATHS = 256
_FAR = 1e30
# Above the largest squared amplitude, so that metrics stay positive and sort as their tags need.
_LIFT = 1.5
_ROW = 17


def _levels_by_distance() -> Ints:
    """[order / 2 - 1, half-level bin, rank]: the levels by their distance from a point in the
    bin, and then 16 for none."""
    table = np.full((4, 32, _ROW), 16, np.uint32)
    for row in range(4):
        count = 2 << row
        for half in range(2 * count):
            table[row, half, :count] = np.argsort(abs(np.arange(count) - (half - 0.5) / 2))
    return table.ravel()


_NEAREST = _levels_by_distance()


@inline
def _cost(centre: Vec, level: Vec, gain: float, prior: float, order: int) -> Vec:
    x = (num_levels(order) - 1 - 2 * level) * half_spacing(order)
    error = centre - gain * x
    return error * error + prior * (_LIFT - x * x)


@inline
def _half_level(centre: Vec, gain: float, prior: float, order: int) -> Vec:
    """The bin of `_NEAREST` that holds the least cost."""
    scale = gain / max(gain * gain - prior, 1e-12) / half_spacing(order)
    count = num_levels(order)
    return simd.clip(simd.floor(count - centre * scale), 0, 2 * count - 1)


@inline
def _least_cost(centre: Vec, gain: float, prior: float, order: int) -> Vec:
    level = simd.floor(_half_level(centre, gain, prior, order) * 0.5)
    return _cost(centre, level, gain, prior, order)


@generic_kernel
def _merge(
    work: Real, picks: Ints, parents: int, keep: int, gain: float, prior: float, order: int
) -> int:
    """Extends `parents` paths along one axis, and returns how many children it kept.

    In: work[0] is each path's metric and work[1] its centre. Out, best first: work[2] is each
    child's metric, picks[0] its parent and picks[1] its level. Other rows are scratch.
    """
    metrics, centres, children, keys, bins = work[0], work[1], work[2], work[3], work[4]
    cursors, chosen = picks[2], work[5]
    key_bits, chosen_bits = keys.view(np.uint32), chosen.view(np.uint32)
    count, step = num_levels(order), half_spacing(order)
    mask = 1
    while mask < parents - 1:
        mask += mask + 1
    # Each level's received amplitude and prior term; level 16 is out of reach.
    amplitude, penalty = work[6], work[7]
    for level in range(count):
        x = (count - 1 - 2 * level) * step
        amplitude[level], penalty[level] = gain * x, prior * (_LIFT - x * x)
    amplitude[16], penalty[16] = 0, _FAR
    for parent in range(parents):
        at = parent * LANES
        centre = load(centres, at)
        store(bins, at, (_half_level(centre, gain, prior, order) + 16 * (order - 2)) * _ROW)
        key = load(metrics, at) + _least_cost(centre, gain, prior, order)
        store(keys, at, simd.tag(key, parent, mask))
    for at in range(parents * LANES):
        cursors[at] = np.int32(bins[at])

    kept = min(keep, parents * count)
    tag_bits = np.uint32(mask)
    for child in range(kept):
        # Two running minima, to halve the chain of dependent steps.
        even, odd = load(keys, 0), load(keys, (parents - 1) * LANES)
        for parent in range(1, parents - 1, 2):
            even = simd.minimum(even, load(keys, parent * LANES))
            odd = simd.minimum(odd, load(keys, (parent + 1) * LANES))
        store(chosen, 0, simd.minimum(even, odd))
        store(children, child * LANES, simd.minimum(even, odd))
        for lane in range(LANES):
            source = np.uint32(chosen_bits[lane] & tag_bits)
            place, out = np.uint64(source * LANES + lane), np.uint64(child * LANES + lane)
            cursor = cursors[place]
            picks[0, out], picks[1, out] = place, _NEAREST[cursor]
            cursors[place] = cursor + 1
            following = _NEAREST[np.uint32(cursor + 1)]
            error = centres[place] - amplitude[following]
            key = np.float32(metrics[place] + error * error + penalty[following])
            key_bits[place] = (key.view(np.uint32) & ~tag_bits) | source
    return kept


@inline
def _extend_words(words: Ints, spare: Ints, picks: Ints, paths: int, axis: int, depth: int) -> None:
    for at in range(paths * LANES):
        spare[axis, at] = words[axis, picks[0, at]] | (picks[1, at] << (4 * depth))
        spare[1 - axis, at] = words[1 - axis, picks[0, at]]
    for side in range(2):
        for at in range(paths * LANES):
            words[side, at] = spare[side, at]


@generic_kernel
def search(
    z: Real, r: Complex, layers: Ints, orders: Ints, keep: int, prior: float
) -> tuple[Real, Real]:
    """Keeps the paths of least ‖z − Rs‖² − prior × ‖s‖².

    Depth d of the tree is layer `layers[sample, d]`; `z` (laid out by `to_lanes`) and the lower
    triangular `r` are in that order. Returns the max-log list LLRs [samples, bits, draws], ±inf
    for a bit with no counter-hypothesis, and the worst less the best metric [samples, draws].
    """
    samples, depths, _, draws = z.shape
    llrs = np.empty((samples, orders.sum(), draws), np.float32)
    spread = np.empty((samples, draws), np.float32)
    first_bits = np.cumsum(orders) - orders
    size = max(keep, 2) * LANES
    work, picks = np.zeros((8, size), np.float32), np.zeros((3, size), np.uint32)
    words, spare = np.zeros((2, size), np.uint32), np.zeros((2, size), np.uint32)
    quadrature = np.empty(size, np.float32)
    for sample in range(samples):
        for draw in range(0, draws, LANES):
            paths = 1
            store(work, 2 * size, simd.full(1.0))
            words[:, :LANES] = 0
            for depth in range(depths):
                order, gain = orders[layers[sample, depth]], r[sample, depth, depth].real
                row = (sample * depths + depth) * 2 * draws + draw
                for at in range(0, paths * LANES, LANES):
                    re, im = load(z, row), load(z, row + draws)
                    for earlier in range(depth):
                        other = orders[layers[sample, earlier]]
                        weight, top = r[sample, depth, earlier], num_levels(other) - 1
                        x = top - 2 * load_field(words, at, 4 * earlier, 15)
                        y = top - 2 * load_field(words, size + at, 4 * earlier, 15)
                        weight = weight * half_spacing(other)
                        re -= weight.real * x - weight.imag * y
                        im -= weight.real * y + weight.imag * x
                    store(work, at, load(work, 2 * size + at) + _least_cost(im, gain, prior, order))
                    store(work, size + at, re)
                    store(quadrature, at, im)
                paths = _merge(work, picks, paths, keep, gain, prior, order)
                _extend_words(words, spare, picks, paths, 0, depth)
                for at in range(paths * LANES):
                    work[1, at] = quadrature[picks[0, at]]
                for at in range(0, paths * LANES, LANES):
                    counted = _least_cost(load(work, size + at), gain, prior, order)
                    store(work, at, simd.maximum(load(work, 2 * size + at) - counted, 0.5))
                paths = _merge(work, picks, paths, keep, gain, prior, order)
                _extend_words(words, spare, picks, paths, 1, depth)

            worst = load(work, 2 * size + (paths - 1) * LANES)
            store(spread, sample * draws + draw, worst - load(work, 2 * size))
            for axis in range(2):
                for at in range(paths * LANES):
                    words[axis, at] ^= (words[axis, at] >> 1) & 0x77777777  # levels to Gray code
            for depth in range(depths):
                order = orders[layers[sample, depth]]
                for bit in range(order):
                    shift = 4 * depth + order // 2 - 1 - bit // 2
                    ones, zeros = simd.full(np.inf), simd.full(np.inf)
                    for at in range(0, paths * LANES, LANES):
                        value = load_field(words, bit % 2 * size + at, shift, 1)
                        metric = load(work, 2 * size + at)
                        ones = simd.minimum(ones, simd.if_less(value, 0.5, np.inf, metric))
                        zeros = simd.minimum(zeros, simd.if_less(value, 0.5, metric, np.inf))
                    # TS 38.211 inverts the Gray code's bits, but for the sign.
                    llr = zeros - ones if bit < 2 else ones - zeros
                    row = sample * llrs.shape[1] + first_bits[layers[sample, depth]] + bit
                    store(llrs, row * draws + draw, llr)
    return llrs, spread
