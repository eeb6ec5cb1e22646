"""One outer loop for each UE, across its detectors, ranks and partners.

Most errors of the model are common to all circumstances, so one belief serves them all. Its anchor
holds for those of the latest CRC. Others differ from these by what the cell has learnt, and by a
small offset that the UE learns for each detector and rank class.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Record, Records
from linkadapt.decision.belief import Link
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels.compiler import helper, inline
from linkadapt.learning import outer_loop
from linkadapt.learning.outer_loop import OuterLoop, Prior, Room
from linkadapt.learning.receiver_table import CellLoss, at_knot

MAX_NACKS = 1000  # counted
# A UE's first offset, in a cell that has learnt nothing: against its estimate, and against a
# measured SINR, whose bias is seldom known.
_ESTIMATE_PRIOR = Prior(mean_db=0.0, std_db=0.3, unexpected_share=0.4)
_MEASURED_PRIOR = Prior(mean_db=0.0, std_db=1.2, unexpected_share=0.5)
_UNEXPECTED_IN_KNOWN_CELL = 0.15
# A CRC moves its own class by this × (its predicted BLER − 1 for a NACK), if the UE has others.
_CLASS_STEP_DB = 0.4
_USAGE_STEP = 0.02
# A class with less than this usage forgets this share for each CRC, so that it gets another try.
_IDLE_USAGE = 0.01
_CLASS_FADING = 5e-4
MAX_CLASS_DB = 30.0
# A reported SINR may swing more or less than the one that decides a CRC. The deviation of that
# slope at first and at the least, its limit, and how fast a NACK's odds fall with each dB.
_FIRST_SLOPE_STD = 0.125
_LEAST_SLOPE_STD = 0.02
MAX_SLOPE = 0.5
_LOGITS_PER_DB = 2.5
# Each CRC earns this share of the target as credit, and a NACK that an MCS could mend costs 1.
_SPENDABLE_SHARE = 0.97
_FIRST_CREDIT_BLOCKS = 60  # what so many blocks earn is there from the start
MAX_CREDIT = 6.0
MAX_DEBT = 10.0
# One grant may have this many times the target's BLER at full credit, and in full debt.
_MAX_ALLOWANCE = 1.5
_LEAST_ALLOWANCE = 1 / 6
_CERTAIN_DB = 3.0  # a CRC this far and 3 deviations from its threshold was to be expected
PROBE_GAP_GRANTS = 48  # after a probe, unless its feedback comes sooner


class Circumstances(NamedTuple):
    detector: int  # its place among the cell's
    rank_class: int
    exposure_knot: float


class _KeptCircumstances(Record):
    detector: int
    rank_class: int
    exposure_knot: float


class ClassOffset(Record):
    offset_db: Annotated[float, np.float32]
    usage: Annotated[float, np.float32]  # the share of the latest CRCs; 0 before its first


class UeLoop(Record):
    loop: OuterLoop
    latest: _KeptCircumstances
    nacks: int  # up to MAX_NACKS
    has_settled: bool  # and told its cell
    slope: float  # as in `LoopOffsets`
    slope_variance: float
    credit: float  # in NACKs
    probe_wait: int  # in grants
    probe_decision_id: int


class Learner(NamedTuple):
    """All that steers one UE."""

    own: UeLoop
    classes: Records[ClassOffset]  # [detectors, rank classes]
    cell: Records[CellLoss]  # its cell's, [estimate or measured, detectors, rank classes]


@helper
def cell_prior(cell: Records[CellLoss], is_measured: bool, now: Circumstances) -> Prior:
    loss = cell[int(is_measured), now.detector, now.rank_class]
    knot = now.exposure_knot
    if loss.std_db[0] == 0:
        return _MEASURED_PRIOR if is_measured else _ESTIMATE_PRIOR
    knot = 0.0 if is_measured else knot
    return Prior(
        at_knot(loss.median_db, knot), at_knot(loss.std_db, knot), _UNEXPECTED_IN_KNOWN_CELL
    )


@inline
def read_cell(cell: Records[CellLoss], now: Circumstances, offsets: Offsets) -> None:
    """For a UE that has had no CRC. A cell that has learnt nothing leaves an estimate as it is."""
    is_measured = offsets.measured.is_used
    if is_measured or cell[0, now.detector, now.rank_class].std_db[0] > 0:
        offsets.outer_loop_db, offsets.loop.std_db, _ = cell_prior(cell, is_measured, now)


@inline
def read_loop(learner: Learner, now: Circumstances, offsets: Offsets) -> None:
    own = learner.own
    loop = offsets.loop
    loop.has_belief = True
    loop.origin_db = origin_db(learner, now)
    loop.std_db = own.loop.std_db
    loop.probe_credit = own.credit if own.probe_wait == 0 else 0.0
    loop.slope = own.slope
    loop.allowance = _allowance(own.credit)
    offsets.outer_loop_db = loop.origin_db + own.loop.mean_db


@inline
def _allowance(credit: float) -> float:
    """A small debt is chance, and costs little."""
    if credit > 0:
        return math.pow(_MAX_ALLOWANCE, credit / MAX_CREDIT)
    return math.pow(_LEAST_ALLOWANCE, (credit / MAX_DEBT) ** 2)


@inline
def origin_db(learner: Learner, now: Circumstances) -> float:
    """What the belief's offset of 0 stands for."""
    own_class = learner.classes[now.detector, now.rank_class]
    return _anchor_db(learner, now) + own_class.offset_db


@inline
def _anchor_db(learner: Learner, now: Circumstances) -> float:
    own = learner.own
    latest = learner.own.latest
    then = Circumstances(latest.detector, latest.rank_class, latest.exposure_knot)
    here_db = cell_prior(learner.cell, own.loop.is_measured, now).mean_db
    return (
        own.loop.anchor_db + here_db - cell_prior(learner.cell, own.loop.is_measured, then).mean_db
    )


@inline
def was_certain(known: Prior, link: Link, ack: bool) -> bool:
    """Such a CRC starts no loop, as at the top MCS of a very strong UE."""
    variance = known.std_db**2 + link.width_db**2 + link.fading_db**2 + link.doubt_db**2
    headroom_db = link.sinr_db + known.mean_db - link.threshold_db
    return (headroom_db if ack else -headroom_db) > _CERTAIN_DB + 3 * math.sqrt(variance)


@inline
def start(
    learner: Learner, is_measured: bool, now: Circumstances, link: Link, target: float, room: Room
) -> None:
    """From what the cell knows. An estimate's own error may last, so it widens that."""
    own = learner.own
    known = cell_prior(learner.cell, is_measured, now)
    std_db = math.hypot(known.std_db, link.doubt_db)
    outer_loop.start(own.loop, Prior(known.mean_db, std_db, known.unexpected_share), target, room)
    own.loop.is_measured = is_measured
    own.has_settled = False
    own.nacks = 0
    own.slope = 0.0
    own.slope_variance = _FIRST_SLOPE_STD**2
    own.credit = min(_FIRST_CREDIT_BLOCKS * target, MAX_CREDIT)
    _move_to(own, now)
    for detector in range(learner.classes.shape[0]):
        for rank_class in range(learner.classes.shape[1]):
            one = learner.classes[detector, rank_class]
            one.offset_db = one.usage = 0.0


@inline
def learn(
    learner: Learner,
    now: Circumstances,
    sent: Link,
    swing_db: float,
    ack: bool,
    target: float,
    room: Room,
) -> float:
    """`sent.sinr_db` holds no offset. Returns the probability that no MCS would have decoded."""
    own = learner.own
    link = Link(
        sinr_db=sent.sinr_db + origin_db(learner, now) + own.slope * swing_db,
        threshold_db=sent.threshold_db,
        width_db=sent.width_db,
        fading_db=sent.fading_db,
        doubt_db=sent.doubt_db,
    )
    own.loop.anchor_db = _anchor_db(learner, now)
    _move_to(own, now)
    was_lost, expected = outer_loop.learn(own.loop, link, ack, target, room)
    surprise = (1 - was_lost) * (expected - (not ack))
    _learn_class(learner.classes, now, surprise, own.loop.num_crcs)
    _learn_slope(own, swing_db, surprise, expected)
    own.nacks = min(own.nacks + (not ack), MAX_NACKS)
    return was_lost


@inline
def settle(own: UeLoop, target_bler: float, mendable_nacks: float) -> None:
    """For the CRC of a grant that the belief chose."""
    add_credit(own, _SPENDABLE_SHARE * target_bler - mendable_nacks)


@inline
def add_credit(own: UeLoop, nacks: float) -> None:
    own.credit = min(max(own.credit + nacks, -MAX_DEBT), MAX_CREDIT)


@inline
def _move_to(own: UeLoop, now: Circumstances) -> None:
    own.latest.detector, own.latest.rank_class, own.latest.exposure_knot = now


@inline
def _learn_slope(own: UeLoop, swing_db: float, surprise: float, expected_bler: float) -> None:
    """One Kalman step of a logistic regression."""
    lever = _LOGITS_PER_DB * swing_db
    information = expected_bler * (1 - expected_bler) * lever**2
    own.slope_variance = max(1 / (1 / own.slope_variance + information), _LEAST_SLOPE_STD**2)
    own.slope = min(max(own.slope + own.slope_variance * lever * surprise, -MAX_SLOPE), MAX_SLOPE)


@inline
def _learn_class(
    classes: Records[ClassOffset], now: Circumstances, surprise: float, num_crcs: int
) -> None:
    usage_step = max(1 / num_crcs, _USAGE_STEP)
    for detector in range(classes.shape[0]):
        for rank_class in range(classes.shape[1]):
            one = classes[detector, rank_class]
            if detector == now.detector and rank_class == now.rank_class:
                one.usage += usage_step * (1 - one.usage)
                moved_db = one.offset_db + _CLASS_STEP_DB * (1 - one.usage) * surprise
                one.offset_db = min(max(moved_db, -MAX_CLASS_DB), MAX_CLASS_DB)
            elif one.usage > 0:
                one.usage = max(one.usage * (1 - usage_step), 1e-6)
                if one.usage < _IDLE_USAGE:
                    one.offset_db *= 1 - _CLASS_FADING if abs(one.offset_db) > 1e-6 else 0
