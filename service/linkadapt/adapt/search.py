"""The searches over a group's modulation orders."""

import numpy as np

from linkadapt.adapt.ladder import EFFICIENCY, ORDER
from linkadapt.adapt.neighbours import largest_sway, promising_sets
from linkadapt.adapt.trials import Orders, Trials
from linkadapt.adapt.types import Search

_ROUNDS_TIMES_UES = 32
# The share of the best spectral efficiency that a runner-up may lack, for each unit of BMDR.
_REACH_PER_SWAY = 1.0


def choose_orders(trials: Trials, search: Search) -> Orders:
    choices = trials.ladders.orders
    if trials.receiver.common_order:
        trials.run((order,) * len(choices) for order in shared_orders(choices))
        return trials.best()
    if search == "algorithm2":
        orders = _algorithm2(trials)
    elif trials.receiver.separable:
        orders = _separable_best(trials)
    else:
        orders = _climb(trials, _separable_best(trials))
    return _most_robust_where_missed(trials, orders)


def shared_orders(choices: tuple[Orders, ...]) -> list[int]:
    return [order for order in choices[0] if all(order in own for own in choices)]


def _algorithm2(trials: Trials) -> Orders:
    """The paper's: from the highest orders down, until each UE has a rate that meets its target."""
    choices, rungs = trials.ladders.orders, trials.ladders.rungs
    orders = tuple(own[-1] for own in choices)
    while True:
        trials.run([orders])
        lowered = _lower(choices, orders, (trials.known[orders].scores < 0).tolist())
        if lowered == orders:
            break
        orders = lowered
    # A lower order's top rate may beat a higher one's bottom rate, as qam64's MCS 16 does 17.
    beaten = [
        bool((own[own[:, ORDER] < order, EFFICIENCY] > score).any())
        for own, order, score in zip(
            np.split(rungs, trials.ladders.starts[1:-1]),
            orders,
            trials.known[orders].scores,
            strict=True,
        )
    ]
    lowered = _lower(choices, orders, beaten)
    trials.run([lowered])
    return max(orders, lowered, key=trials.score)


def _lower(choices: tuple[Orders, ...], orders: Orders, which: list[bool]) -> Orders:
    return tuple(
        own[max(own.index(order) - lower, 0)]
        for own, order, lower in zip(choices, orders, which, strict=True)
    )


def _separable_best(trials: Trials) -> Orders:
    """Each UE's best order among sets in which all UEs go up together. Exact if separable."""
    choices = trials.ladders.orders
    steps = range(max(map(len, choices)))
    sets = [tuple(own[min(step, len(own) - 1)] for own in choices) for step in steps]
    trials.run(sets)
    best = np.array([trials.known[orders].scores for orders in sets]).argmax(0)
    return tuple(sets[step][ue] for ue, step in enumerate(best.tolist()))


def _climb(trials: Trials, centre: Orders) -> Orders:
    """Tries each UE's next orders, then the combinations of those moves that promise most.

    Where one UE's order sways another's BMDR strongly, effects no longer add up and the best set
    may lie behind a worse one. So runners-up get their turn too, the more the stronger the sway.
    """
    choices, visited, sway = trials.ladders.orders, set[Orders](), 0.0
    for _ in range(max(_ROUNDS_TIMES_UES // len(choices), 1)):
        moves = {
            (ue, order): (*centre[:ue], order, *centre[ue + 1 :])
            for ue, own in enumerate(choices)
            for order in own
            if abs(own.index(order) - own.index(centre[ue])) == 1
        }
        trials.run([centre, *moves.values()])
        sway = max(sway, largest_sway(trials, centre, moves))
        trials.run(promising_sets(trials, centre, moves, sway))
        visited.add(centre)
        centre = max(
            (o for o in trials.known if o not in visited), key=trials.score, default=centre
        )
        best = trials.best()
        reach = _REACH_PER_SWAY * sway * trials.known[best].scores.clip(min=0).sum()
        if centre in visited or trials.score(centre) < trials.score(best) - reach:
            break
    return trials.best()


def _most_robust_where_missed(trials: Trials, orders: Orders) -> Orders:
    robust = trials.ladders.rungs[trials.ladders.starts[:-1], ORDER].astype(int).tolist()
    while True:
        trials.run([orders])
        scores = trials.known[orders].scores.tolist()
        settled = tuple(r if s < 0 else o for r, s, o in zip(robust, scores, orders, strict=True))
        if settled == orders:
            return orders
        orders = settled
