"""The outer loop: Bayes' rule on a UE's `Belief`, for each CRC.

A CRC counts by its likelihood under the grant that it was for, so delay and order do not matter.
Between CRCs the truth may drift, jump or fall into an outage, which keeps every hypothesis alive.
The rates of that were tuned against scripted receivers and on UMa.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record
from linkadapt.checks import MAX_UINT32
from linkadapt.decision.belief import (
    CEILING_ROW,
    CELLS,
    OFFSET_SCALE_DB,
    OFFSET_STEP,
    OFFSETS_DB,
    ROWS,
    Belief,
    Link,
    mendable_bler,
)
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES

# Before any CRC: the shares of the rows, and of the blocks that are lost anyway.
_FIRST_ROWS = np.array([0.58, 0.19, 0.2, 0.02, 0.01])
_FIRST_LOST_SHARE = 0.003
# That share is a running mean over the CRCs so far and this many more, up to the second number.
_FIRST_LOST_WEIGHT = 8
_LOST_OVER = 200
# For each CRC, the probabilities of
_JUMP = 6e-4  # a jump to any offset,
_NEW_CEILING = 0.05  # (this share of jumps bring a ceiling)
_CEILING_JUMPS = 0.3  # (and a ceiling moves or lifts this much as often)
_OTHER_SPREAD = 8e-4  # a change of the spread,
_OUTAGE_START = 5e-5
_OUTAGE_END = 0.02
_DRIFT = np.array([2e-4, 0.02, 0.01, 0.08, 0.001])  # and, by row, a move to either next cell.
# The mean size of a jump, and of a first offset that the model did not expect. NACKs soon show one
# downwards. One upwards shows only to probes, so it is made this much more likely.
_JUMP_DB = 2.0
_JUMP_UP_ODDS = 3.0
# A measured SINR shows most jumps itself, and so do the CRCs of a link that spreads. Those have
# only this share of them.
_SHOWN_JUMPS = 0.2
# A target below this one is for a link that holds no such surprises, or it could never be met. So
# the probabilities above, and those of wide spreads, shrink with the target.
_USUAL_TARGET = 0.1
_RECENTRE_DB = 2.0  # beyond this the cells grow coarse
MAX_ANCHOR_DB = 100.0
_LEAST_MASS = 1e-18  # times the least likelihood, it is still a normal float32
_LEAST_LOST_SHARE = 1e-6

_WIDTHS = np.hypot(OFFSET_SCALE_DB, OFFSETS_DB)  # each cell's, to scale
_JUMPS = np.exp(-abs(OFFSETS_DB) / _JUMP_DB) * np.where(OFFSETS_DB > 0, _JUMP_UP_ODDS, 1) * _WIDTHS
_JUMPS = (_JUMPS / _JUMPS.sum()).astype(np.float32)


class OuterLoop(Record):
    belief: Belief
    anchor_db: float  # what the belief's offset of 0 stands for
    mean_db: float  # of the belief's offset,
    std_db: float  # and its deviation
    ceiling_share: float  # the probability that there is a ceiling
    lost_share: float  # of the blocks, at the last ACK
    num_crcs: int
    is_measured: bool  # the offset is from the measured SINR, and not from the estimate's


class Prior(NamedTuple):
    """Of a UE's offset: normal, but for a share that may be anywhere."""

    mean_db: float
    std_db: float
    unexpected_share: float


class Room(NamedTuple):
    by_cell: Real  # [CELLS]
    by_offset: Real  # [CELLS]
    by_row: Real  # [ROWS]
    failures: Real  # [ROWS × CELLS]


@inline
def start(loop: OuterLoop, prior: Prior, target_bler: float, room: Room) -> None:
    loop.anchor_db = prior.mean_db
    loop.num_crcs = 0
    loop.lost_share = _FIRST_LOST_SHARE * _restlessness(target_bler)
    total = 0.0
    for cell in range(CELLS):
        room.by_offset[cell] = math.exp(-0.5 * (OFFSETS_DB[cell] / prior.std_db) ** 2)
        room.by_offset[cell] *= _WIDTHS[cell]
        total += room.by_offset[cell]
    for cell in range(CELLS):
        expected = (1 - prior.unexpected_share) * room.by_offset[cell] / total
        loop.belief.outage[cell] = 0
        for row in range(ROWS):
            share = expected + prior.unexpected_share * _JUMPS[cell]
            mass = _first_share(row, target_bler) * (1 / CELLS if row == CEILING_ROW else share)
            loop.belief.heard[row * CELLS + cell] = (1 - loop.lost_share) * mass + _LEAST_MASS
            loop.belief.lost[row * CELLS + cell] = loop.lost_share * mass
    _summarise(loop, room)


@inline
def learn(
    loop: OuterLoop, link: Link, ack: bool, target_bler: float, room: Room
) -> tuple[float, float]:
    """Returns the probability that the block was lost whatever its MCS, and the `mendable_bler`
    that had been expected of it."""
    expected_bler = mendable_bler(loop.belief, link, room.failures)
    was_lost = _weigh(loop, room.failures, ack)
    loop.num_crcs = min(loop.num_crcs + 1, MAX_UINT32)
    _summarise(loop, room)
    if ack and abs(loop.mean_db) > _RECENTRE_DB and loop.ceiling_share < 0.5:
        _recentre(loop, room)
        _summarise(loop, room)
    _let_time_pass(loop, target_bler, room)
    return was_lost, expected_bler


@inline
def _restlessness(target_bler: float) -> float:
    return min(target_bler / _USUAL_TARGET, 1.0)


@inline
def _first_share(row: int, target_bler: float) -> float:
    """The steady row takes what the others give up at a low target."""
    share = _FIRST_ROWS[row] * _restlessness(target_bler)
    return float(share + (1 - _restlessness(target_bler)) if row == 0 else share)


@inline
def _weigh(loop: OuterLoop, failures: Real, ack: bool) -> float:
    """Multiplies each hypothesis by its likelihood, and moves its share of lost blocks towards the
    probability that this block was one. `_summarise` makes the sum 1 again."""
    belief = loop.belief
    step = 1 / min(loop.num_crcs + _FIRST_LOST_WEIGHT, _LOST_OVER)
    all_mass = all_lost = all_shares = simd.full(0.0)
    for at in range(0, ROWS * CELLS, LANES):
        heard = simd.load(belief.heard, at)
        lost = simd.load(belief.lost, at)
        fails = simd.load(failures, at)
        share = lost / (heard + lost)
        if ack:
            mass = heard * simd.maximum(1 - fails, 1e-9)
            share = share - step * share
        else:
            mass = lost + heard * fails
            share = share + step * (lost / mass - share)
            all_lost = all_lost + lost
        share = simd.clip(share, _LEAST_LOST_SHARE, 0.99)
        simd.store(belief.heard, at, mass * (1 - share))
        simd.store(belief.lost, at, mass * share)
        all_mass = all_mass + mass
        all_shares = all_shares + mass * share
    for first in range(0, CELLS, LANES):
        outage = simd.full(0.0) if ack else simd.load(belief.outage, first)
        simd.store(belief.outage, first, outage)
        all_mass = all_mass + outage
        all_lost = all_lost + outage
    if ack:
        loop.lost_share = simd.total(all_shares) / simd.total(all_mass)
    return float(simd.total(all_lost) / simd.total(all_mass))


@helper
def _summarise(loop: OuterLoop, room: Room) -> None:
    """Scales the belief to a sum of 1, and fills the loop's summary of it. It leaves the sums of
    its rows in `room.by_row`, and those of the offsets' columns in `room.by_offset`."""
    belief = loop.belief
    everything = simd.full(0.0)
    for at in range(0, ROWS * CELLS, LANES):
        everything += simd.load(belief.heard, at) + simd.load(belief.lost, at)
    for first in range(0, CELLS, LANES):
        everything += simd.load(belief.outage, first)
    scale = 1 / simd.total(everything)
    for first in range(0, CELLS, LANES):
        simd.store(belief.outage, first, scale * simd.load(belief.outage, first))
        simd.store(room.by_offset, first, simd.full(0.0))
    for row in range(ROWS):
        in_all = simd.full(0.0)
        for first in range(0, CELLS, LANES):
            at = row * CELLS + first
            heard = simd.maximum(scale * simd.load(belief.heard, at), _LEAST_MASS)
            lost = simd.maximum(scale * simd.load(belief.lost, at), _LEAST_LOST_SHARE * heard)
            simd.store(belief.heard, at, heard)
            simd.store(belief.lost, at, lost)
            in_all += heard + lost
            if row != CEILING_ROW:
                simd.store(room.by_offset, first, simd.load(room.by_offset, first) + heard + lost)
        room.by_row[row] = simd.total(in_all)
    weights = first_moment = second_moment = simd.full(0.0)
    for first in range(0, CELLS, LANES):
        weight = simd.load(room.by_offset, first) + simd.load(belief.outage, first)
        offsets_db = simd.load(OFFSETS_DB, first)
        weights = weights + weight
        first_moment = first_moment + weight * offsets_db
        second_moment += weight * offsets_db * offsets_db
    loop.mean_db = simd.total(first_moment) / simd.total(weights)
    variance = simd.total(second_moment) / simd.total(weights) - loop.mean_db**2
    loop.std_db = math.sqrt(max(variance, 0.0))
    loop.ceiling_share = room.by_row[CEILING_ROW]


@inline
def _let_time_pass(loop: OuterLoop, target_bler: float, room: Room) -> None:
    """From what is believed of the block that was sent, to what is believed of the next one."""
    belief = loop.belief
    rate = _restlessness(target_bler)
    awake = 0.0
    for row in range(ROWS):
        awake += room.by_row[row]
    leaving = _CEILING_JUMPS * room.by_row[CEILING_ROW]
    for row in range(ROWS):
        first_share = _first_share(row, target_bler)
        cells = slice(row * CELLS, (row + 1) * CELLS)
        _drift(belief.heard[cells], rate * _DRIFT[row])
        _drift(belief.lost[cells], rate * _DRIFT[row])
        is_shown = loop.is_measured or 0 < row < CEILING_ROW
        jump = rate * _JUMP * (_SHOWN_JUMPS if is_shown else 1.0)
        stays = 1 - jump - rate * (_OTHER_SPREAD + _OUTAGE_START)
        jumped = jump * (room.by_row[row] + first_share * leaving)
        for first in range(0, CELLS, LANES):
            if row == CEILING_ROW:
                fresh = simd.full(jump * (_NEW_CEILING * awake + leaving) / CELLS)
            else:
                respread = rate * _OTHER_SPREAD * simd.load(room.by_offset, first)
                returned = _OUTAGE_END * simd.load(belief.outage, first)
                fresh = jumped * simd.load(_JUMPS, first) + first_share * (respread + returned)
            at = row * CELLS + first
            heard = simd.load(belief.heard, at)
            lost = simd.load(belief.lost, at)
            simd.store(belief.heard, at, stays * heard + (1 - loop.lost_share) * fresh)
            simd.store(belief.lost, at, stays * lost + loop.lost_share * fresh)
    for first in range(0, CELLS, LANES):
        fallen = simd.load(room.by_offset, first) + loop.ceiling_share * simd.load(_JUMPS, first)
        outage = (1 - _OUTAGE_END) * simd.load(belief.outage, first)
        simd.store(belief.outage, first, outage + rate * _OUTAGE_START * fallen)


@inline
def _drift(row: Real, share: float) -> None:
    """Each cell gives this share to each of its neighbours. One at an end keeps the other share."""
    before = simd.full(row[0])
    own = simd.load(row, 0)
    for first in range(0, CELLS, LANES):
        after = (
            simd.load(row, first + LANES) if first + LANES < CELLS else simd.full(row[CELLS - 1])
        )
        neighbours = simd.shifted_up(before, own) + simd.shifted_down(own, after)
        simd.store(row, first, (1 - 2 * share) * own + share * neighbours)
        before = own
        own = after


@helper
def _recentre(loop: OuterLoop, room: Room) -> None:
    """Moves the anchor to the mean, where the cells are finest."""
    anchor_db = min(max(loop.anchor_db + loop.mean_db, -MAX_ANCHOR_DB), MAX_ANCHOR_DB)
    shift_db = anchor_db - loop.anchor_db
    loop.anchor_db = anchor_db
    for row in range(CEILING_ROW):
        _shift(loop.belief.heard[row * CELLS : (row + 1) * CELLS], shift_db, room.by_cell)
        _shift(loop.belief.lost[row * CELLS : (row + 1) * CELLS], shift_db, room.by_cell)


@inline
def _shift(row: Real, shift_db: float, densities: Real) -> None:
    """Each cell takes the density that lay `shift_db` above it."""
    for cell in range(CELLS):
        densities[cell] = row[cell] / _WIDTHS[cell]
    for cell in range(CELLS):
        place = math.asinh((OFFSETS_DB[cell] + shift_db) / OFFSET_SCALE_DB) / OFFSET_STEP
        place = min(max(place + (CELLS - 1) / 2, 0.0), CELLS - 1.001)
        below = int(place)
        share = place - int(place)
        row[cell] = _WIDTHS[cell] * ((1 - share) * densities[below] + share * densities[below + 1])
