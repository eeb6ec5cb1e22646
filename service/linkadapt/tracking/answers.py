"""Tells each UE's outer loop and SINR forecast of its feedback, and gathers the cell's lessons."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Record, Records, dtype_of
from linkadapt.decision.belief import Link
from linkadapt.decision.offsets import power_db, swing_db
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.feedback import NO_SLOT, FeedbackEntry
from linkadapt.tracking import measured_sinr, outer_loop, series, ue_offsets
from linkadapt.tracking.cell_losses import Lesson
from linkadapt.tracking.directory import BLANK_ROW
from linkadapt.tracking.in_flight import GrantInFlight
from linkadapt.tracking.matching import Change, Told
from linkadapt.tracking.measured_sinr import Measurement
from linkadapt.tracking.receiver_table import CellLoss
from linkadapt.tracking.rooms import Rooms
from linkadapt.tracking.ue_offsets import Circumstances, Learner
from linkadapt.tracking.ue_table import UeArrays

_SETTLED_CRCS = 32  # after so many, and a NACK to bound it from above, an offset is worth telling
_SETTLED_SHARE = 0.3  # unless a ceiling or lost blocks are this likely


class Answer(Record):
    """A CRC that reached the outer loop."""

    detector: int  # a column of the UE table
    ack: bool
    lost: float  # the probability that no MCS would have decoded
    promised_nacks: float
    offset_db: float  # in its grant


_ANSWER, _LESSON = dtype_of(Answer), dtype_of(Lesson)


@one_type_kernel
def answer(
    feedback: Records[Told],
    ring: Records[GrantInFlight],
    table_handle: Handle[UeArrays],
    cell: Records[CellLoss],
    rooms_handle: Handle[Rooms],
) -> tuple[Records[Answer], Records[Lesson], int, int]:
    """Each grant is answered once. Also returns how many entries were learnt from, and how many of
    those had a measurement."""
    table, rooms = table_handle.value, rooms_handle.value
    answers: Any = np.empty(len(feedback), _ANSWER)
    lessons: Any = np.empty(2 * len(feedback), _LESSON)
    num_entries = num_answers = num_measurements = num_lessons = 0
    for index in range(len(feedback)):
        told = feedback[index]
        entry, place, row, change = told.entry, told.place, told.row, told.change
        if row != BLANK_ROW:
            seen = Measurement(entry.sinr_db, entry.slot, 0)
            is_new = measured_sinr.add_alone(table.measured[row], seen, rooms.series)
            table.ues[row].has_measured = True
            num_entries, num_measurements = num_entries + is_new, num_measurements + is_new
        elif place >= 0 and not ring[place].is_answered and table.ues[ring[place].row].is_kept:
            if change.is_unknown and not entry.has_sinr:
                continue
            waiting, out = ring[place], answers[num_answers]
            waiting.is_answered = True
            num_entries, num_measurements = num_entries + 1, num_measurements + entry.has_sinr
            link = _link_as_sent(entry, waiting, change, table, rooms.series)
            if not change.is_unknown:
                out.ack, num_answers, room = entry.ack, num_answers + 1, lessons[num_lessons:]
                num_lessons += _learn(link, waiting, table, cell, rooms.loop, out, room)
    return answers[:num_answers], lessons[:num_lessons], num_entries, num_measurements


class _Sent(NamedTuple):
    link: Link  # with no offset
    is_measured: bool  # its SINR is the receiver's, or a forecast of that
    swing_db: float  # of that SINR
    as_estimated: Link


@inline
def _link_as_sent(
    entry: FeedbackEntry, waiting: GrantInFlight, change: Change, table: UeArrays, room: series.Room
) -> _Sent:
    """Also takes the entry's measurement in. With one, nothing is left of the forecast's error."""
    grant, offsets = waiting.grant, waiting.offsets
    threshold_db = change.threshold_db if change.is_changed else grant.threshold_db
    width_db = change.width_db if change.is_changed else grant.width_db
    doubt_db = math.hypot(grant.doubt_db, change.doubt_db)
    sinr_db, sent = grant.expected_sinr_db, waiting.sent
    asked_power_db = power_db(offsets, waiting.block_format.num_prbs)
    if change.is_changed:
        waiting.block_format, sent.mcs_index = change.block_format, change.mcs_index
    used_power_db = power_db(offsets, waiting.block_format.num_prbs)
    boost_db = used_power_db - asked_power_db
    granted = Link(sinr_db + boost_db, threshold_db, width_db, offsets.forecast_std_db, doubt_db)
    sent.sinr_db, sent.std_db = sent.sinr_db + boost_db, math.hypot(sent.std_db, change.doubt_db)
    if not entry.has_sinr:
        return _Sent(granted, offsets.measured.is_used, swing_db(offsets, 0.0), granted)
    slot = waiting.group.slot if entry.slot == NO_SLOT else entry.slot
    seen = Measurement(entry.sinr_db - used_power_db, slot, waiting.block_format.num_layers)
    state = table.measured[waiting.row]
    above_db = measured_sinr.add_for_grant(state, seen, asked_power_db, offsets, room)
    table.ues[waiting.row].has_measured = True
    if offsets.measured.is_used:  # or else the measurement's bias is not in its offset yet
        sent.sinr_db, sent.std_db = sent.sinr_db + above_db, offsets.loop.std_db
    of_models = grant.doubt_db**2 - offsets.estimate_std_db**2 - offsets.stale_std_db**2
    doubt_db = math.sqrt(max(of_models, 0.0))
    measured = Link(granted.sinr_db + above_db, threshold_db, width_db, 0.0, doubt_db)
    return _Sent(measured, True, swing_db(offsets, above_db), granted)


@inline
def _learn(
    sent: _Sent,
    waiting: GrantInFlight,
    table: UeArrays,
    cell: Records[CellLoss],
    room: outer_loop.Room,
    out: Answer,
    lessons: Records[Lesson],
) -> int:
    """Completes `out`, which holds the CRC. Returns how many lessons it gave."""
    grant, state, count = waiting.grant, table.ues[waiting.row], 0
    learner = Learner(table.loops[waiting.row], table.classes[waiting.row, :], cell)
    own, steered = learner.own, waiting.offsets.loop
    now = Circumstances(waiting.detector, steered.rank_class, steered.exposure_knot)
    out.detector, out.offset_db, out.lost = waiting.detector, grant.offset_db, 0.0
    # A grant that could not meet its target said so, and promised its predicted BLER.
    out.promised_nacks = grant.target_bler if grant.target_met else grant.mendable_bler
    if not state.has_loop:
        known = ue_offsets.cell_prior(cell, sent.is_measured, now)
        if ue_offsets.was_certain(known, sent.link, out.ack):
            return 0
    # Once SINRs come with CRCs, the offset is from those. Until then an estimate is preferred.
    prefers_measured = table.measured[waiting.row].residual.num_seen > 0
    is_preferred_kind = sent.is_measured == prefers_measured
    if not state.has_loop or (is_preferred_kind and own.loop.is_measured != prefers_measured):
        if not state.has_loop and not waiting.offsets.measured.is_used:
            count += _tell_first_crc(sent.as_estimated, False, now, out.ack, lessons[count])
        if sent.is_measured:
            count += _tell_first_crc(sent.link, True, now, out.ack, lessons[count])
        ue_offsets.start(learner, sent.is_measured, now, sent.link, grant.target_bler, room)
        state.has_loop = True
    if grant.is_probe:
        ue_offsets.add_credit(own, grant.mendable_bler)
        if own.probe_decision_id == waiting.decision_id:
            own.probe_wait = 0
    if sent.is_measured == own.loop.is_measured:
        out.lost = ue_offsets.learn(
            learner, now, sent.link, sent.swing_db, out.ack, grant.target_bler, room
        )
    if steered.has_belief:
        ue_offsets.settle(own, grant.target_bler, 0.0 if out.ack else 1 - out.lost)
    if count == 0 and out.ack and _has_just_settled(own):
        level_db = ue_offsets.origin_db(learner, now) + own.loop.mean_db
        count += _tell(own.loop.is_measured, now, level_db, own.loop.std_db, lessons[count])
        if own.loop.is_measured and waiting.group.has_channel:
            level_db += table.measured[waiting.row].residual.mean_db
            count += _tell(False, now, level_db, own.loop.std_db, lessons[count])
    return count


@inline
def _has_just_settled(own: ue_offsets.UeLoop) -> bool:
    is_plain = max(own.loop.ceiling_share, own.loop.lost_share) < _SETTLED_SHARE
    if own.has_settled or own.loop.num_crcs < _SETTLED_CRCS or own.nacks == 0 or not is_plain:
        return False
    own.has_settled = True
    return True


@inline
def _tell_first_crc(
    link: Link, is_measured: bool, now: Circumstances, ack: bool, out: Lesson
) -> int:
    std_db = math.sqrt(link.width_db**2 + link.fading_db**2 + link.doubt_db**2)
    _tell(is_measured, now, link.threshold_db - link.sinr_db, std_db, out)
    out.is_first_crc, out.ack = True, ack
    return 1


@inline
def _tell(
    is_measured: bool, now: Circumstances, level_db: float, std_db: float, out: Lesson
) -> int:
    out.is_measured, out.detector, out.rank_class = is_measured, now.detector, now.rank_class
    out.exposure_knot = 0.0 if is_measured else now.exposure_knot
    out.is_first_crc, out.ack, out.level_db, out.std_db = False, False, level_db, std_db
    return 1
