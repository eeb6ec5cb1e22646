"""The searches over modulation orders. Each returns the chosen trial of every group."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from linkadapt.adapt import joint_search
from linkadapt.adapt.ladder import EFFICIENCY, LOWEST, ORDER
from linkadapt.adapt.trials import FORBIDDEN, ROW, SCORE, Trials
from linkadapt.adapt.types import Search
from linkadapt.arrays import Flags, Ints, Real


def choose_orders(trials: Trials, search: Search) -> Real:
    if trials.receiver.common_order:
        return best_of(trials, ([order] for order in trials.ladders.shared_orders))
    return _algorithm2(trials) if search == "algorithm2" else joint_search.search(trials)


def best_of(trials: Trials, sets: Iterable[Sequence[int]]) -> Real:
    """The first best of the given sets."""
    return reduce(_better, (trials.run_all(np.array(orders)) for orders in sets))


def _better(first: Real, second: Real) -> Real:
    wins = second[..., SCORE].sum(1) > first[..., SCORE].sum(1)
    return np.where(wins[:, None, None], second, first)


def _algorithm2(trials: Trials) -> Real:
    """The paper's: from the highest orders down, until each UE has a rate that meets its target."""
    choices, rungs, starts = trials.ladders.orders, trials.ladders.rungs, trials.ladders.starts
    orders = np.tile([own[-1] for own in choices], (len(trials.steering), 1))
    trial = trials.run_all(orders)
    while ((lowered := _lower(choices, orders, trial[..., SCORE] < 0)) != orders).any():
        orders, trial = lowered, trials.run_all(lowered)
    # A lower order's top rate may beat a higher one's bottom rate, as qam64's MCS 16 does 17.
    below = starts[np.arange(len(choices)), orders // 2] - 1
    beaten = (below >= starts[:, 0]) & (rungs[below, EFFICIENCY] > trial[..., SCORE])
    if beaten.any():
        trial = _better(trial, trials.run_all(_lower(choices, orders, beaten)))
    robust = rungs[rungs[:, LOWEST] > 0, ORDER]
    while (forbidden := trial[..., SCORE] == FORBIDDEN).any():
        trial = trials.run_all(
            np.where(forbidden, robust, rungs[trial[..., ROW].astype(int), ORDER])
        )
    return trial


def _lower(choices: Sequence[Sequence[int]], orders: Ints, which: Flags) -> Ints:
    lowered = orders.copy()
    for group, ue in zip(*which.nonzero(), strict=True):
        own = choices[ue]
        lowered[group, ue] = own[max(own.index(orders[group, ue]) - 1, 0)]
    return lowered
