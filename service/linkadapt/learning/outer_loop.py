"""The outer loop: Bayes' rule on a UE's `Belief`, for each CRC.

Under each hypothesis of the belief the link is clean, or it loses a share of its blocks whatever
their MCS, or it is in an outage. Between CRCs the truth may drift or jump, and a loss or an outage
may start or end, which keeps every hypothesis alive. A CRC counts by its likelihood for the block
that it was for, so delay and order do not matter.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record
from linkadapt.checks import MAX_UINT32
from linkadapt.decision.belief import (
    CEILING_ROW,
    CEILINGS_DB,
    CELLS,
    HYPOTHESES,
    OFFSET_SCALE_DB,
    OFFSET_STEP,
    OFFSETS_DB,
    ROWS,
    STEADY_ROW,
    Belief,
    Link,
    failures,
    in_row,
)
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.model.tuning import LoopTuning

# A hypothesis is true and the link is clean; or it is lossy, and the next block is heard or lost.
CLEAN, HEARD, LOST = range(3)
# A target below this one is for a link that holds no such surprises, or it could never be met. So
# the rates of the tuning, and the odds of wide spreads, shrink with the target.
_USUAL_TARGET = 0.1
_RECENTRE_DB = 2.0  # beyond this the cells grow coarse
MAX_ANCHOR_DB = 100.0
_LEAST_MASS = 1e-18  # times the least likelihood, it is still a normal float32
_LOST_SHARES = (0.01, 0.9)  # the range
_WIDTHS = np.hypot(OFFSET_SCALE_DB, OFFSETS_DB)  # each cell's, to scale

_ByCell = Annotated[Real, (np.float32, (CELLS,))]


class OuterLoop(Record):
    # Probabilities, which add up to 1.
    mass: Annotated[Real, (np.float32, (3, HYPOTHESES))]
    outage: _ByCell  # that all is lost for now, by the offset

    anchor_db: float  # what the belief's offset of 0 stands for
    mean_db: float  # of the belief's offset,
    std_db: float  # and its deviation
    ceiling_share: float  # the probability that there is a ceiling
    num_crcs: int
    is_measured: bool  # the offset is from the measured SINR, and not from the estimate's


class Sums(Record):
    """Of a loop's probabilities. It is also the room that these functions work in."""

    by_offset: _ByCell  # with no ceiling and no outage
    by_row: Annotated[Real, (np.float32, (ROWS,))]
    by_state: Annotated[Real, (np.float32, (3,))]
    spare: _ByCell


class Prior(NamedTuple):
    """Of a UE's offset: normal, but for a share that may be anywhere."""

    mean_db: float
    std_db: float
    unexpected_share: float


class Verdict(NamedTuple):
    """What the loop had expected of a block, and what it makes of its CRC."""

    bler: float
    lost_share: float  # the part of that which no MCS would mend
    acks_per_db: float  # how fast the chance of an ACK rose with the SINR
    was_lost: float  # the probability that no MCS would have decoded


@helper
def start(
    loop: OuterLoop, prior: Prior, target_bler: float, tuning: LoopTuning, sums: Sums
) -> None:
    loop.anchor_db = prior.mean_db
    loop.num_crcs = 0
    normal = sums.by_offset
    total = 0.0
    for cell in range(CELLS):
        normal[cell] = _WIDTHS[cell] * math.exp(-0.5 * (OFFSETS_DB[cell] / prior.std_db) ** 2)
        total += normal[cell]
    jumps = sums.spare
    _find_jumps(tuning, jumps)
    lossy = tuning.first_loss_share * _restlessness(target_bler)
    for cell in range(CELLS):
        loop.outage[cell] = 0
        share = normal[cell] / total
        share += prior.unexpected_share * (jumps[cell] - share)
        for row in range(ROWS):
            mass = _first_share(row, target_bler, tuning)
            mass *= 1 / CELLS if row == CEILING_ROW else share
            loop.mass[CLEAN, row * CELLS + cell] = mass * (1 - lossy)
            loop.mass[HEARD, row * CELLS + cell] = mass * lossy * (1 - tuning.lost_share)
            loop.mass[LOST, row * CELLS + cell] = mass * lossy * tuning.lost_share
    summarise(loop, sums)


@inline
def read_belief(loop: OuterLoop, belief: Belief) -> float:
    """Fills `belief`, and returns the probability that the next block is lost whatever its MCS."""
    lost = simd.full(0.0)
    for at in range(0, HYPOTHESES, LANES):
        heard = simd.load(loop.mass[CLEAN], at) + simd.load(loop.mass[HEARD], at)
        simd.store(belief.heard, at, heard)
        lost += simd.load(loop.mass[LOST], at)
    for first in range(0, CELLS, LANES):
        lost += simd.load(loop.outage, first)
    return min(float(simd.total(lost)), 1.0)


@inline
def ceiling_db(loop: OuterLoop) -> float:
    """The mean of its ceilings, or infinity if it more likely has none."""
    if loop.ceiling_share <= 0.5:
        return math.inf
    mass = moment = simd.full(0.0)
    for state in range(3):
        for first in range(0, CELLS, LANES):
            part = simd.load(loop.mass[state], CEILING_ROW * CELLS + first)
            mass += part
            moment += part * simd.load(CEILINGS_DB, first)
    return float(simd.total(moment) / simd.total(mass))


@helper
def learn(
    loop: OuterLoop, link: Link, ack: bool, target_bler: float, tuning: LoopTuning, sums: Sums
) -> Verdict:
    verdict = _weigh(loop, link, ack, tuning)
    loop.num_crcs = min(loop.num_crcs + 1, MAX_UINT32)
    summarise(loop, sums)
    if ack and abs(loop.mean_db) > _RECENTRE_DB and loop.ceiling_share < 0.5:
        _recentre(loop, sums.spare)
        summarise(loop, sums)
    _let_time_pass(loop, target_bler, tuning, sums)
    return verdict


@inline
def move_anchor(loop: OuterLoop, shift_db: float) -> None:
    loop.anchor_db = min(max(loop.anchor_db + shift_db, -MAX_ANCHOR_DB), MAX_ANCHOR_DB)


@inline
def _restlessness(target_bler: float) -> float:
    return min(target_bler / _USUAL_TARGET, 1.0)


@inline
def _first_share(row: int, target_bler: float, tuning: LoopTuning) -> float:
    """The steady row takes what the others give up at a low target."""
    odds = (1.0, tuning.slight_odds, tuning.usual_odds, tuning.wide_odds, tuning.ceiling_odds)
    share = _restlessness(target_bler) * odds[row] / sum(odds)
    return share + (1 - _restlessness(target_bler)) if row == STEADY_ROW else share


@inline
def _find_jumps(tuning: LoopTuning, jumps: Real) -> None:
    """Fills `jumps` with the probability of each offset after a jump."""
    total = simd.full(0.0)
    for first in range(0, CELLS, LANES):
        offsets_db = simd.load(OFFSETS_DB, first)
        density = simd.exp(simd.absolute(offsets_db) * (-1 / tuning.jump_db))
        density *= simd.if_less(0, offsets_db, tuning.jump_up_odds, 1.0)
        simd.store(jumps, first, density * simd.load(_WIDTHS, first))
        total += simd.load(jumps, first)
    for first in range(0, CELLS, LANES):
        simd.store(jumps, first, simd.load(jumps, first) * (1 / simd.total(total)))


@inline
def _weigh(loop: OuterLoop, link: Link, ack: bool, tuning: LoopTuning) -> Verdict:
    """Multiplies each probability by its likelihood. A lossy link's share of lost blocks moves
    towards the probability that this block was one."""
    step = 1 / tuning.lost_over
    failed = all_lost = slope = simd.full(0.0)
    for row in range(ROWS):
        decoding = in_row(link, row)
        for first in range(0, CELLS, LANES):
            at = row * CELLS + first
            clean = simd.load(loop.mass[CLEAN], at)
            heard = simd.load(loop.mass[HEARD], at)
            lost = simd.load(loop.mass[LOST], at)
            fails = failures(decoding, first)
            failed += (clean + heard) * fails
            all_lost += lost
            if row != CEILING_ROW:
                slope += (clean + heard) * fails * (1 - fails) * decoding.gain
            likelihood = simd.maximum(1 - fails, 1e-9) if ack else fails
            lost_now = simd.full(0.0) if ack else lost
            lossy = heard * likelihood + lost_now
            share = lost / (heard + lost)
            share = simd.clip(share + step * (lost_now / lossy - share), *_LOST_SHARES)
            simd.store(loop.mass[CLEAN], at, clean * likelihood)
            simd.store(loop.mass[HEARD], at, lossy * (1 - share))
            simd.store(loop.mass[LOST], at, lossy * share)
    for first in range(0, CELLS, LANES):
        all_lost += simd.load(loop.outage, first)
        if ack:
            simd.store(loop.outage, first, simd.full(0.0))
    bler = float(simd.total(failed + all_lost))
    lost_share = float(simd.total(all_lost))
    return Verdict(
        bler=bler,
        lost_share=lost_share,
        acks_per_db=float(simd.total(slope)),
        was_lost=0.0 if ack else lost_share / bler,
    )


@helper
def summarise(loop: OuterLoop, sums: Sums) -> None:
    """Scales the probabilities to a sum of 1, and fills the loop's summary and `sums`."""
    everything = simd.full(0.0)
    for at in range(0, loop.mass.size, LANES):
        everything += simd.load(loop.mass, at)
    for first in range(0, CELLS, LANES):
        everything += simd.load(loop.outage, first)
    scale = 1 / simd.total(everything)
    for first in range(0, CELLS, LANES):
        simd.store(loop.outage, first, scale * simd.load(loop.outage, first))
        simd.store(sums.by_offset, first, simd.full(0.0))
    for state in range(3):
        sums.by_state[state] = 0
    for row in range(ROWS):
        sums.by_row[row] = 0
        for state in range(3):
            part = simd.full(0.0)
            for first in range(0, CELLS, LANES):
                at = row * CELLS + first
                mass = simd.maximum(scale * simd.load(loop.mass[state], at), _LEAST_MASS)
                simd.store(loop.mass[state], at, mass)
                part += mass
                if row != CEILING_ROW:
                    simd.store(sums.by_offset, first, simd.load(sums.by_offset, first) + mass)
            sums.by_row[row] += simd.total(part)
            sums.by_state[state] += simd.total(part)
    weights = first_moment = second_moment = simd.full(0.0)
    for first in range(0, CELLS, LANES):
        weight = simd.load(sums.by_offset, first) + simd.load(loop.outage, first)
        offsets_db = simd.load(OFFSETS_DB, first)
        weights += weight
        first_moment += weight * offsets_db
        second_moment += weight * offsets_db * offsets_db
    loop.mean_db = simd.total(first_moment) / simd.total(weights)
    variance = simd.total(second_moment) / simd.total(weights) - loop.mean_db**2
    loop.std_db = math.sqrt(max(variance, 0.0))
    loop.ceiling_share = sums.by_row[CEILING_ROW]


@inline
def _let_time_pass(loop: OuterLoop, target_bler: float, tuning: LoopTuning, sums: Sums) -> None:
    """From what is believed of the block that was sent, to what is believed of the next one."""
    restlessness = _restlessness(target_bler)
    awake = sums.by_state[CLEAN] + sums.by_state[HEARD] + sums.by_state[LOST]
    leaving = tuning.ceiling_jump_share * sums.by_row[CEILING_ROW]
    jumps = sums.spare
    _find_jumps(tuning, jumps)
    drifts = (
        tuning.steady_drift,
        tuning.slight_drift,
        tuning.usual_drift,
        tuning.wide_drift,
        tuning.ceiling_drift,
    )
    for row in range(ROWS):
        first_share = _first_share(row, target_bler, tuning)
        is_shown = loop.is_measured or STEADY_ROW < row < CEILING_ROW
        jump = restlessness * tuning.jump_rate * (tuning.shown_jump_share if is_shown else 1.0)
        stays = 1 - jump - restlessness * (tuning.other_spread_rate + tuning.outage_rate)
        for state in range(3):
            cells = loop.mass[state, row * CELLS : (row + 1) * CELLS]
            _drift(cells, restlessness * drifts[row])
            for first in range(0, CELLS, LANES):
                if row == CEILING_ROW:
                    new = tuning.new_ceiling_share * awake
                    arriving = simd.full(jump * (new + leaving) / CELLS)
                else:
                    arriving = simd.load(sums.by_offset, first) * tuning.other_spread_rate
                    arriving *= restlessness
                    arriving += simd.load(loop.outage, first) * tuning.outage_end_rate
                    arriving *= first_share
                    jumped = jump * (sums.by_row[row] + first_share * leaving)
                    arriving += jumped * simd.load(jumps, first)
                arriving *= sums.by_state[state] / awake
                simd.store(cells, first, stays * simd.load(cells, first) + arriving)
    _start_and_end_losses(loop, restlessness * tuning.loss_rate, tuning)
    for first in range(0, CELLS, LANES):
        falling = simd.load(sums.by_offset, first) + loop.ceiling_share * simd.load(jumps, first)
        outage = (1 - tuning.outage_end_rate) * simd.load(loop.outage, first)
        simd.store(loop.outage, first, outage + restlessness * tuning.outage_rate * falling)


@inline
def _start_and_end_losses(loop: OuterLoop, rate: float, tuning: LoopTuning) -> None:
    for at in range(0, HYPOTHESES, LANES):
        clean = simd.load(loop.mass[CLEAN], at)
        heard = simd.load(loop.mass[HEARD], at)
        lost = simd.load(loop.mass[LOST], at)
        starting = rate * clean
        lasts = 1 - tuning.loss_end_rate
        simd.store(loop.mass[CLEAN], at, clean - starting + tuning.loss_end_rate * (heard + lost))
        simd.store(loop.mass[HEARD], at, lasts * heard + starting * (1 - tuning.lost_share))
        simd.store(loop.mass[LOST], at, lasts * lost + starting * tuning.lost_share)


@inline
def _drift(cells: Real, share: float) -> None:
    """Each cell gives this share to each of its neighbours. One at an end keeps the other share."""
    below = simd.full(cells[0])
    here = simd.load(cells, 0)
    for first in range(0, CELLS, LANES):
        is_last = first + LANES == CELLS
        above = simd.full(cells[CELLS - 1]) if is_last else simd.load(cells, first + LANES)
        neighbours = simd.shifted_up(below, here) + simd.shifted_down(here, above)
        simd.store(cells, first, (1 - 2 * share) * here + share * neighbours)
        below = here
        here = above


@helper
def _recentre(loop: OuterLoop, densities: Real) -> None:
    """Moves the anchor to the mean, where the cells are finest. Each cell takes the density that
    lay so much above it."""
    old_anchor_db = loop.anchor_db
    move_anchor(loop, loop.mean_db)
    shift_db = loop.anchor_db - old_anchor_db
    for state in range(3):
        for row in range(CEILING_ROW):
            cells = loop.mass[state, row * CELLS : (row + 1) * CELLS]
            for cell in range(CELLS):
                densities[cell] = cells[cell] / _WIDTHS[cell]
            for cell in range(CELLS):
                place = math.asinh((OFFSETS_DB[cell] + shift_db) / OFFSET_SCALE_DB) / OFFSET_STEP
                place = min(max(place + (CELLS - 1) / 2, 0.0), CELLS - 1.001)
                below = int(place)
                share = place - below
                density = (1 - share) * densities[below] + share * densities[below + 1]
                cells[cell] = _WIDTHS[cell] * density
