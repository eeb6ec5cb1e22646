"""The part of the tree features that no modulation changes, done once for a whole search.

`tree_order` factors each sample's matrices in double precision. They are then kept in a SIMD lane,
with their layers in the order of detection. A block may hold samples of several groups.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    Ints,
    Ints1D,
    Ints3D,
    Real,
    Record,
    Records,
    Records2D,
    Records3D,
    dtype_of,
)
from linkadapt.channel.batch import ChannelBatch, decibels
from linkadapt.kernels import complex_lanes, simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.complex_lanes import (
    STORED_LANES,
    WIDTH,
    CVec,
    StoredLanes,
    imag,
    reciprocal,
    store_real,
)
from linkadapt.kernels.simd import LANES
from linkadapt.model.features.lanes import FeatureLanes, get, put
from linkadapt.model.features.tree_order import SortedLayers, sort_and_cancel


class Block(Record):
    """Up to LANES samples with the same number of layers."""

    num_layers: int
    num_lanes: int
    group: Annotated[Ints, (np.int64, (LANES,))]
    sample: Annotated[Ints, (np.int64, (LANES,))]


class LayerLevels(Record):
    lmmse_sinr: FeatureLanes
    snr: FeatureLanes
    cancelled_sinr: FeatureLanes  # with the earlier layers cancelled
    gain: FeatureLanes  # by which the channel was scaled for `pull`


class LayerPair(Record):
    """Entry [i, j] of each matrix, with G = HᴴH and the LMMSE error covariance C."""

    gram_re: FeatureLanes
    gram_im: FeatureLanes
    covariance_re: FeatureLanes
    covariance_im: FeatureLanes
    # For j > i, how far a surprise in layer i moves layer j. For j = i, that surprise's precision.
    pull_re: FeatureLanes
    pull_im: FeatureLanes
    channel_coupling: FeatureLanes  # |Gᵢⱼ|² / ((1 + Gᵢᵢ)(1 + Gⱼⱼ))
    error_coupling: FeatureLanes  # |Cᵢⱼ|² / (Cᵢᵢ Cⱼⱼ)
    pair_snr_db: FeatureLanes  # half of det(I + G) of the two layers alone, in dB
    phase: FeatureLanes  # cos 4φ of Gᵢⱼ: QAM looks the same after a quarter turn
    strength: FeatureLanes  # the sum of both couplings
    rank: FeatureLanes  # 0 for the layer j of the greatest strength, 1 for the next


class Factors(NamedTuple):
    """The layer axes are in the order of detection."""

    blocks: Records[Block]
    detection_order: Ints3D  # the layer that is detected at each step, [blocks, LANES, layers]
    levels: Records2D[LayerLevels]  # [blocks, layers]
    pairs: Records3D[LayerPair]  # [blocks, layers, layers]


_BLOCK = dtype_of(Block)
_LEVELS = dtype_of(LayerLevels)
_PAIR = dtype_of(LayerPair)


@inline
def _fill_blocks(channels: ChannelBatch, groups: Ints, blocks: Records[Block]) -> int:
    """`blocks` starts as zeros. Returns how many were needed."""
    count = 0
    for index in groups:
        group = channels.groups[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            last = blocks[max(count - 1, 0)]
            if last.num_layers != group.num_layers or last.num_lanes == LANES:
                count += 1
            block = blocks[count - 1]
            block.group[block.num_lanes] = index
            block.sample[block.num_lanes] = sample
            block.num_layers = group.num_layers
            block.num_lanes += 1
    return count


@kernel
def factor(channels: ChannelBatch, groups: Ints1D, by_norm: bool) -> Factors:
    """For the `groups` of a batch, by rising index. `by_norm` is as in `cancel_successively`."""
    blocks: Any = np.zeros(len(channels.gram) // LANES + len(groups), _BLOCK)
    count = _fill_blocks(channels, groups, blocks)
    most = 0
    for index in groups:
        most = max(most, channels.groups[index].num_layers)
    detection_order = np.empty((count, LANES, most), np.int64)
    levels: Any = np.empty((count, most), _LEVELS)
    pairs: Any = np.empty((count, most, most), _PAIR)
    matrices: Any = np.empty((3, most, most), STORED_LANES)
    layers: Any = np.empty(most, STORED_LANES)
    ordered = SortedLayers(matrices[0], matrices[1], matrices[2], layers)
    gain = complex_lanes.full(1.0)
    for at in range(count):
        block = blocks[at]
        n = blocks[at].num_layers
        for first in range(0, LANES, WIDTH):
            if first < block.num_lanes:  # Or else the spare lanes repeat those before.
                _load(channels, block, first, ordered)
                gain = sort_and_cancel(ordered, n, by_norm)
            _put_sorted(ordered, n, gain, first, levels[at], pairs[at], detection_order[at])
        _couple(pairs[at], n)
        _rank(pairs[at], n)
    return Factors(blocks[:count], detection_order, levels, pairs)


@inline
def _load(channels: ChannelBatch, block: Block, first: int, ordered: SortedLayers) -> None:
    """The block's WIDTH samples from its lane `first` on. Spare lanes repeat the last."""
    for lane in range(WIDTH):
        sample = block.sample[min(first + lane, block.num_lanes - 1)]
        _load_lane(channels.gram[sample], block.num_layers, lane, ordered.gram)
        _load_lane(channels.error_covariance[sample], block.num_layers, lane, ordered.covariance)


@inline
def _load_lane(matrix: Complex, n: int, lane: int, cells: Records[StoredLanes]) -> None:
    for i in range(n):
        for j in range(n):
            cells[i, j].re[lane] = matrix[i, j].real
            cells[i, j].im[lane] = matrix[i, j].imag


@inline
def _put_sorted(
    ordered: SortedLayers,
    n: int,
    gain: CVec,
    first: int,
    levels: Records[LayerLevels],
    pairs: Records[LayerPair],
    detection_order: Ints,
) -> None:
    """Into one block's WIDTH lanes from `first` on."""
    read = complex_lanes.get
    for i in range(n):
        for lane in range(WIDTH):
            detection_order[first + lane, i] = int(ordered.layers[i].re[lane])
        store_real(levels[i].lmmse_sinr, first, reciprocal(read(ordered.covariance[i, i])) - 1)
        store_real(levels[i].snr, first, read(ordered.gram[i, i]))
        store_real(
            levels[i].cancelled_sinr, first, (read(ordered.tree[i, i]) - 1) * reciprocal(gain)
        )
        store_real(levels[i].gain, first, gain)
        for j in range(n):
            pair = pairs[i, j]
            _store(pair.gram_re, pair.gram_im, first, read(ordered.gram[i, j]))
            _store(pair.covariance_re, pair.covariance_im, first, read(ordered.covariance[i, j]))
            _store(pair.pull_re, pair.pull_im, first, read(ordered.tree[max(i, j), i]))


@inline
def _store(re: Real, im: Real, first: int, value: CVec) -> None:
    store_real(re, first, value)
    store_real(im, first, imag(value))


@inline
def _couple(pairs: Records[LayerPair], n: int) -> None:
    for i in range(n):
        for j in range(n):
            pair = pairs[i, j]
            diagonal = pairs[i, i]
            other = pairs[j, j]
            product = (1 + get(diagonal.gram_re)) * (1 + get(other.gram_re))
            re = get(pair.gram_re)
            im = get(pair.gram_im)
            cross = re * re + im * im
            cos_twice = (re * re - im * im) / (cross + 1e-15)
            re = get(pair.covariance_re)
            im = get(pair.covariance_im)
            errors = (re * re + im * im) / (get(diagonal.covariance_re) * get(other.covariance_re))
            put(pair.channel_coupling, cross / product)
            put(pair.error_coupling, simd.clip(errors, 0, 1))
            put(pair.pair_snr_db, decibels(product - cross) * 0.5)
            put(pair.phase, 2 * cos_twice * cos_twice - 1)
            put(pair.strength, cross / product + errors)


@inline
def _rank(pairs: Records[LayerPair], n: int) -> None:
    """Of two layers of equal strength, the earlier comes first."""
    for i in range(n):
        for j in range(n):
            strength = get(pairs[i, j].strength)
            rank = simd.full(0.0)
            for k in range(n):
                other = get(pairs[i, k].strength)
                if k != i and k < j:
                    rank += simd.if_less(other, strength, 0, 1)
                elif k != i and k > j:
                    rank += simd.if_less(strength, other, 1, 0)
            put(pairs[i, j].rank, rank)
