"""A predictor's inputs: one row for each layer of each sample. Training and serving share them.

A row describes one layer and its surroundings, so one network serves any number of layers and
antennas. A change to any column needs a new kind, since stored predictors depend on it.
"""

from functools import cache
from typing import Literal

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.model import linear_features, tree_features
from linkadapt.model.awgn import curves

# "linear": a layer's BMDR does not depend on the others' modulations.
# "tree" and "tree-by-norm": it does. They differ in the order of detection that they describe.
FeatureKind = Literal["linear", "tree", "tree-by-norm"]
WIDTHS = {
    "linear": linear_features.WIDTH,
    "tree": tree_features.WIDTH,
    "tree-by-norm": tree_features.WIDTH,
}


@cache
def _tables() -> Real:
    return curves().astype(np.float32)


def features(kind: FeatureKind, gram: Complex, orders: Ints) -> Real:
    """[sets, samples, layers, width] for `orders` [sets, samples or 1, layers]."""
    orders = np.ascontiguousarray(orders)
    if kind == "linear":
        return linear_features.rows_of(gram, orders, _tables())
    return tree_features.rows_of(gram, orders, _tables(), kind == "tree-by-norm")
