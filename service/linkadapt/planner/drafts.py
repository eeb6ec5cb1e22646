"""A plan while it is being searched, and the moves that are tried on it. Its parts always tile the
band, and hold each UE at most once."""

import math
from typing import Annotated

import numpy as np

from linkadapt.arrays import Ints, Record, Records, dtype_of
from linkadapt.checks import MAX_PLANNED_GROUPS
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper, inline
from linkadapt.planner.worth import Part, Problem, Room, assess


class Draft(Record):
    worth: float
    signature: int  # of who shares PRBs with whom
    num_grants: int
    nonlinear_prbs: int
    parts: Annotated[Records[Part], (dtype_of(Part), (MAX_PLANNED_GROUPS,))]


class Move(Record):
    """It rewrites one or two parts."""

    num_parts: int
    places: Annotated[Ints, (np.int64, (2,))]  # in the draft
    parts: Annotated[Records[Part], (dtype_of(Part), (2,))]  # as they would become


@inline
def width_of(part: Part) -> int:
    return part.end_prb - part.start_prb


@inline
def part_of(problem: Problem, draft: Draft, index: int) -> tuple[int, int]:
    """Where the UE of this option is: its part's place, and its own in that. Or NONE twice."""
    for place in range(MAX_PLANNED_GROUPS):
        part = draft.parts[place]
        for member in range(part.num_members):
            if problem.options[part.members[member]].entrant == problem.options[index].entrant:
                return place, member
    return NONE, NONE


@inline
def take(draft: Draft, place: int, move: Move) -> Part:
    """Adds a copy of this part to the move."""
    move.places[move.num_parts] = place
    move.parts[move.num_parts] = draft.parts[place]
    move.num_parts += 1
    return move.parts[move.num_parts - 1]


@inline
def add(part: Part, index: int) -> None:
    part.members[part.num_members] = index
    part.num_members += 1


@inline
def remove(part: Part, member: int) -> int:
    """Returns its option."""
    index = part.members[member]
    part.num_members -= 1
    part.members[member] = part.members[part.num_members]
    return int(index)


@inline
def is_full(problem: Problem, part: Part) -> bool:
    limits = problem.limits[0]
    return part.num_members >= max(limits.linear_layers, limits.nonlinear_layers)


@inline
def carve(draft: Draft, num_prbs: int, is_lowest: bool, move: Move) -> bool:
    """Gives the move a second, empty part, with the lowest or the highest PRBs of its first. False
    if there is no room for one."""
    part = move.parts[0]
    spare = 0
    while spare < MAX_PLANNED_GROUPS and width_of(draft.parts[spare]) > 0:
        spare += 1
    if not 0 < num_prbs < width_of(part) or spare == MAX_PLANNED_GROUPS:
        return False
    new = take(draft, spare, move)
    new.may_be_nonlinear = part.may_be_nonlinear
    new.start_prb = part.start_prb
    new.end_prb = part.end_prb
    if is_lowest:
        new.end_prb = part.start_prb = part.start_prb + num_prbs
    else:
        new.start_prb = part.end_prb = part.end_prb - num_prbs
    return True


@helper
def gain_of(problem: Problem, draft: Draft, move: Move, first_changed: int, room: Room) -> float:
    """−∞ if the move would break a limit. It assesses its parts from `first_changed` on."""
    limits = problem.limits[0]
    num_grants = draft.num_grants
    for at in range(move.num_parts):
        num_grants += move.parts[at].num_members - draft.parts[move.places[at]].num_members
    if num_grants > limits.max_grants:
        return -math.inf
    gain = 0.0
    nonlinear_prbs = draft.nonlinear_prbs
    for at in range(move.num_parts):
        old = draft.parts[move.places[at]]
        if at >= first_changed:
            assess(problem, move.parts[at], room)
        gain += move.parts[at].worth - old.worth
        nonlinear_prbs += _nonlinear_prbs(move.parts[at]) - _nonlinear_prbs(old)
    return gain if nonlinear_prbs <= limits.nonlinear_prbs else -math.inf


@helper
def make(move: Move, draft: Draft) -> None:
    """Of a move whose parts have been assessed."""
    for at in range(move.num_parts):
        new = move.parts[at]
        old = draft.parts[move.places[at]]
        draft.worth += new.worth - old.worth
        draft.num_grants += new.num_members - old.num_members
        draft.nonlinear_prbs += _nonlinear_prbs(new) - _nonlinear_prbs(old)
        draft.parts[move.places[at]] = new


@inline
def _nonlinear_prbs(part: Part) -> int:
    return part.num_prbs if part.is_nonlinear else 0
