"""The kinds of feature row.

A row describes one layer on one sample, and its surroundings, so one network serves any number of
layers and antennas. A change to any field needs a new kind, since stored predictors depend on it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, get_args

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.separation import as_equalised
from linkadapt.model.curves.awgn import awgn_curves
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
# the network's inputs [rows, width] for those: by group, then by sample, then by layer.
FeatureRows = Callable[[Ints, Ints], Real]


def seen_by(
    kind: FeatureKind, channels: ChannelBatch, precoded: Mapping[int, Flags]
) -> ChannelBatch:
    """The channels that this kind describes. `precoded` is as in `as_equalised`."""
    return as_equalised(channels, precoded, zero_forcing=kind == "zero-forcing")


def prepare_features(kind: FeatureKind, channels: ChannelBatch, groups: Ints) -> FeatureRows:
    """Does the work that no modulation changes, for the groups with these rising indices.
    `channels` are those of `seen_by`."""
    if kind in LINEAR_KINDS:
        return partial(linear.linear_rows, channels, awgn_curves())
    factors = tree_factors.factor(channels, groups, by_norm=kind == "tree-by-norm")
    return partial(tree.tree_rows, factors, awgn_curves())


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[groups × samples, layers, width], for `gram` [groups, samples, layers, layers] and `orders`
    [groups, layers]."""
    groups, orders = np.arange(len(gram)), np.ascontiguousarray(orders, np.int64)
    channels = seen_by(kind, ChannelBatch.of_equal_groups(gram), {})
    rows = prepare_features(kind, channels, groups)(orders, groups)
    return rows.reshape(-1, gram.shape[-1], WIDTHS[kind])
