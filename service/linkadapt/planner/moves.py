"""The pseudo-random moves of the search."""

from linkadapt.arrays import Record
from linkadapt.checks import MAX_PLANNED_GROUPS
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper, inline
from linkadapt.planner.drafts import (
    Draft,
    Move,
    add,
    carve,
    is_full,
    part_of,
    remove,
    take,
    width_of,
)
from linkadapt.planner.worth import Part, Problem

# Of 100 moves, so many are of the first kind, of the first two, and so on.
_REASSIGNS, _SHIFTS, _DROPS, _SPLITS, _EXCHANGES = 62, 82, 86, 90, 97
_MODULUS = 2**31


class Random(Record):
    state: int


@inline
def below(count: int, random: Random) -> int:
    """By the linear congruential generator of the C standard's example."""
    random.state = (1103515245 * random.state + 12345) % _MODULUS
    return random.state * count // _MODULUS


@helper
def draw_move(problem: Problem, draft: Draft, random: Random, move: Move) -> bool:
    """Fills `move`, or returns False if the one that was drawn cannot be made."""
    kind = below(100, random)
    move.num_parts = 0
    place = _part_in_use(draft, random)
    part = take(draft, place, move)
    if kind < _REASSIGNS:
        return _reassign(problem, draft, random, move)
    if kind < _SHIFTS:
        return _shift_edge(draft, random, move)
    if kind < _DROPS:
        return part.num_members > 0 and remove(part, below(part.num_members, random)) != NONE
    if kind < _SPLITS:
        return _split(problem, draft, random, move)
    other = _part_in_use(draft, random)
    if other == place:
        return False
    if kind < _EXCHANGES:
        _exchange_prbs(part, take(draft, other, move))
        return True
    part.may_be_nonlinear = True
    take(draft, other, move).may_be_nonlinear = below(2, random) == 0
    return problem.limits[0].nonlinear_prbs < problem.band[0].num_prbs


@inline
def _part_in_use(draft: Draft, random: Random) -> int:
    while True:
        place = below(MAX_PLANNED_GROUPS, random)
        if width_of(draft.parts[place]) > 0:
            return place


@inline
def _reassign(problem: Problem, draft: Draft, random: Random, move: Move) -> bool:
    """Any option joins the part. If a member makes way, it goes where that UE was."""
    part = move.parts[0]
    index = below(len(problem.options), random)
    home, member = part_of(problem, draft, index)
    if home == move.places[0]:  # at another rank
        is_other = remove(part, member) != index
        add(part, index)
        return is_other
    ousted = NONE
    if is_full(problem, part) or (part.num_members > 0 and below(2, random) == 0):
        ousted = remove(part, below(part.num_members, random))
    add(part, index)
    if home != NONE:
        left = take(draft, home, move)
        remove(left, member)
        if ousted != NONE:
            add(left, ousted)
    return True


@inline
def _shift_edge(draft: Draft, random: Random, move: Move) -> bool:
    """Between the part and the next one up the band. One that is left with no PRBs goes."""
    lower = move.parts[0]
    for place in range(MAX_PLANNED_GROUPS):
        if draft.parts[place].start_prb == lower.end_prb < draft.parts[place].end_prb:
            upper = take(draft, place, move)
            step = 1 + below(1 + below(upper.end_prb - lower.start_prb, random) // 2, random)
            edge = lower.end_prb + (step if below(2, random) else -step)
            lower.end_prb = upper.start_prb = min(max(edge, lower.start_prb), upper.end_prb)
            for at in range(2):
                if width_of(move.parts[at]) == 0:
                    move.parts[at].num_members = 0
            return True
    return False


@inline
def _split(problem: Problem, draft: Draft, random: Random, move: Move) -> bool:
    """A new part takes some of its PRBs, with any option that is its own or has no part."""
    part = move.parts[0]
    index = below(len(problem.options), random)
    num_prbs = 1 + below(1 + below(width_of(part), random), random)
    if not carve(draft, problem.options[index].fixed_prbs or num_prbs, below(2, random) == 0, move):
        return False
    home, member = part_of(problem, draft, index)
    if home == move.places[0]:
        remove(part, member)
    if home in (NONE, move.places[0]):
        add(move.parts[1], index)
    return True


@inline
def _exchange_prbs(part: Part, other: Part) -> None:
    """Neighbours keep their widths."""
    if other.end_prb == part.start_prb:
        other.end_prb = part.start_prb = other.start_prb + width_of(part)
    elif part.end_prb == other.start_prb:
        part.end_prb = other.start_prb = part.start_prb + width_of(other)
    part.start_prb, other.start_prb = other.start_prb, part.start_prb
    part.end_prb, other.end_prb = other.end_prb, part.end_prb
