"""A detector's whole joint search in one kernel: the usual case, without Python between its steps.

It calls the kernels that `joint_search.search` and `Predictor` do, and gives the same grants.
"""

from linkadapt.adapt import grants, joint_search
from linkadapt.adapt.reliability import Link
from linkadapt.adapt.trials import judge
from linkadapt.arrays import Complex, Ints, Real
from linkadapt.kernels.compiler import kernel
from linkadapt.model.features import linear as linear_features
from linkadapt.model.features import tree as tree_features
from linkadapt.model.predictor import dense
from linkadapt.model.predictor import network as predictor
from linkadapt.model.predictor.allocation_bmdr import Calibration


@kernel
def fill_table(
    batch: tuple[Complex, Complex, Real, int],
    ladders: tuple[Real, Ints, Ints],
    network: predictor.Native,
    receiver: tuple[Calibration, Link, tuple[float, ...]],
    lookup: Real,
    place: int,
    steered: Real,
    tables: Real,
) -> bool:
    """Fills `tables[place]`, unless a sample is out of range. Returns whether it did."""
    (gram, covariance, levels_db, samples), (rungs, starts, layer_starts) = batch, ladders
    (linear, by_norm, limits, values, widths), (calibration, link, hopes) = network, receiver
    outside, _, count = predictor.find_outside(levels_db, samples, limits)
    if count:
        return False
    steering, factors = steered[place], 0 if linear else len(gram)
    factored = tree_features.factor(gram[:factors], covariance[:factors], by_norm)
    orders, groups, frontier, shares = joint_search.begin(
        levels_db, covariance, steering, rungs, starts, layer_starts, hopes, lookup
    )
    best = steering[:0]
    while len(groups):
        if linear:
            rows = linear_features.rows_of(covariance, levels_db, samples, orders, groups, lookup)
        else:
            rows = tree_features.rows_of(factored, samples, orders, groups, lookup)
        outputs = dense.run(values, widths, rows.reshape(-1, rows.shape[2]))
        bmdr, std = predictor.finish(rows, outputs, levels_db, outside, orders, groups, lookup)
        tried = judge(
            bmdr,
            std,
            levels_db,
            orders,
            groups,
            steering,
            rungs,
            starts,
            layer_starts,
            calibration,
            link,
            lookup,
        )
        if len(best) == 0:
            best = tried
        groups = joint_search.step(
            tried, groups, best, orders, frontier, shares, rungs, starts, layer_starts, hopes
        )
    grants.fill_table(best, rungs, steering, link, tables[place])
    return True
