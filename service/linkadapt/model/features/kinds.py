"""The kinds of feature row.

A row describes one layer on one sample, and its surroundings, so one network serves any number of
layers and antennas. A change to any field needs a new kind, since stored predictors depend on it.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.separation import as_equalised
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.model.curves.awgn import AwgnCurves, awgn_curves
from linkadapt.model.features import linear, tree, tree_factors
from linkadapt.model.features.rows import FeatureRows, as_matrix, rows_of
from linkadapt.model.features.tree_factors import Factors

# "linear": a layer's BMDR does not depend on the others' modulations.
# "zero-forcing": the same rows, of the separate channels that zero forcing leaves.
# "tree" and "tree-by-norm": it does. They differ in the order of detection that they describe.
FeatureKind = Literal["linear", "zero-forcing", "tree", "tree-by-norm"]
LINEAR_KINDS = ("linear", "zero-forcing")
WIDTHS = {
    kind: linear.WIDTH if kind in LINEAR_KINDS else tree.WIDTH for kind in get_args(FeatureKind)
}


def seen_by(
    kind: FeatureKind, channels: ChannelBatch, precoded: Mapping[int, Flags]
) -> ChannelBatch:
    """The channels that this kind describes. `precoded` is as in `as_equalised`."""
    if not precoded and kind != "zero-forcing":
        return channels
    return as_equalised(channels, precoded, zero_forcing=kind == "zero-forcing")


class RowKind(NamedTuple):
    """A `FeatureKind`, for kernels."""

    is_tree: bool
    by_norm: bool

    @classmethod
    def of(cls, kind: FeatureKind) -> "RowKind":
        return cls(kind not in LINEAR_KINDS, kind == "tree-by-norm")


@one_type_kernel
def prepare_features(kind: RowKind, channels: ChannelBatch, groups: Ints) -> Factors:
    """Does the work that no modulation changes, for the groups with these rising indices.
    `channels` are those of `seen_by`. Linear rows have no factors."""
    return tree_factors.factor(channels, groups if kind.is_tree else groups[:0], kind.by_norm)


@one_type_kernel
def feature_rows(
    channels: ChannelBatch, factors: Factors, awgn: AwgnCurves, orders: Ints, groups: Ints
) -> FeatureRows:
    """The network's inputs for the `groups` with these rising indices: by group, then by sample,
    then by layer. `orders` is [all groups, layers]."""
    if len(factors.blocks) == 0:
        return rows_of(linear.linear_rows(channels, awgn, orders, groups))
    return tree.tree_rows(factors, awgn, orders, groups)


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[groups × samples, layers, width], for `gram` [groups, samples, layers, layers] and `orders`
    [groups, layers]."""
    groups, orders = np.arange(len(gram)), np.ascontiguousarray(orders, np.int64)
    channels = seen_by(kind, ChannelBatch.of_equal_groups(gram), {})
    rows = feature_rows(
        channels,
        prepare_features(RowKind.of(kind), channels, groups),
        awgn_curves(),
        orders,
        groups,
    )
    return as_matrix(rows).reshape(-1, gram.shape[-1], WIDTHS[kind])
