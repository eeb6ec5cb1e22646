"""Guesses which combinations of single-UE moves are worth a call of the predictor."""

from collections.abc import Mapping

import numpy as np

from linkadapt.adapt.ladder import EFFICIENCY
from linkadapt.adapt.trials import Orders, Trials, missed_score
from linkadapt.arrays import Ints, Real, kernel
from linkadapt.model.allocation_stats import BMDR

_GUESSES = 8
# Effects do not quite add up, so a guess gets the benefit of this share of the largest sway.
_OPTIMISM = 0.25


def largest_sway(trials: Trials, centre: Orders, moves: Mapping[tuple[int, int], Orders]) -> float:
    """The most BMDR by which one of `moves` changes another UE."""
    largest = 0.0
    for (ue, _), orders in moves.items():
        change = abs(trials.known[orders].stats[:, BMDR] - trials.known[centre].stats[:, BMDR])
        change[ue] = 0
        largest = max(largest, float(change.max()))
    return largest


def promising_sets(
    trials: Trials, centre: Orders, moves: Mapping[tuple[int, int], Orders], sway: float
) -> list[Orders]:
    """Sets that would beat the best so far if the moves' effects on each BMDR added up.

    `moves` maps (UE, its new order) to a set that has been tried.
    """
    if len(centre) < 2 or not moves:
        return []
    tried = [trials.known[orders] for orders in (centre, *moves.values())]
    # options[u]: the UE's rows in `tried`, staying first, then -1.
    options = np.full((len(centre), 3), -1)
    options[:, 0] = 0
    for row, (ue, _) in enumerate(moves, 1):
        options[ue, 1 + (options[ue, 1] > 0)] = row
    picks = _best_combinations(
        trials.ladders.rungs,
        trials.ladders.starts,
        options,
        np.array([trial.surplus for trial in tried]),
        np.array([trial.stats[:, BMDR] for trial in tried]),
        trials.score(trials.best()),
        _OPTIMISM * sway,
    )
    sets = [centre, *moves.values()]
    return [tuple(sets[row][ue] for ue, row in enumerate(pick)) for pick in picks.tolist()]


@kernel
def _best_combinations(
    rungs: Real,
    starts: Ints,
    options: Ints,
    surplus: Real,
    bmdr: Real,
    to_beat: float,
    optimism: float,
) -> Ints:
    ues = len(options)
    best, scores = np.zeros((_GUESSES, ues), np.int64), np.full(_GUESSES, to_beat)
    digits, rows = np.zeros(ues, np.int64), np.zeros(ues, np.int64)
    while True:
        ue = 0
        while ue < ues and (digits[ue] == 2 or options[ue, digits[ue] + 1] < 0):
            digits[ue], rows[ue] = 0, 0
            ue += 1
        if ue == ues:
            return best[scores > to_beat]
        digits[ue] += 1
        rows[ue] = options[ue, digits[ue]]
        if np.count_nonzero(rows) < 2:
            continue
        score = 0.0
        for ue in range(ues):
            change = optimism
            for other in range(ues):
                if other != ue:
                    change += bmdr[rows[other], ue] - bmdr[0, ue]
            own = 0.0
            for rung in range(starts[ue + 1] - 1, starts[ue] - 1, -1):
                if surplus[rows[ue], rung] + change >= 0:
                    own = rungs[rung, EFFICIENCY]
                    break
                if surplus[rows[ue], rung] > -np.inf:
                    own = missed_score(rungs, starts, ue, rung)
            score += own
        worst = scores.argmin()
        if score > scores[worst]:
            best[worst], scores[worst] = rows, score
