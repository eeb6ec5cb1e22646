"""A predictor's inputs: one row for each layer of each sample. Training and serving share them.

A row describes one layer and its surroundings, so one network serves any number of layers and
antennas. A change to any column needs a new kind, since stored predictors depend on it.
"""

from typing import Literal

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import Batch
from linkadapt.model.curves.awgn import lookup_tables
from linkadapt.model.features import linear as linear_features
from linkadapt.model.features import tree as tree_features

# "linear": a layer's BMDR does not depend on the others' modulations.
# "tree" and "tree-by-norm": it does. They differ in the order of detection that they describe.
FeatureKind = Literal["linear", "tree", "tree-by-norm"]
WIDTHS = {
    "linear": linear_features.WIDTH,
    "tree": tree_features.WIDTH,
    "tree-by-norm": tree_features.WIDTH,
}


class Features:
    """The work on a batch that no modulation changes, done once for a whole search."""

    __slots__ = ("_batch", "_factored")

    def __init__(self, kind: FeatureKind, batch: Batch) -> None:
        self._batch, self._factored = batch, None
        if kind != "linear":
            by_norm = kind == "tree-by-norm"
            self._factored = tree_features.factor(batch.gram, batch.covariance, by_norm)

    def rows(self, orders: Ints, groups: Ints) -> Real:
        """[samples of `groups`, layers, width], for `orders` [all groups, layers]."""
        _, covariance, levels_db, samples = self._batch
        tables = lookup_tables()
        if self._factored is None:
            return linear_features.rows_of(covariance, levels_db, samples, orders, groups, tables)
        return tree_features.rows_of(self._factored, samples, orders, groups, tables)


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[groups × samples, layers, width], for `gram` [groups, samples, layers, layers] and `orders`
    [groups, layers]."""
    orders = np.ascontiguousarray(orders, np.int64)
    return Features(kind, Batch.of(gram)).rows(orders, np.arange(len(gram)))
