"""Sorts layers into their order of detection, and cancels them one by one.

It is `linalg.cancel_successively` with one sample in each SIMD lane, in double precision. Each lane
has its own order, so rows and columns are swapped only in the lanes that need it.
"""

from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.channel import blocks
from linkadapt.channel.blocks import Block
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.complex_lanes import (
    CVec,
    StoredLanes,
    full,
    get,
    if_less,
    maximum,
    put,
    real,
    reciprocal,
)

# A plain QR knows no noise. It is the MMSE one of a channel that is this much stronger,
_ZERO_FORCING_GAIN = 1e3
# but no stronger than this, beyond which double precision loses the identity in HᴴH + I.
_MAX_SCALED_POWER = 1e12


class SortedLayers(NamedTuple):
    """A group of n layers uses the first n entries of each axis."""

    gram: Block  # HᴴH
    covariance: Block  # of the LMMSE error
    # Entry [i, i] is the precision of layer i once the earlier ones are cancelled. For j > i, entry
    # [j, i] is how far a surprise in layer i moves layer j.
    tree: Block
    layers: Records[StoredLanes]  # the number of the layer at each place


@inline
def sort_and_cancel(ordered: SortedLayers, n: int, by_norm: bool) -> CVec:
    """Takes `gram` and `covariance` in the layers' own order. Returns the gain by which the channel
    was scaled for `tree`."""
    gram = ordered.gram
    tree = ordered.tree
    gain = _start_tree(ordered, n, by_norm)
    for i in range(n):
        put(ordered.layers[i], i)
    for step in range(n):
        for other in range(step + 1, n):
            _put_first(ordered, n, gram if by_norm else tree, step, other)
        least_error = reciprocal(1 + gain * get(gram[step, step]))
        precision = reciprocal(maximum(get(tree[step, step]), least_error))
        put(tree[step, step], precision)
        for i in range(step + 1, n):
            pull = get(tree[i, step]) * precision
            put(tree[i, step], pull)
            for j in range(step + 1, n):
                put(tree[i, j], get(tree[i, j]) - pull * get(tree[step, j]))
    return gain


@inline
def _start_tree(ordered: SortedLayers, n: int, by_norm: bool) -> CVec:
    """As the LMMSE error covariance of the scaled channel. Returns the gain."""
    if not by_norm:
        blocks.copy(ordered.covariance, n, ordered.tree)
        return full(1.0)
    total = full(1.0)
    for i in range(n):
        total += real(get(ordered.gram[i, i]))
    most = _MAX_SCALED_POWER * reciprocal(total)
    gain = if_less(most, _ZERO_FORCING_GAIN, most, _ZERO_FORCING_GAIN)
    for i in range(n):
        for j in range(n):
            put(ordered.tree[i, j], get(ordered.gram[i, j]) * gain)
    blocks.invert(ordered.tree, n, full(1.0))
    return gain


@inline
def _put_first(ordered: SortedLayers, n: int, keys: Block, a: int, b: int) -> None:
    """Place `a` gets the layer of the lower diagonal key, or at a tie of the lower number."""
    key_a = get(keys[a, a])
    key_b = get(keys[b, b])
    at_a_tie = if_less(get(ordered.layers[b]), get(ordered.layers[a]), 1, 0)
    swaps = if_less(key_b, key_a, 1, if_less(key_a, key_b, 0, at_a_tie))
    _swap(ordered.layers[a], ordered.layers[b], swaps)
    for matrix in (ordered.gram, ordered.covariance, ordered.tree):
        for i in range(n):
            _swap(matrix[a, i], matrix[b, i], swaps)
        for i in range(n):
            _swap(matrix[i, a], matrix[i, b], swaps)


@inline
def _swap(a: StoredLanes, b: StoredLanes, swaps: CVec) -> None:
    """In the lanes where `swaps` is 1."""
    was_a = get(a)
    was_b = get(b)
    put(a, if_less(0, swaps, was_b, was_a))
    put(b, if_less(0, swaps, was_a, was_b))
