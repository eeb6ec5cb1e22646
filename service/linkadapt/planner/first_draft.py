"""The plan that the search starts from.

Most good plans have one wide group of the UEs that can use any number of PRBs, and narrow ones for
those whose power, buffer or retransmission needs only a few. So the retransmissions take their
PRBs, the rest go to one greedy group, and each UE that is left tries to carve its own out of that.
A budget for a non-linear detector is spent last.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Ints, Real
from linkadapt.checks import MAX_PLANNED_GROUPS
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper, inline
from linkadapt.planner.drafts import (
    Draft,
    Move,
    add,
    carve,
    gain_of,
    is_full,
    make,
    part_of,
    take,
    width_of,
)
from linkadapt.planner.worth import Part, Problem, Room, assess, find_efficiencies

_PRB_COST = 1e-4  # of the best worth of a PRB
_RESENT_WORTH = 64.0  # times the best worth of one UE alone, and so more than any plan's new blocks
_RESENT_PRIORITY = 1e9  # far above the bits of any PRB
_MOST_RESENT_SHARE = 0.8  # of what its first size would bring, so that no one block takes the band
_SHARE_IN_GROUP = 0.6  # of its bits alone, which a UE usually keeps beside partners
_TRIED_PARTNERS = 8  # for each place in a part


class Alone(NamedTuple):
    """Each option by itself."""

    worth: Real  # on all its PRBs
    needed_prbs: Ints  # beyond which it gains little
    # Its worth for each of those. Retransmissions have more, most those with least choice of PRBs.
    priority: Real


@inline
def weigh_alone(problem: Problem, move: Move, room: Room, alone: Alone) -> float:
    """Fills `alone`, and sets the limits that go by its best worth, which it returns."""
    part = move.parts[0]
    part.num_members = 1
    part.may_be_nonlinear = True
    best_worth = 1e-9
    for index in range(len(problem.options)):
        option = problem.options[index]
        ue = problem.ues[index]
        part.members[0] = index
        part.start_prb = option.start_prb
        part.end_prb = option.end_prb
        assess(problem, part, room)
        alone.worth[index] = part.worth
        best_worth = max(best_worth, part.worth)
        part.num_prbs = math.ceil(min(width_of(part), ue.full_power_prbs))
        find_efficiencies(problem, part, room)
        efficiency = min(room.members[0].efficiency, option.most_efficiency)
        prb_bits = max(ue.num_layers * problem.band[0].data_res_per_prb * efficiency, 1e-9)
        alone.priority[index] = option.weight * prb_bits
        wanted_bits = ue.buffer_bits
        if ue.harq_history != NONE:
            most_bits = _MOST_RESENT_SHARE * min(option.first_prbs, part.num_prbs) * prb_bits
            option.missing_bits = wanted_bits = min(option.missing_bits, most_bits)
            alone.priority[index] = _RESENT_PRIORITY / (1 + width_of(part) - option.fixed_prbs)
        needed_prbs = math.ceil(min(wanted_bits / (_SHARE_IN_GROUP * prb_bits), part.num_prbs))
        fewest_prbs = ue.reserved_res // problem.band[0].data_res_per_prb + 1
        alone.needed_prbs[index] = option.fixed_prbs or max(needed_prbs, fewest_prbs)
    limits = problem.limits[0]
    limits.resent_worth = _RESENT_WORTH * best_worth
    limits.prb_cost = _PRB_COST * best_worth / problem.band[0].num_prbs
    return best_worth


@inline
def fill_first_draft(
    problem: Problem,
    alone: Alone,
    widest_first: Ints,
    densest_first: Ints,
    move: Move,
    room: Room,
    draft: Draft,
) -> None:
    """The options come in two orders: by their `Alone.worth`, and by their `priority`."""
    band_prbs = problem.band[0].num_prbs
    has_budget = problem.limits[0].nonlinear_prbs < band_prbs
    draft.parts[0].may_be_nonlinear = not has_budget
    draft.parts[0].end_prb = band_prbs
    num_resent = 0
    for index in range(len(problem.ues)):
        num_resent += problem.ues[index].harq_history != NONE
    for rank in range(num_resent):
        _place(problem, alone, densest_first[rank:num_resent], move, room, draft)
    roomiest = _roomiest_part(problem, draft)
    _fill(problem, widest_first, roomiest, move, room, draft)
    for place in range(MAX_PLANNED_GROUPS):
        if place != roomiest:
            _fill(problem, densest_first, place, move, room, draft)
    for rank in range(len(densest_first)):
        _place(problem, alone, densest_first[rank:], move, room, draft)
    if has_budget:
        _spend_budget(problem, densest_first, move, room, draft)


@helper
def _fill(problem: Problem, queue: Ints, place: int, move: Move, room: Room, draft: Draft) -> None:
    move.num_parts = 0
    take(draft, place, move)
    if _add_partners(problem, queue, 0.0, move, room, draft) > 0:
        make(move, draft)


@inline
def _spend_budget(problem: Problem, queue: Ints, move: Move, room: Room, draft: Draft) -> None:
    """Each time on the part that gains most for each PRB."""
    for _ in range(MAX_PLANNED_GROUPS):
        best = NONE
        most_gain = 0.0
        for place in range(MAX_PLANNED_GROUPS):
            gain = _gain_of_nonlinear(problem, queue, place, move, room, draft)
            if gain > most_gain:
                best = place
                most_gain = gain
        if best == NONE:
            return
        _gain_of_nonlinear(problem, queue, best, move, room, draft)
        make(move, draft)


@helper
def _gain_of_nonlinear(
    problem: Problem, queue: Ints, place: int, move: Move, room: Room, draft: Draft
) -> float:
    """For each PRB. A part that is wider than the rest of the budget gives that to a new group."""
    prbs_left = problem.limits[0].nonlinear_prbs - draft.nonlinear_prbs
    move.num_parts = 0
    part = take(draft, place, move)
    if width_of(part) == 0 or part.may_be_nonlinear:
        return 0.0
    if width_of(part) > prbs_left and not carve(draft, prbs_left, False, move):
        return 0.0
    dear = move.parts[move.num_parts - 1]
    dear.may_be_nonlinear = True
    gain = gain_of(problem, draft, move, 0, room)
    return _add_partners(problem, queue, gain, move, room, draft) / width_of(dear)


@helper
def _place(
    problem: Problem, alone: Alone, queue: Ints, move: Move, room: Room, draft: Draft
) -> None:
    """The queue's first option gets a new part, with partners from the others, if that gains. Or
    else it joins the part on which it gains most."""
    index = queue[0]
    if part_of(problem, draft, index)[0] != NONE:
        return
    roomiest = _roomiest_part(problem, draft)
    num_prbs = alone.needed_prbs[index]
    if problem.ues[index].harq_history == NONE:
        num_prbs = min(num_prbs, width_of(draft.parts[roomiest]) // 2)
    move.num_parts = 0
    take(draft, roomiest, move)
    if carve(draft, num_prbs, problem.options[index].end_prb < move.parts[0].end_prb, move):
        add(move.parts[1], index)
        gain = gain_of(problem, draft, move, 0, room)
        if gain > -math.inf and _add_partners(problem, queue, gain, move, room, draft) > 0:
            make(move, draft)
            return
    best = NONE
    most_gain = 0.0
    for place in range(MAX_PLANNED_GROUPS):
        if width_of(draft.parts[place]) > 0 and not is_full(problem, draft.parts[place]):
            gain = _gain_of_joining(problem, index, place, move, room, draft)
            if gain > most_gain:
                best = place
                most_gain = gain
    if best != NONE:
        _gain_of_joining(problem, index, best, move, room, draft)
        make(move, draft)


@helper
def _add_partners(
    problem: Problem, queue: Ints, gain: float, move: Move, room: Room, draft: Draft
) -> float:
    """To the last part of a move that has this gain, each time the best of the queue's first few
    that have no part. Returns the move's new gain."""
    last = move.num_parts - 1
    part = move.parts[last]
    while width_of(part) > 0 and not is_full(problem, part):
        best = NONE
        tries_left = _TRIED_PARTNERS
        for index in queue:
            if tries_left and part_of(problem, draft, index)[0] == NONE:
                if _is_in(problem, part, index):
                    continue
                tries_left -= 1
                add(part, index)
                with_it = gain_of(problem, draft, move, last, room)
                part.num_members -= 1
                if with_it > gain:
                    best = index
                    gain = with_it
        if best == NONE:
            break
        add(part, best)
    return gain_of(problem, draft, move, last, room)


@inline
def _gain_of_joining(
    problem: Problem, index: int, place: int, move: Move, room: Room, draft: Draft
) -> float:
    move.num_parts = 0
    add(take(draft, place, move), index)
    return gain_of(problem, draft, move, 0, room)


@inline
def _roomiest_part(problem: Problem, draft: Draft) -> int:
    """With the most PRBs that no retransmission must keep."""
    roomiest = most_prbs = 0
    for place in range(MAX_PLANNED_GROUPS):
        part = draft.parts[place]
        kept_prbs = 0
        for member in range(part.num_members):
            kept_prbs = max(kept_prbs, problem.options[part.members[member]].fixed_prbs)
        if width_of(part) - kept_prbs > most_prbs:
            roomiest = place
            most_prbs = width_of(part) - kept_prbs
    return roomiest


@inline
def _is_in(problem: Problem, part: Part, index: int) -> bool:
    """Whether the option's UE is, at any rank."""
    is_in = False
    for member in range(part.num_members):
        is_in |= problem.options[part.members[member]].entrant == problem.options[index].entrant
    return is_in
