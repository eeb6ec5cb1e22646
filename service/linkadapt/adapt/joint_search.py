"""The joint search: a best-first walk over modulation sets, each step one call of the predictor.

A trial tells each UE's equivalent SNRs. They give a hopeful estimate of the sets next to it, and
the walk ends when no untried set has a hope above the best score.
"""

import numpy as np

from linkadapt.adapt.ladder import LOWEST, ORDER, ORDERS, TARGET_PROBIT
from linkadapt.adapt.neighbours import (
    CODE,
    HOPE,
    MAX_SETS,
    PARTNER,
    SETS,
    START,
    TRIALS,
    TRIED,
    interference_shares,
    offer_neighbours,
    place_in,
    score_at,
    total_score,
    with_place,
)
from linkadapt.adapt.steering import OFFSET, cautious_shift_db, mean_bmdr
from linkadapt.adapt.trials import (
    FORBIDDEN,
    ROW,
    SCORE,
    Trials,
)
from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import ALONE, LINEAR
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.awgn import lookup_tables

_MAX_TRIALS = 48
_FIRST_MARGIN = 0.006


def search(trials: Trials) -> Real:
    """The best trial of each group."""
    ladders, batch = trials.ladders, trials.batch
    hopes = tuple(trials.receiver.hopes)
    rungs, starts, layer_starts = ladders.rungs, ladders.starts, ladders.layer_starts
    orders, groups, frontier, shares = begin(
        batch.levels_db,
        batch.covariance,
        trials.steering,
        rungs,
        starts,
        layer_starts,
        hopes,
        lookup_tables(),
    )
    shares[trials.out_of_range] = 0  # no UE gives up rate for what such a prediction may promise
    tried = best = trials.run(orders, groups)
    while True:
        groups = step(
            tried, groups, best, orders, frontier, shares, rungs, starts, layer_starts, hopes
        )
        if len(groups) == 0:
            return best
        tried = trials.run(orders, groups)


@inline
def _write_orders(code: int, layer_starts: Ints, orders: Ints) -> None:
    for ue in range(len(layer_starts) - 1):
        for layer in range(layer_starts[ue], layer_starts[ue + 1]):
            orders[layer] = ORDERS[place_in(code, ue)]


@kernel
def begin(
    levels_db: Real,
    covariance: Complex,
    steering: Real,
    rungs: Real,
    starts: Ints,
    layer_starts: Ints,
    hopes: tuple[float, ...],
    tables: Real,
) -> tuple[Ints, Ints, Real, Real]:
    """The first orders, the groups, their frontiers, and their `interference_shares`."""
    groups, ues, _ = steering.shape
    samples, layers = len(levels_db) // groups, layer_starts[ues]
    orders, frontier = np.empty((groups, layers), np.int64), np.empty((groups, 1 + MAX_SETS, 2))
    snrs_db, shares = np.empty((samples, layers), np.float32), np.zeros((groups, ues, ues))
    for group in range(groups):
        at, code = group * samples, 0
        for sample in range(samples):
            for layer in range(layers):
                low, high = (
                    levels_db[at + sample, layer, LINEAR],
                    levels_db[at + sample, layer, ALONE],
                )
                snrs_db[sample, layer] = low + hopes[START] * (high - low)
        for ue in range(ues):
            own, best = steering[group, ue], -np.inf
            shift_db = cautious_shift_db(own, rungs[starts[ue, 0], TARGET_PROBIT])
            for place in range(len(ORDERS)):
                if starts[ue, place] < starts[ue, place + 1]:
                    first, end = layer_starts[ue], layer_starts[ue + 1]
                    bmdr = mean_bmdr(snrs_db, first, end, ORDERS[place], shift_db, tables)
                    score = score_at(rungs, starts, ue, place, bmdr + own[OFFSET] - _FIRST_MARGIN)
                    if score > best:
                        best, code = score, with_place(code, ue, place)
        _write_orders(code, layer_starts, orders[group])
        frontier[group, 0, SETS], frontier[group, 0, TRIALS] = 1, 0
        frontier[group, 1, CODE], frontier[group, 1, HOPE] = code, TRIED
        if hopes[PARTNER] > 0:
            interference_shares(covariance[at : at + samples], layer_starts, shares[group])
    return orders, np.arange(groups), frontier, shares


@inline
def _made_robust(trial: Real, everyone: bool, rungs: Real, starts: Ints) -> int:
    """The trial's set with its forbidden UEs, or `everyone`, at their most robust orders."""
    code = 0
    for ue in range(len(trial)):
        row = int(trial[ue, ROW])
        if everyone or trial[ue, SCORE] == FORBIDDEN:
            row = starts[ue, 0]
            while not rungs[row, LOWEST]:
                row += 1
        code = with_place(code, ue, int(rungs[row, ORDER]) >> 1)
    return code


@kernel
def step(
    tried: Real,
    groups: Ints,
    best: Real,
    orders: Ints,
    frontiers: Real,
    shares: Real,
    rungs: Real,
    starts: Ints,
    layer_starts: Ints,
    hopes: tuple[float, ...],
) -> Ints:
    """Takes in the trials of `groups`. Returns those that go on, with their `orders` set."""
    going_on, count = np.empty(len(groups), np.int64), 0
    for job in range(len(groups)):
        group = groups[job]
        trial, kept, frontier = tried[job], best[group], frontiers[group]
        if total_score(trial) > total_score(kept):
            for ue in range(len(trial)):
                for column in range(trial.shape[1]):
                    kept[ue, column] = trial[ue, column]
        to_beat = total_score(kept) + 1e-9
        offer_neighbours(trial, to_beat, frontier, shares[group], rungs, starts, hopes)
        frontier[0, TRIALS] += 1
        chosen, left = 0, _MAX_TRIALS - frontier[0, TRIALS]
        for row in range(1, 1 + int(frontier[0, SETS]) if left > 0 else 0):
            if frontier[row, HOPE] > to_beat:
                chosen, to_beat = row, frontier[row, HOPE]
        if chosen:
            code, frontier[chosen, HOPE] = int(frontier[chosen, CODE]), TRIED
        elif total_score(kept) < FORBIDDEN / 2:
            code = _made_robust(kept, left < 0, rungs, starts)
        else:
            continue
        _write_orders(code, layer_starts, orders[group])
        going_on[count], count = group, count + 1
    return going_on[:count]
