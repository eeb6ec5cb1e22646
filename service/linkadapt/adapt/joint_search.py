"""The joint search: a best-first walk over modulation sets, each step one call of the predictor.

A trial tells each UE's equivalent SNRs. They give a hopeful estimate of the sets next to it, and
the walk ends when no untried set has a hope above the best score.
"""

import numpy as np

from linkadapt.adapt.ladder import EFFICIENCY, LOWEST, ORDER, ORDERS, REQUIRED, TARGET_PROBIT
from linkadapt.adapt.steering import OFFSET, cautious_shift_db, mean_bmdr
from linkadapt.adapt.trials import (
    FORBIDDEN,
    GAP,
    MARGIN,
    ROW,
    SCORE,
    USABLE_BMDR,
    Trials,
    missed_score,
)
from linkadapt.arrays import Complex, Ints, Real, inline, kernel
from linkadapt.channel.batch import ALONE, LINEAR
from linkadapt.channel.linalg import power
from linkadapt.model.awgn import lookup_tables

_START, _PARTNER, _OWN_UP, _GROWTH = range(4)  # the fields of `receiver.Hopes`
_CROWDED_GAP, _MAX_EXTRA = 0.07, 0.8
_SEVERAL = 0.7  # what is left of `partner` for each of several moves at once
_FIRST_MARGIN = 0.006
# Any estimate may be too low by this BMDR, and by this share of the margin.
_SLACK, _MARGIN_SLACK = 0.002, 0.3
_MAX_TRIALS, _MAX_SETS = 48, 512
# The frontier of a group has a row for each set, after a first row that counts sets and trials.
_CODE, _HOPE = _SETS, _TRIALS = 0, 1
_TRIED = -np.inf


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
def _score_at(rungs: Real, starts: Ints, ue: int, place: int, bmdr: float) -> float:
    """A UE's score at the order in this place, with this BMDR after its margin."""
    first, end = starts[ue, place], starts[ue, place + 1]
    for row in range(end - 1, first - 1, -1):
        if rungs[row, REQUIRED] <= bmdr:
            return float(rungs[row, EFFICIENCY])
    return missed_score(rungs, first) if first < end else -np.inf


@inline
def _with(code: int, ue: int, place: int) -> int:
    """A set's code holds the place of each UE's order in three bits."""
    return code & ~(7 << 3 * ue) | place << 3 * ue


@inline
def _place(code: int, ue: int) -> int:
    return code >> 3 * ue & 7


@inline
def _write_orders(code: int, layer_starts: Ints, orders: Ints) -> None:
    for ue in range(len(layer_starts) - 1):
        for layer in range(layer_starts[ue], layer_starts[ue + 1]):
            orders[layer] = ORDERS[_place(code, ue)]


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
    """The first orders, the groups, their frontiers, and their `_interference_shares`."""
    groups, ues, _ = steering.shape
    samples, layers = len(levels_db) // groups, layer_starts[ues]
    orders, frontier = np.empty((groups, layers), np.int64), np.empty((groups, 1 + _MAX_SETS, 2))
    snrs_db, shares = np.empty((samples, layers), np.float32), np.zeros((groups, ues, ues))
    for group in range(groups):
        at, code = group * samples, 0
        for sample in range(samples):
            for layer in range(layers):
                low, high = (
                    levels_db[at + sample, layer, LINEAR],
                    levels_db[at + sample, layer, ALONE],
                )
                snrs_db[sample, layer] = low + hopes[_START] * (high - low)
        for ue in range(ues):
            own, best = steering[group, ue], -np.inf
            shift_db = cautious_shift_db(own, rungs[starts[ue, 0], TARGET_PROBIT])
            for place in range(len(ORDERS)):
                if starts[ue, place] < starts[ue, place + 1]:
                    first, end = layer_starts[ue], layer_starts[ue + 1]
                    bmdr = mean_bmdr(snrs_db, first, end, ORDERS[place], shift_db, tables)
                    score = _score_at(rungs, starts, ue, place, bmdr + own[OFFSET] - _FIRST_MARGIN)
                    if score > best:
                        best, code = score, _with(code, ue, place)
        _write_orders(code, layer_starts, orders[group])
        frontier[group, 0, _SETS], frontier[group, 0, _TRIALS] = 1, 0
        frontier[group, 1, _CODE], frontier[group, 1, _HOPE] = code, _TRIED
        if hopes[_PARTNER] > 0:
            _interference_shares(covariance[at : at + samples], layer_starts, shares[group])
    return orders, np.arange(groups), frontier, shares


@inline
def _interference_shares(covariance: Complex, layer_starts: Ints, shares: Real) -> None:
    """shares[u, v]: UE v's part of the other layers' share in UE u's LMMSE error."""
    for ue in range(len(shares)):
        total = 1e-12
        for other in range(len(shares)):
            for i in range(layer_starts[ue], layer_starts[ue + 1]):
                for j in range(layer_starts[other], layer_starts[other + 1]):
                    for sample in range(len(covariance) if i != j else 0):
                        both = covariance[sample, i, i].real * covariance[sample, j, j].real
                        shares[ue, other] += power(covariance[sample, i, j]) / both
            total += shares[ue, other]
        for other in range(len(shares)):
            shares[ue, other] /= total


@inline
def _total(trial: Real) -> float:
    total = 0.0
    for ue in range(len(trial)):
        total += trial[ue, SCORE]
    return total


@inline
def _offer(frontier: Real, code: int, hope: float) -> None:
    count = int(frontier[0, _SETS])
    for row in range(1, 1 + count):
        if frontier[row, _CODE] == code:
            if frontier[row, _HOPE] != _TRIED:
                frontier[row, _HOPE] = max(frontier[row, _HOPE], hope)
            return
    if count < _MAX_SETS:
        frontier[1 + count, _CODE], frontier[1 + count, _HOPE] = code, hope
        frontier[0, _SETS] += 1


@inline
def _hope(
    trial: Real,
    code: int,
    new: int,
    partner: float,
    own_up: float,
    shares: Real,
    rungs: Real,
    starts: Ints,
) -> float:
    """The score that the set `new` may reach, seen from the trial of the set `code`."""
    total = 0.0
    for ue in range(len(trial)):
        old, place, won = _place(code, ue), _place(new, ue), 0.0
        for other in range(len(trial)):
            if other != ue and _place(new, other) < _place(code, other):
                won += partner * shares[ue, other]
        if place == old and won == 0:
            total += trial[ue, SCORE]
            continue
        bmdr = trial[ue, USABLE_BMDR + place] + trial[ue, GAP] * (won - own_up * (place > old))
        if place != old:
            bmdr += _SLACK + _MARGIN_SLACK * trial[ue, MARGIN]
        total += _score_at(rungs, starts, ue, place, bmdr)
    return total


@inline
def _offer_neighbours(
    trial: Real,
    to_beat: float,
    frontier: Real,
    shares: Real,
    rungs: Real,
    starts: Ints,
    hopes: tuple[float, ...],
) -> None:
    """Each UE at another order, all such moves that pay by themselves, and two or all one lower."""
    code, total = 0, _total(trial)
    for ue in range(len(trial)):
        code = _with(code, ue, int(rungs[int(trial[ue, ROW]), ORDER]) >> 1)
    together, lower, gap = code, code, 0.0
    for ue in range(len(trial)):
        lower = _one_lower(lower, ue, starts)
        gap += trial[ue, GAP] / len(trial)
    extra = min(hopes[_GROWTH] * max(gap - _CROWDED_GAP, 0.0), _MAX_EXTRA)
    partner, own_up = hopes[_PARTNER] + extra, hopes[_OWN_UP] - extra
    for ue in range(len(trial)):
        best = total
        for place in range(len(ORDERS)):
            if place != _place(code, ue) and starts[ue, place] < starts[ue, place + 1]:
                new = _with(code, ue, place)
                hope = _hope(trial, code, new, partner, own_up, shares, rungs, starts)
                if hope > to_beat:
                    _offer(frontier, new, hope)
                if hope > best:
                    alone = _hope(trial, code, new, 0.0, own_up, shares, rungs, starts)
                    if alone > best:
                        together, best = _with(together, ue, place), alone
        for other in range(ue if partner > 0 else 0):
            new = _one_lower(_one_lower(code, ue, starts), other, starts)
            hope = _hope(trial, code, new, _SEVERAL * partner, own_up, shares, rungs, starts)
            if hope > to_beat:
                _offer(frontier, new, hope)
    for new in (together, lower):
        hope = _hope(trial, code, new, _SEVERAL * partner, own_up, shares, rungs, starts)
        if hope > to_beat:
            _offer(frontier, new, hope)


@inline
def _one_lower(code: int, ue: int, starts: Ints) -> int:
    for place in range(_place(code, ue) - 1, -1, -1):
        if starts[ue, place] < starts[ue, place + 1]:
            return _with(code, ue, place)
    return code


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
        code = _with(code, ue, int(rungs[row, ORDER]) >> 1)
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
        if _total(trial) > _total(kept):
            for ue in range(len(trial)):
                for column in range(trial.shape[1]):
                    kept[ue, column] = trial[ue, column]
        to_beat = _total(kept) + 1e-9
        _offer_neighbours(trial, to_beat, frontier, shares[group], rungs, starts, hopes)
        frontier[0, _TRIALS] += 1
        chosen, left = 0, _MAX_TRIALS - frontier[0, _TRIALS]
        for row in range(1, 1 + int(frontier[0, _SETS]) if left > 0 else 0):
            if frontier[row, _HOPE] > to_beat:
                chosen, to_beat = row, frontier[row, _HOPE]
        if chosen:
            code, frontier[chosen, _HOPE] = int(frontier[chosen, _CODE]), _TRIED
        elif _total(kept) < FORBIDDEN / 2:
            code = _made_robust(kept, left < 0, rungs, starts)
        else:
            continue
        _write_orders(code, layer_starts, orders[group])
        going_on[count], count = group, count + 1
    return going_on[:count]
