"""The columns that describe the layers which bear most on a layer, one sample in each SIMD lane."""

import math

from linkadapt.arrays import Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.model.curves.awgn import AWGN_BMDR
from linkadapt.model.features.common import BASE, BOUND, awgn, decibels, get, put

COUNT, EACH = 3, 12
# A layer's own columns that its neighbours see. `tree_features` fills them.
CANCELLED, LMMSE_ROOM, SNR_ROOM, NEAR_ERRORS = 7, 9, 10, 28
# The rows of `links`, each [n × n, LANES]: how layer j bears on layer i.
_IN_GRAM, _IN_ERROR, _PAIR_DB, _PHASE, _STRENGTH = range(5)
LINK_ROWS = 5
_DB_PER_BIT = 10 * math.log10(2)


@inline
def headroom(snr_db: Vec, order: Vec) -> Vec:
    """The SNR less what the modulation's bits take, squeezed where it no longer matters."""
    excess = (snr_db - _DB_PER_BIT * order) * 0.1
    return excess / (1 + 0.3 * simd.absolute(excess))


@inline
def _own(array: Real, a: Vec, b: Vec) -> Vec:
    """As `get`, where each lane has its own indices."""
    return simd.gather(array, (a * array.shape[1] + b) * LANES + simd.lane_numbers())


@inline
def rank_neighbours(gram: Real, covariance: Real, links: Real, nearest: Real) -> None:
    """Fills `links`, and nearest[i, rank] with the layers that bear most on layer i."""
    n = len(gram)
    for i in range(n):
        for j in range(n):
            product = (1 + get(gram, i, 2 * i)) * (1 + get(gram, j, 2 * j))
            re, im = get(gram, i, 2 * j), get(gram, i, 2 * j + 1)
            cross = re * re + im * im
            twice = (re * re - im * im) / (cross + 1e-15)
            re, im = get(covariance, i, 2 * j), get(covariance, i, 2 * j + 1)
            errors = (re * re + im * im) / (get(covariance, i, 2 * i) * get(covariance, j, 2 * j))
            put(links, _IN_GRAM, i * n + j, cross / product)
            put(links, _IN_ERROR, i * n + j, simd.clip(errors, 0, 1))
            put(links, _PAIR_DB, i * n + j, decibels(product - cross) * 0.5)
            # cos 4φ: QAM looks the same after a quarter turn.
            put(links, _PHASE, i * n + j, 2 * twice * twice - 1)
            put(links, _STRENGTH, j, simd.full(-1) if j == i else cross / product + errors)
        for rank in range(min(COUNT, n - 1)):
            best, most = simd.full(0), get(links, _STRENGTH, 0)
            for j in range(1, n):
                best = simd.if_less(most, get(links, _STRENGTH, j), j, best)
                most = simd.maximum(most, get(links, _STRENGTH, j))
            put(nearest, i, rank, best)
            for j in range(n):
                put(
                    links,
                    _STRENGTH,
                    j,
                    simd.if_less(simd.absolute(best - j), 0.5, -1, get(links, _STRENGTH, j)),
                )


@inline
def put_sums(out: Real, i: int, at: int, links: Real) -> None:
    """Three columns from `at`: sums over all the other layers."""
    n = len(out)
    uncancelled, unsettled, earlier = simd.full(0), simd.full(0), simd.full(0)
    for j in range(n):
        if j != i:
            uncancelled += get(links, _IN_ERROR, i * n + j) * (1 - get(out, j, CANCELLED))
            unsettled += get(links, _IN_GRAM, i * n + j) * (1 - get(out, j, BASE))
        if j < i:
            earlier += get(links, _IN_ERROR, i * n + j)
    put(out, i, at, uncancelled)
    put(out, i, at + 1, unsettled)
    put(out, i, at + 2, earlier)


@inline
def put_neighbour(
    out: Real, i: int, at: int, j: Vec, gram: Real, links: Real, m: Real, tables: Real
) -> None:
    """`EACH` columns from `at`, on each lane's layer j."""
    pair, order, own_order = i * len(out) + j, _own(m, 0, j), get(m, 0, i)
    # The SNR of a one-step error in layer i when layer j's error does its best to hide it.
    re, im, other = _own(gram, j, 2 * i), _own(gram, j, 2 * i + 1), _own(gram, j, 2 * j)
    ratio, top = _own(m, 1, j) / get(m, 1, i), _own(m, 2, j) - 1
    unit = 1 / (ratio * (other + 1e-12))
    e_re = simd.clip(simd.rint(re * unit), 0 - top, top) * ratio
    e_im = simd.clip(simd.rint(im * unit), 0 - top, top) * ratio
    hidden = get(gram, i, 2 * i) - 2 * (re * e_re + im * e_im) + other * (e_re * e_re + e_im * e_im)
    in_gram = _own(links, _IN_GRAM, pair)
    put(out, i, at, simd.sqrt(in_gram))
    put(out, i, at + 1, simd.sqrt(_own(links, _IN_ERROR, pair)))
    put(out, i, at + 2, headroom(_own(links, _PAIR_DB, pair), (own_order + order) * 0.5))
    put(out, i, at + 3, _own(links, _PHASE, pair) * in_gram)
    put(out, i, at + 4, get(out, i, BOUND) - awgn(tables, AWGN_BMDR, own_order, decibels(hidden)))
    put(out, i, at + 5, order * 0.25)
    put(out, i, at + 6, simd.if_less(j, i, 1, -1))
    put(out, i, at + 7, 1 - _own(out, j, BASE))
    put(out, i, at + 8, 1 - _own(out, j, CANCELLED))
    put(out, i, at + 9, _own(out, j, LMMSE_ROOM))
    put(out, i, at + 10, _own(out, j, SNR_ROOM))
    put(out, i, at + 11, _own(out, j, NEAR_ERRORS))
