"""The feature rows of a detector that treats the layers together.

Each sample's matrices are factored in double precision, and then put into a SIMD lane with their
layers in the order of detection.
"""

import numpy as np

from linkadapt import simd
from linkadapt.arrays import Complex, Ints, Real, inline, kernel
from linkadapt.channel.linalg import cancel_successively, error_covariance
from linkadapt.model.columns import (
    AWGN_BMDR,
    BASE,
    BOUND,
    awgn,
    decibels,
    get,
    put,
    put_common,
    spread_orders,
    write_rows,
)
from linkadapt.model.joint_detection import FAR, cavity_sinr, near_errors, soft_cancel
from linkadapt.model.neighbour_features import (
    CANCELLED,
    COUNT,
    EACH,
    LINK_ROWS,
    LMMSE_ROOM,
    NEAR_ERRORS,
    headroom,
    put_neighbour,
    put_sums,
    rank_neighbours,
)
from linkadapt.simd import LANES

_NEAREST_ERROR, _CANCELLED_ROOM, _ONE_SWEEP, _SETTLED_ROOM, _TREE, _SUMS = 8, 11, 12, 13, 14, 25
_NEIGHBOURS = 32
WIDTH = _NEIGHBOURS + COUNT * EACH
_ZERO_FORCING_GAIN = 1e3


@kernel
def rows_of(gram: Complex, orders: Ints, tables: Real, by_norm: bool) -> Real:
    samples, n, _ = gram.shape
    rows = np.empty((len(orders), samples, n, WIDTH), np.float32)
    scratch, error = np.empty((3, n, n), np.complex128), np.empty(n)
    layers = np.empty((LANES, n), np.int64)
    # HᴴH, the error covariance, the pull of `near_errors`, and the covariance as it evolves.
    matrices = np.ones((4, n, 2 * n, LANES), np.float32)
    # The LMMSE SINR, the SNR, the SINR after cancelling earlier layers, and the gain.
    levels, m = np.ones((4, n, LANES), np.float32), np.full((3, n, LANES), 2, np.float32)
    links, nearest = (
        np.empty((LINK_ROWS, n * n, LANES), np.float32),
        np.empty((n, COUNT, LANES), np.float32),
    )
    work, near = np.empty((3, n, LANES), np.float32), np.empty((4, n, LANES), np.float32)
    out = np.zeros((n, WIDTH, LANES), np.float32)
    for first in range(0, samples, LANES):
        count = min(LANES, samples - first)
        _factor(gram[first : first + count], by_norm, scratch, error, layers, matrices, levels)
        rank_neighbours(matrices[0], matrices[1], links, nearest)
        for choice in range(len(orders)):
            spread_orders(orders[choice], first, layers, count, m)
            _put_own(out, matrices, levels, m, tables, work, near)
            _put_tree(out, m)
            for i in range(n):
                put_sums(out, i, _SUMS, links)
                for rank in range(min(COUNT, n - 1)):
                    at, j = _NEIGHBOURS + rank * EACH, get(nearest, i, rank)
                    put_neighbour(out, i, at, j, matrices[0], links, m, tables)
            write_rows(out, layers, count, rows[choice, first:])
    return rows


@inline
def _factor(
    gram: Complex,
    by_norm: bool,
    scratch: Complex,
    error: Real,
    layers: Ints,
    matrices: Real,
    levels: Real,
) -> None:
    n, covariance, tree, scaled = len(error), scratch[0], scratch[1], scratch[2]
    for lane in range(len(gram)):
        g, sequence, total = gram[lane], layers[lane], 1.0
        error_covariance(g, covariance)
        for i in range(n):
            total += g[i, i].real
        gain = min(_ZERO_FORCING_GAIN, 1e12 / total) if by_norm else 1.0  # plain QR knows no noise
        for i in range(n):
            for j in range(n):
                scaled[i, j], tree[i, j] = g[i, j] * gain, covariance[i, j]
        if by_norm:
            error_covariance(scaled, tree)
        cancel_successively(scaled, tree, by_norm, sequence, error)
        for i in range(n):
            k = np.uint64(sequence[i])
            precision = 1 / error[k]
            levels[0, i, lane], levels[1, i, lane] = 1 / covariance[k, k].real - 1, g[k, k].real
            levels[2, i, lane], levels[3, i, lane] = (precision - 1) / gain, gain
            for j in range(n):
                other = np.uint64(sequence[j])
                pull = tree[other, k] * precision if j > i else precision + 0j
                for which, value in enumerate((g[k, other], covariance[k, other], pull)):
                    matrices[which, i, 2 * j, lane] = value.real
                    matrices[which, i, 2 * j + 1, lane] = value.imag


@inline
def _put_own(
    out: Real, matrices: Real, levels: Real, m: Real, tables: Real, work: Real, near: Real
) -> None:
    n, evolving = len(out), matrices[3]
    for i in range(n):
        count = simd.two_to(get(m, 0, i) * 0.5)
        put(m, 1, i, simd.sqrt(1.5 / (count * count - 1)))
        put(m, 2, i, count)
    near_errors(matrices[2], get(levels, 3, 0), m, work, near)
    for i in range(n):
        order = get(m, 0, i)
        levels_db = (
            decibels(get(levels, 0, i)),
            decibels(get(levels, 1, i)),
            decibels(get(levels, 2, i)),
        )
        put_common(out, i, tables, order, levels_db[0], levels_db[1])
        put(out, i, CANCELLED, awgn(tables, AWGN_BMDR, order, levels_db[2]))
        put(out, i, _NEAREST_ERROR, simd.sqrt(get(near, 3, i) * (1 / FAR)))
        for k in range(3):
            put(out, i, LMMSE_ROOM + k, headroom(levels_db[k], order))
            put(out, i, NEAR_ERRORS + k, simd.log(1 + 4 * get(near, k, i)))
        put(out, i, NEAR_ERRORS + 3, get(out, i, NEAR_ERRORS) / order)
        put(work, 0, i, 1.0)
        for j in range(2 * n):
            put(evolving, i, j, get(matrices[1], i, j))
    for sweep in range(2):
        soft_cancel(evolving, m, tables, work)
        for i in range(n):
            sinr_db, order = decibels(cavity_sinr(evolving, work, i)), get(m, 0, i)
            put(out, i, _ONE_SWEEP if sweep == 0 else BASE, awgn(tables, AWGN_BMDR, order, sinr_db))
            put(out, i, _SETTLED_ROOM, headroom(sinr_db, order))


@inline
def _put_tree(out: Real, m: Real) -> None:
    """The bits in doubt before and after each layer: what crowds a list of paths."""
    n = len(out)
    doubt = settled = floor = slack = before = bits = worst = last = simd.full(0.0)
    for i in range(n):
        doubt += get(m, 0, i) * (1 - get(out, i, CANCELLED))
        settled += get(m, 0, i) * (1 - get(out, i, BASE))
        floor += get(m, 0, i) * (1 - get(out, i, BOUND))
        slack += simd.minimum(get(out, i, _CANCELLED_ROOM), 0.7)
    for i in range(n):
        own = get(m, 0, i) * (1 - get(out, i, CANCELLED))
        for column, total in enumerate((before, doubt - before - own, settled, floor)):
            put(out, i, _TREE + column, simd.sqrt(simd.maximum(total, 0) * 0.25))
        put(out, i, _TREE + 4, slack / n)
        put(out, i, _TREE + 5, worst * 0.5)
        put(out, i, _TREE + 6, last * 0.5)
        if i > 0:
            put(out, i - 1, _TREE + 7, own * 0.5)
        put(out, i, _TREE + 8, i / 4)
        put(out, i, _TREE + 9, (n - 1 - i) / 4)
        put(out, i, _TREE + 10, simd.minimum(bits, 12) * 0.125)
        before, bits, worst, last = before + own, bits + get(m, 0, i), simd.maximum(worst, own), own
