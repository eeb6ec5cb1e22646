"""A predictor's inputs: one row for each layer of each sample. Training and serving share them.

A row describes one layer and its surroundings, so one network serves any number of layers and
antennas. Every kind of row starts with the same `COMMON` columns. A change to any column needs a
new kind, since stored predictors depend on it.
"""

import math
from typing import Literal

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, inline, kernel
from linkadapt.channel.linalg import cancel_successively, error_covariance, power
from linkadapt.model.awgn import MIN_SNR_DB, STEP_DB, curves
from linkadapt.nr.qam import half_spacing, num_levels

# "linear": a layer's BMDR does not depend on the others' modulations.
# "tree" and "tree-by-norm": it does. They differ in the order of detection that they describe.
FeatureKind = Literal["linear", "tree", "tree-by-norm"]

BASE = 0  # the closed-form estimate that the network corrects
LMMSE = 1  # the AWGN BMDR at the LMMSE SINR
BOUND = 2  # the same with no interference: no detector does better
LMMSE_DB = 3  # in units of DB_UNIT
SNR_DB = 4
COMMON = 7
DB_UNIT = 20.0

_NEIGHBOURS = 3
_OWN, _PER_NEIGHBOUR = 32, 12
_FIRST_STEPS = (1 + 0j, 1 + 1j, 2 + 0j, 2 + 1j, 2 - 1j)
_FAR = 10.0
WIDTHS = {"linear": COMMON + 2, "tree": _OWN + _NEIGHBOURS * _PER_NEIGHBOUR}
WIDTHS["tree-by-norm"] = WIDTHS["tree"]
_DB_PER_BIT = 10 * math.log10(2)
_ZERO_FORCING_GAIN = 1e3


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[sets, samples, layers, width] for `orders` [sets, samples or 1, layers]."""
    if kind == "linear":
        return _linear_rows(gram, orders, curves())
    return _tree_rows(gram, orders, curves(), kind == "tree-by-norm")


@inline
def _db(ratio: float) -> float:
    return _DB_PER_BIT * float(np.log2(np.float32(max(ratio, 1e-4))))


@inline
def _awgn(tables: Real, which: int, order: int, snr_db: float) -> float:
    place = min(max((snr_db - MIN_SNR_DB) * (1 / STEP_DB), 0.0), tables.shape[2] - 1.001)
    row, index = np.uint64(order // 2 - 1), np.uint64(place)
    low = tables[which, row, index]
    return float(low + (place - index) * (tables[which, row, index + np.uint64(1)] - low))


@inline
def _headroom(snr_db: float, order: int) -> float:
    """The SNR less what the modulation's bits take, squeezed where it no longer matters."""
    excess = (snr_db - _DB_PER_BIT * order) * 0.1
    return excess / (1 + 0.3 * abs(excess))


@inline
def _common(row: Real, tables: Real, order: int, lmmse_db: float, snr_db: float) -> None:
    row[BASE] = row[LMMSE] = _awgn(tables, 0, order, lmmse_db)
    row[BOUND] = _awgn(tables, 0, order, snr_db)
    row[LMMSE_DB], row[SNR_DB] = lmmse_db / DB_UNIT, snr_db / DB_UNIT
    row[5], row[6] = order / 4 - 1, order == 2


@kernel
def _linear_rows(gram: Complex, orders: Ints, tables: Real) -> Real:
    samples, n, _ = gram.shape
    rows = np.empty((len(orders), samples, n, COMMON + 2), np.float32)
    covariance = np.empty((n, n), np.complex128)
    for sample in range(samples):
        error_covariance(gram[sample], covariance)
        for i in range(n):
            error = covariance[i, i].real
            # Each interferer's share of the error: few large ones make it far from Gaussian.
            total = squares = 0.0
            for j in range(n):
                if j != i:
                    share = min(power(covariance[i, j]) / max(error * (1 - error), 1e-15), 1.0)
                    total, squares = total + share, squares + share * share
            lmmse_db, snr_db = _db(1 / error - 1), _db(gram[sample, i, i].real)
            for choice in range(len(orders)):
                row = rows[choice, sample, i]
                _common(row, tables, orders[choice, sample % orders.shape[1], i], lmmse_db, snr_db)
                row[COMMON], row[COMMON + 1] = total, squares
    return rows


@inline
def _soft_cancel(
    covariance: Complex, sites: Real, sequence: Ints, orders: Ints, tables: Real, column: Complex
) -> None:
    """One sweep of state evolution: each layer's prior narrows by what its constellation tells."""
    n = len(sites)
    for k in sequence:
        sinr = max(1 / covariance[k, k].real - sites[k], 0.0)
        error = max(_awgn(tables, 1, orders[k], _db(sinr)), 1e-2 / (1 + sinr))
        change = max(1 / error - sinr, 1.0) - sites[k]
        sites[k] += change
        scale = change / (1 + change * covariance[k, k].real)
        for a in range(n):
            column[a] = covariance[a, k]
        for a in range(n):
            factor = scale * column[a]
            for b in range(n):
                covariance[a, b] -= factor * column[b].conjugate()


@inline
def _nearest_step(wanted: complex, order: int) -> complex:
    """The difference between two constellation points that is nearest `wanted`, in half units."""
    step, top = half_spacing(order), num_levels(order) - 1.0
    re, im = np.rint(wanted.real / step), np.rint(wanted.imag / step)
    return complex(min(max(re, -top), top) * step, min(max(im, -top), top) * step)


@inline
def _near_errors(
    pull: Complex, error: Real, gain: float, sequence: Ints, m: Ints, mean: Complex, out: Real
) -> None:
    """A union bound over the symbol errors that the channel hides best.

    Each error starts at one depth of the tree with a small step, and the later layers take the
    step that hides it most (Babai rounding). For each layer, out[0] sums the likelihood of the
    errors that touch it, out[1] the same weighted by its step, out[2] the same at twice the noise,
    and out[3] is the least squared distance.
    """
    n = len(m)
    for i in range(n):
        out[0, i], out[1, i], out[2, i], out[3, i] = 0, 0, 0, _FAR
    for start in range(n):
        for first in _FIRST_STEPS:
            distance, valid = 0.0, 1.0
            for place in range(start, n):
                mean[place] = 0
            for place in range(start, n):
                k = sequence[place]
                step, count = half_spacing(m[k]), num_levels(m[k])
                e = first * step if place == start else _nearest_step(mean[place], m[k])
                surprise = e - mean[place]
                distance += (power(surprise) / error[k] - power(e)) / gain
                re, im = abs(e.real) / step, abs(e.imag) / step
                valid *= max(1 - re / count, 0) * max(1 - im / count, 0)
                out[4, k] = re + im
                if distance > _FAR or valid < 1e-6:
                    valid = 0
                    break
                for later in range(place + 1, n):
                    mean[later] += pull[place, later] * surprise
            if valid > 0:
                likelihood = np.exp(np.float32(-0.5 * max(distance, 0)))
                for place in range(start, n):
                    k = sequence[place]
                    if out[4, k] > 0.5:
                        out[0, k] += valid * likelihood * likelihood
                        out[1, k] += valid * likelihood * likelihood * out[4, k]
                        out[2, k] += valid * likelihood
                        out[3, k] = min(out[3, k], max(distance, 0))


@inline
def _rank_neighbours(gram: Complex, covariance: Complex, links: Real, nearest: Ints) -> None:
    """links[:, i, j]: how layer j bears on i. nearest[i]: the layers that do so most, or -1."""
    n = len(gram)
    for i in range(n):
        for j in range(n):
            cross = power(gram[i, j])
            own, other = 1 + gram[i, i].real, 1 + gram[j, j].real
            links[0, i, j] = cross / (own * other)
            links[1, i, j] = power(covariance[i, j]) / (covariance[i, i] * covariance[j, j]).real
            links[2, i, j] = _db(own * other - cross) / 2
            # cos 4φ: QAM looks the same after a quarter turn.
            links[3, i, j] = 2 * (gram[i, j] * gram[i, j]).real ** 2 / (cross * cross + 1e-30) - 1
            links[4, i, j] = -1 if j == i else links[0, i, j] + links[1, i, j]
        for rank in range(_NEIGHBOURS):
            best = 0
            for j in range(n):
                best = j if links[4, i, j] > links[4, i, best] else best
            nearest[i, rank] = best if rank < n - 1 else -1
            links[4, i, best] = -1


@kernel
def _tree_rows(gram: Complex, orders: Ints, tables: Real, by_norm: bool) -> Real:
    samples, n, _ = gram.shape
    rows = np.zeros((len(orders), samples, n, _OWN + _NEIGHBOURS * _PER_NEIGHBOUR), np.float32)
    covariance, work = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    column, sites, levels = np.empty(n, np.complex128), np.empty(n), np.empty((3, n))
    sequence, depth = np.empty(n, np.int64), np.empty(n, np.int64)
    links, nearest = np.empty((5, n, n)), np.empty((n, _NEIGHBOURS), np.int64)
    pull, error, near = np.empty((n, n), np.complex128), np.empty(n), np.empty((5, n))
    for sample in range(samples):
        g = gram[sample]
        error_covariance(g, covariance)
        if by_norm:  # plain QR knows no noise
            gain = min(_ZERO_FORCING_GAIN, 1e12 / (1 + np.trace(g).real))
            error_covariance(g * gain, work)
            cancel_successively(g * gain, work, True, sequence, sites)
        else:
            gain = 1.0
            work[:] = covariance
            cancel_successively(g, work, False, sequence, sites)
        for i in range(n):
            depth[sequence[i]], error[i] = i, sites[i]
            for later in range(i + 1, n):
                pull[i, later] = work[sequence[later], sequence[i]] / sites[sequence[i]]
            levels[0, i], levels[1, i] = _db(1 / covariance[i, i].real - 1), _db(g[i, i].real)
            levels[2, i] = _db((1 / sites[i] - 1) / gain)
        _rank_neighbours(g, covariance, links, nearest)
        for choice in range(len(orders)):
            m, out = orders[choice, sample % orders.shape[1]], rows[choice, sample]
            _near_errors(pull, error, gain, sequence, m, column, near)
            for i in range(n):
                _common(out[i], tables, m[i], levels[0, i], levels[1, i])
                out[i, 7] = _awgn(tables, 0, m[i], levels[2, i])
                out[i, 8] = math.sqrt(near[3, i] / _FAR)
                for k in range(3):
                    out[i, 28 + k] = np.log(np.float32(1 + 4 * near[k, i]))
                out[i, 31] = out[i, 28] / m[i]
                for level in range(3):
                    out[i, 9 + level] = _headroom(levels[level, i], m[i])
                sites[i] = 1
                for j in range(n):
                    work[i, j] = covariance[i, j]
            for sweep in range(2):
                _soft_cancel(work, sites, sequence, m, tables, column)
                for i in range(n):
                    sinr_db = _db(1 / work[i, i].real - sites[i])
                    out[i, 12 if sweep == 0 else BASE] = _awgn(tables, 0, m[i], sinr_db)
                    out[i, 13] = _headroom(sinr_db, m[i])
            _describe_tree(out, m, sequence)
            _describe_neighbours(out, g, m, depth, links, nearest, tables)
    return rows


@inline
def _describe_tree(out: Real, m: Ints, sequence: Ints) -> None:
    """The bits in doubt before and after each layer: what crowds a list of paths."""
    n = len(m)
    doubt = settled = floor = slack = 0.0
    for i in range(n):
        doubt += m[i] * (1 - out[i, 7])
        settled += m[i] * (1 - out[i, BASE])
        floor += m[i] * (1 - out[i, BOUND])
        slack += min(out[i, 11], 0.7)
    before = bits = worst = last = 0.0
    for place in range(n):
        i = sequence[place]
        own = m[i] * (1 - out[i, 7])
        out[i, 14], out[i, 15] = math.sqrt(before / 4), math.sqrt(max(doubt - before - own, 0) / 4)
        out[i, 16], out[i, 17] = math.sqrt(settled / 4), math.sqrt(floor / 4)
        out[i, 18], out[i, 19], out[i, 20] = slack / n, worst / 2, last / 2
        if place < n - 1:
            following = sequence[place + 1]
            out[i, 21] = m[following] * (1 - out[following, 7]) / 2
        out[i, 22], out[i, 23], out[i, 24] = place / 4, (n - 1 - place) / 4, min(bits, 12) / 8
        before, bits, worst, last = before + own, bits + m[i], max(worst, own), own


@inline
def _describe_neighbours(
    out: Real, g: Complex, m: Ints, depth: Ints, links: Real, nearest: Ints, tables: Real
) -> None:
    n = len(m)
    for i in range(n):
        for j in range(n):
            if j != i:
                out[i, 25] += links[1, i, j] * (1 - out[j, 7])
                out[i, 26] += links[0, i, j] * (1 - out[j, BASE])
                out[i, 27] += links[1, i, j] * (depth[j] < depth[i])
        step = half_spacing(m[i])
        for rank in range(min(_NEIGHBOURS, n - 1)):
            j, at = nearest[i, rank], _OWN + rank * _PER_NEIGHBOUR
            e = _nearest_step(g[j, i] * (step / (g[j, j].real + 1e-12)), m[j]) / step
            pair = g[i, i].real - 2 * (g[i, j] * e).real + g[j, j].real * power(e)
            out[i, at], out[i, at + 1] = math.sqrt(links[0, i, j]), math.sqrt(links[1, i, j])
            out[i, at + 2] = _headroom(links[2, i, j], (m[i] + m[j]) // 2)
            out[i, at + 3] = links[3, i, j] * links[0, i, j]
            out[i, at + 4] = out[i, BOUND] - _awgn(tables, 0, m[i], _db(pair))
            out[i, at + 5], out[i, at + 6] = m[j] / 4, 1 if depth[j] < depth[i] else -1
            out[i, at + 7], out[i, at + 8] = 1 - out[j, BASE], 1 - out[j, 7]
            out[i, at + 9], out[i, at + 10] = out[j, 9], out[j, 10]
            out[i, at + 11] = out[j, 28]
