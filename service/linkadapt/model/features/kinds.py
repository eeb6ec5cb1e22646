"""The kinds of feature row.

A row describes one layer on one sample, and its surroundings, so one network serves any number of
layers and antennas. A change to any field needs a new kind, since stored predictors depend on it.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.separation import despread, zero_forced
from linkadapt.model.features import linear, tree, tree_factors

# "linear": a layer's BMDR does not depend on the others' modulations.
# "zero-forcing": the same rows, of the separate channels that zero forcing leaves.
# "tree" and "tree-by-norm": it does. They differ in the order of detection that they describe.
FeatureKind = Literal["linear", "zero-forcing", "tree", "tree-by-norm"]
LINEAR_KINDS = ("linear", "zero-forcing")
WIDTHS = {
    kind: linear.WIDTH if kind in LINEAR_KINDS else tree.WIDTH for kind in get_args(FeatureKind)
}
# Takes the modulation orders [all groups, layers], and the rising indices of some groups. Gives
# their rows [rows, width]: by group, then by sample, then by layer.
Features = Callable[[Ints, Ints], Real]


def seen_by(kind: FeatureKind, channels: ChannelBatch) -> ChannelBatch:
    """The channels that this kind describes."""
    if kind == "zero-forcing":
        return despread(zero_forced(channels), zero_forcing=True)
    return despread(channels, zero_forcing=False) if kind == "linear" else channels


def prepare_features(kind: FeatureKind, channels: ChannelBatch, groups: Ints) -> Features:
    """Does the work that no modulation changes, for the groups with these rising indices.
    `channels` are those of `seen_by`."""
    if kind in LINEAR_KINDS:
        return partial(linear.linear_rows, channels)
    return partial(tree.tree_rows, tree_factors.factor(channels, groups, kind == "tree-by-norm"))


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[groups × samples, layers, width], for `gram` [groups, samples, layers, layers] and `orders`
    [groups, layers]."""
    groups = np.arange(len(gram))
    channels = seen_by(kind, ChannelBatch.of_equal_groups(gram))
    rows = prepare_features(kind, channels, groups)(np.array(orders, np.int64, order="C"), groups)
    return rows.reshape(-1, gram.shape[-1], WIDTHS[kind])
