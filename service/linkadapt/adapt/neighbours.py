"""The modulation sets next to a tried one, and the score that each may hope for."""

import numpy as np

from linkadapt.adapt.ladder import EFFICIENCY, ORDER, ORDERS, REQUIRED
from linkadapt.adapt.trials import GAP, MARGIN, ROW, SCORE, USABLE_BMDR, missed_score
from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import power
from linkadapt.kernels.compiler import inline

START, PARTNER, OWN_UP, GROWTH = range(4)  # the fields of `receiver.Hopes`
_CROWDED_GAP, _MAX_EXTRA = 0.07, 0.8
_SEVERAL = 0.7  # what is left of `partner` for each of several moves at once
# Any estimate may be too low by this BMDR, and by this share of the margin.
_SLACK, _MARGIN_SLACK = 0.002, 0.3
MAX_SETS = 512
# The frontier of a group has a row for each set, after a first row that counts sets and trials.
CODE, HOPE = SETS, TRIALS = 0, 1
TRIED = -np.inf


@inline
def score_at(rungs: Real, starts: Ints, ue: int, place: int, bmdr: float) -> float:
    """A UE's score at the order in this place, with this BMDR after its margin."""
    first, end = starts[ue, place], starts[ue, place + 1]
    for row in range(end - 1, first - 1, -1):
        if rungs[row, REQUIRED] <= bmdr:
            return float(rungs[row, EFFICIENCY])
    return missed_score(rungs, first) if first < end else -np.inf


@inline
def with_place(code: int, ue: int, place: int) -> int:
    """A set's code holds the place of each UE's order in three bits."""
    return code & ~(7 << 3 * ue) | place << 3 * ue


@inline
def place_in(code: int, ue: int) -> int:
    return code >> 3 * ue & 7


@inline
def interference_shares(covariance: Complex, layer_starts: Ints, shares: Real) -> None:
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
def total_score(trial: Real) -> float:
    total = 0.0
    for ue in range(len(trial)):
        total += trial[ue, SCORE]
    return total


@inline
def _offer(frontier: Real, code: int, hope: float) -> None:
    count = int(frontier[0, SETS])
    for row in range(1, 1 + count):
        if frontier[row, CODE] == code:
            if frontier[row, HOPE] != TRIED:
                frontier[row, HOPE] = max(frontier[row, HOPE], hope)
            return
    if count < MAX_SETS:
        frontier[1 + count, CODE], frontier[1 + count, HOPE] = code, hope
        frontier[0, SETS] += 1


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
        old, place, won = place_in(code, ue), place_in(new, ue), 0.0
        for other in range(len(trial)):
            if other != ue and place_in(new, other) < place_in(code, other):
                won += partner * shares[ue, other]
        if place == old and won == 0:
            total += trial[ue, SCORE]
            continue
        bmdr = trial[ue, USABLE_BMDR + place] + trial[ue, GAP] * (won - own_up * (place > old))
        if place != old:
            bmdr += _SLACK + _MARGIN_SLACK * trial[ue, MARGIN]
        total += score_at(rungs, starts, ue, place, bmdr)
    return total


@inline
def offer_neighbours(
    trial: Real,
    to_beat: float,
    frontier: Real,
    shares: Real,
    rungs: Real,
    starts: Ints,
    hopes: tuple[float, ...],
) -> None:
    """Each UE at another order, all such moves that pay by themselves, and two or all one lower."""
    code, total = 0, total_score(trial)
    for ue in range(len(trial)):
        code = with_place(code, ue, int(rungs[int(trial[ue, ROW]), ORDER]) >> 1)
    together, lower, gap = code, code, 0.0
    for ue in range(len(trial)):
        lower = _one_lower(lower, ue, starts)
        gap += trial[ue, GAP] / len(trial)
    extra = min(hopes[GROWTH] * max(gap - _CROWDED_GAP, 0.0), _MAX_EXTRA)
    partner, own_up = hopes[PARTNER] + extra, hopes[OWN_UP] - extra
    for ue in range(len(trial)):
        best = total
        for place in range(len(ORDERS)):
            if place != place_in(code, ue) and starts[ue, place] < starts[ue, place + 1]:
                new = with_place(code, ue, place)
                hope = _hope(trial, code, new, partner, own_up, shares, rungs, starts)
                if hope > to_beat:
                    _offer(frontier, new, hope)
                if hope > best:
                    alone = _hope(trial, code, new, 0.0, own_up, shares, rungs, starts)
                    if alone > best:
                        together, best = with_place(together, ue, place), alone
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
    for place in range(place_in(code, ue) - 1, -1, -1):
        if starts[ue, place] < starts[ue, place + 1]:
            return with_place(code, ue, place)
    return code
