"""The feature rows of a detector that treats the layers together.

Each sample's matrices are factored in double precision, and then put into a SIMD lane with their
layers in the order of detection.
"""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import cancel_successively, error_covariance
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import AWGN_BMDR
from linkadapt.model.features.common import BASE, BOUND, awgn, decibels, get, put, put_common
from linkadapt.model.features.joint_detection import FAR, cavity_sinr, near_errors, soft_cancel
from linkadapt.model.features.neighbours import (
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

_NEAREST_ERROR, _CANCELLED_ROOM, _ONE_SWEEP, _SETTLED_ROOM, _TREE, _SUMS = 8, 11, 12, 13, 14, 25
_NEIGHBOURS = 32
WIDTH = _NEIGHBOURS + COUNT * EACH
_ZERO_FORCING_GAIN = 1e3


# What no modulation changes, for each block of LANES samples:
# - the layers in the order of detection;
# - HᴴH, the error covariance, and the pull of `near_errors`;
# - the LMMSE SINR, the SNR, the SINR after cancelling earlier layers, and the gain;
# - the links and the nearest layers of `rank_neighbours`.
Factored = tuple[Ints, Real, Real, Real, Real]


@kernel
def factor(gram: Complex, covariance: Complex, by_norm: bool) -> Factored:
    samples, n, _ = gram.shape
    blocks = -(-samples // LANES)
    scratch, error = np.empty((2, n, n), np.complex128), np.empty(n)
    layers = np.empty((blocks, LANES, n), np.int64)
    matrices = np.empty((blocks, 3, n, 2 * n, LANES), np.float32)
    levels = np.empty((blocks, 4, n, LANES), np.float32)
    links = np.empty((blocks, LINK_ROWS, n * n, LANES), np.float32)
    nearest = np.empty((blocks, n, COUNT, LANES), np.float32)
    matrices[blocks - 1 :].fill(1)  # for the lanes that no sample takes
    levels[blocks - 1 :].fill(1)
    for block in range(blocks):
        own, lanes = slice(block * LANES, (block + 1) * LANES), matrices[block]
        _factor(
            gram[own], covariance[own], by_norm, scratch, error, layers[block], lanes, levels[block]
        )
        rank_neighbours(lanes[0], lanes[1], links[block], nearest[block])
    return layers, matrices, levels, links, nearest


@kernel
def rows_of(factored: Factored, samples: int, orders: Ints, groups: Ints, tables: Real) -> Real:
    """As `features.Features.rows`."""
    layers, matrices, levels, links, nearest = factored
    n, total = orders.shape[1], len(groups) * samples
    rows = np.empty((total, n, WIDTH), np.float32)
    m, evolving = np.full((3, n, LANES), 2, np.float32), np.empty((n, 2 * n, LANES), np.float32)
    work, near = np.empty((3, n, LANES), np.float32), np.empty((4, n, LANES), np.float32)
    out, lanes = np.zeros((n, WIDTH, LANES), np.float32), np.empty(LANES, np.uint64)
    done = 0
    while done < total:
        block, count = (groups[done // samples] * samples + done % samples) // LANES, 0
        while done + count < total:
            job, sample = divmod(done + count, samples)
            own_block, lane = divmod(groups[job] * samples + sample, LANES)
            if own_block != block:
                break
            lanes[count], count = lane, count + 1
            for i in range(n):
                m[0, i, lane] = orders[groups[job], np.uint64(layers[block, lane, i])]
        own, own_links = matrices[block], links[block]
        _put_own(out, own, evolving, levels[block], m, tables, work, near)
        _put_tree(out, m)
        for i in range(n):
            put_sums(out, i, _SUMS, own_links)
            for rank in range(min(COUNT, n - 1)):
                at, j = _NEIGHBOURS + rank * EACH, get(nearest[block], i, rank)
                put_neighbour(out, i, at, j, own[0], own_links, m, tables)
        _write_rows(out, layers[block], lanes[:count], rows[done:])
        done += count
    return rows


@inline
def _write_rows(out: Real, layers: Ints, lanes: Ints, rows: Real) -> None:
    """From [i, columns, LANES] to `rows` [samples, layers, columns]."""
    for sample in range(len(lanes)):
        lane = lanes[sample]
        for i in range(len(out)):
            layer = np.uint64(layers[lane, i])
            for column in range(WIDTH):
                rows[sample, layer, column] = out[i, column, lane]


@inline
def _factor(
    gram: Complex,
    covariances: Complex,
    by_norm: bool,
    scratch: Complex,
    error: Real,
    layers: Ints,
    matrices: Real,
    levels: Real,
) -> None:
    n, tree, scaled = len(error), scratch[0], scratch[1]
    for lane in range(len(gram)):
        g, covariance, sequence, total = gram[lane], covariances[lane], layers[lane], 1.0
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
    out: Real,
    matrices: Real,
    evolving: Real,
    levels: Real,
    m: Real,
    tables: Real,
    work: Real,
    near: Real,
) -> None:
    n = len(out)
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
