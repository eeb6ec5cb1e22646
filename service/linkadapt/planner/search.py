"""The search over plans, by the estimates of `planner.worth`.

It anneals: each move changes one or two parts of the draft, and one that loses a little may still
be made. The moves are pseudo-random, so the same request gets the same plan.
"""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Ints, Record, Records, dtype_of
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.checks import MAX_PLANNED_GROUPS
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.kernels.complex_lanes import STORED_LANES
from linkadapt.learning.pusch import Pusch
from linkadapt.planner.drafts import Draft, Move, gain_of, make
from linkadapt.planner.first_draft import Alone, fill_first_draft, weigh_alone
from linkadapt.planner.moves import Random, below, draw_move
from linkadapt.planner.worth import CACHED_PAIRS, Layer, Member, Problem, Room

_SHORTLISTED = 8


class _State(Record):
    draft: Draft
    move: Move
    random: Random
    best_worth: float  # of one UE alone


_DRAFT = dtype_of(Draft)
_LAYER = dtype_of(Layer)
_MEMBER = dtype_of(Member)
_PUSCH = dtype_of(Pusch)
_STATE = dtype_of(_State)


@kernel
def search_plans(problem: Problem, num_moves: int, temperature: float) -> Records[Draft]:
    """The best few, in no order, each with other partners. Spare ones are empty. `temperature` is
    the mean loss that the first moves may make, over the best worth of one UE alone."""
    block: Any = np.empty((MAX_LAYERS, MAX_LAYERS), STORED_LANES)
    layers: Any = np.empty(MAX_LAYERS, _LAYER)
    members: Any = np.empty(MAX_LAYERS, _MEMBER)
    puschs: Any = np.zeros(1, _PUSCH)
    states: Any = np.zeros(1, _STATE)
    shortlist: Any = np.zeros(_SHORTLISTED, _DRAFT)
    room = Room(
        pairs=np.full(CACHED_PAIRS, NONE),
        grams=np.empty((CACHED_PAIRS, problem.channels.h.shape[2]), np.complex64),
        overlaps=np.empty(CACHED_PAIRS),
        block=block,
        layers=layers,
        members=members,
        puschs=puschs,
    )
    count = len(problem.options)
    alone = Alone(np.empty(count), np.empty(count, np.int64), np.empty(count))
    _weigh(problem, room, alone, states)
    _start(problem, room, alone, np.argsort(-alone.worth), np.argsort(-alone.priority), states)
    _anneal(problem, room, num_moves, temperature, states, shortlist)
    return shortlist  # type: ignore[no-any-return]


@inline
def _weigh(problem: Problem, room: Room, alone: Alone, states: Records[_State]) -> None:
    states[0].best_worth = weigh_alone(problem, states[0].move, room, alone)


@inline
def _start(
    problem: Problem,
    room: Room,
    alone: Alone,
    widest_first: Ints,
    densest_first: Ints,
    states: Records[_State],
) -> None:
    state = states[0]
    fill_first_draft(problem, alone, widest_first, densest_first, state.move, room, state.draft)


@inline
def _anneal(
    problem: Problem,
    room: Room,
    num_moves: int,
    temperature: float,
    states: Records[_State],
    shortlist: Records[Draft],
) -> None:
    state = states[0]
    _shortlist(state.draft, shortlist)
    for moves_left in range(num_moves, 0, -1):
        if draw_move(problem, state.draft, state.random, state.move):
            luck = math.log((below(1000, state.random) + 0.5) / 1000)
            least_gain = luck * temperature * state.best_worth * moves_left / num_moves
            if gain_of(problem, state.draft, state.move, 0, room) > least_gain:
                make(state.move, state.draft)
                _shortlist(state.draft, shortlist)


@helper
def _shortlist(draft: Draft, shortlist: Records[Draft]) -> None:
    """In place of the one with the same partners, or else of the worst, if it is better."""
    draft.signature = 0
    for place in range(MAX_PLANNED_GROUPS):
        part = draft.parts[place]
        of_part = 0
        for member in range(part.num_members):
            of_part += (int(part.members[member]) + 1) ** 2
        draft.signature += of_part**2
    rival = 0
    for place in range(len(shortlist)):
        if shortlist[place].signature == draft.signature:
            rival = place
            break
        if shortlist[place].worth < shortlist[rival].worth:
            rival = place
    if draft.worth > shortlist[rival].worth:
        shortlist[rival] = draft
