"""Finds the block that each entry of feedback is about, and has its UE's account learn from it."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, dtype_of
from linkadapt.cell.in_flight import RELEASED, Ring, recent_grant_of
from linkadapt.cell.reported import ReportedPusch, add_lesson, describe_entry
from linkadapt.columns import HOST_SIDE, NONE, FeedbackRow
from linkadapt.decision.candidates import McsCandidate, look_up_waterfall, size_block
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import forecast
from linkadapt.learning.account import WORKSPACE, Account, Workspace
from linkadapt.learning.cell_prior import CellObservation
from linkadapt.learning.context import Weights
from linkadapt.learning.lessons import Result, learn
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.pusch import (
    NEVER_RECEIVED_DB,
    OURS,
    THEIRS,
    UNKNOWN,
    Block,
    SentBlock,
    is_mapped,
    layer_split_db,
    power_db,
)
from linkadapt.learning.ue_state import BLANK_ROW, Accounts, UeStatus
from linkadapt.model.curves.table import Waterfalls

# The deviation of the effective SINR on PRBs that have nothing in common with its estimate's.
_OTHER_PRBS_DB = 1.5
_DEFAULT_TARGET = 0.1
_MAX_GAP_DB = 30.0


class MatchedFeedback(NamedTuple):
    entries: Records[FeedbackRow]
    rows: Ints1D  # of each one's UE
    places: Ints1D  # of each one's grant in the ring, or NONE or RELEASED
    ring: Ring
    described: Records[SentBlock]  # by `FeedbackRow.described`
    now: float


class Tables(NamedTuple):
    mcs: Records[TableRecord]
    cer: Waterfalls


class AppliedCrc(Record):
    """One of an MCS that we chose, which reached the outer loop."""

    detector: int  # its place among the cell's
    ack: bool
    lost: float  # the probability that no MCS would have decoded
    promised_nacks: float
    offset_db: float  # in its grant


class _Room(Record):
    sent: SentBlock
    result: Result
    mcs: McsCandidate


_CRC = dtype_of(AppliedCrc)
_OBSERVATION = dtype_of(CellObservation)
_REPORTED = dtype_of(ReportedPusch)
_ROOM = dtype_of(_Room)


@kernel
def apply_feedback(
    feedback: MatchedFeedback, accounts: Accounts, tables: Tables, model: LinkModel
) -> tuple[Records[AppliedCrc], Records[ReportedPusch], Records[CellObservation], int, int]:
    """Also returns how many entries were learnt from, and how many of those had a measurement."""
    crcs: Any = np.empty(len(feedback.entries), _CRC)
    reported: Any = np.zeros(len(feedback.entries), _REPORTED)
    observations: Any = np.empty(2 * len(feedback.entries), _OBSERVATION)
    rooms: Any = np.zeros(1, _ROOM)
    work: Any = np.empty(1, WORKSPACE)
    num_entries = num_crcs = num_measurements = num_observations = 0
    for index in range(len(feedback.entries)):
        room = rooms[0]
        entry = feedback.entries[index]
        row = feedback.rows[index]
        place = feedback.places[index]
        is_answer = _is_answer(entry, place, feedback.ring)
        if not _is_repeat(entry, place, feedback.ring, accounts.ues.status[row]):
            granted = accounts.ues.status[row].latest_grant
            if place >= 0:
                granted = feedback.ring.grants[place].sent
            describe_entry(entry, granted, place >= 0, tables.mcs, reported[index])
        if entry.is_dtx:
            if is_answer:
                feedback.ring.grants[place].sent.sinr_db = NEVER_RECEIVED_DB
            continue
        if row == BLANK_ROW or place == RELEASED:
            continue
        if is_answer:
            room.sent = feedback.ring.grants[place].sent
        elif not _find_unanswered_block(feedback, index, accounts, model, work[0], room):
            continue
        _find_result(entry, is_answer, tables, room)
        if not (room.result.has_crc or room.result.has_sinr):
            continue

        status = accounts.ues.status[row]
        status.used_at = feedback.now
        status.has_history = True
        status.has_feedback = True
        account = Account(
            accounts.ues.status[row].standing,
            accounts.ues.histories[row],
            accounts.ues.loops[row],
            Weights(accounts.context, accounts.ues.contexts[row]),
            accounts.priors,
        )
        learnt = learn(
            account, room.sent.block, room.result, model, work[0], observations[num_observations:]
        )
        if reported[index].num_prbs:
            add_lesson(room.sent.block, learnt, account, reported[index])
        num_observations += learnt.num_observations
        num_entries += 1
        num_measurements += entry.has_sinr
        if learnt.sinr_db > NEVER_RECEIVED_DB:
            known_db = entry.measured_sinr_db if entry.has_sinr else room.sent.block.effective_db
            status.gap_db = min(max(learnt.sinr_db - known_db, -_MAX_GAP_DB), _MAX_GAP_DB)
            status.gap_std_db = learnt.std_db
        if not is_answer:
            status.latest_crc_slot = entry.slot + 1
            continue
        # A retransmission may name this grant, and must then know how it went.
        room.sent.sinr_db = learnt.sinr_db
        room.sent.std_db = learnt.std_db
        feedback.ring.grants[place].sent = room.sent
        feedback.ring.grants[place].is_answered = True
        if room.result.has_crc and room.sent.chooser == OURS:
            _describe_crc(room.sent, entry.ack, learnt.was_lost, crcs[num_crcs])
            num_crcs += 1
    observed = observations[:num_observations]
    return crcs[:num_crcs], reported, observed, num_entries, num_measurements


@inline
def _is_answer(entry: FeedbackRow, place: int, ring: Ring) -> bool:
    """Whether the entry is the first about the round that its grant was for."""
    if place < 0 or ring.grants[place].is_answered:
        return False
    sent = ring.grants[place].sent
    return not entry.is_resent or sent.is_resent or sent.chooser == THEIRS


@inline
def _is_repeat(entry: FeedbackRow, place: int, ring: Ring, status: UeStatus) -> bool:
    """As far as that can be told: by its grant's own round, or by its UE's latest slot."""
    if place >= 0 and (not entry.is_resent or ring.grants[place].sent.is_resent):
        return ring.grants[place].is_answered
    return entry.slot != NONE and status.latest_crc_slot == entry.slot + 1


@inline
def _find_unanswered_block(
    feedback: MatchedFeedback,
    index: int,
    accounts: Accounts,
    model: LinkModel,
    work: Workspace,
    room: _Room,
) -> bool:
    """Fills `room.sent` for a transmission that no grant was waiting for. False for a repeat."""
    entry = feedback.entries[index]
    place = feedback.places[index]
    status = accounts.ues.status[feedback.rows[index]]
    history = accounts.ues.histories[feedback.rows[index]]
    if not entry.stands_alone or (place != NONE and not entry.is_resent):
        return False
    is_repeat = status.latest_crc_slot == entry.slot + 1 or forecast.has_sinr_of(
        history, entry.slot
    )
    if entry.slot != NONE and is_repeat:
        return False
    if entry.described != NONE:
        room.sent = feedback.described[entry.described]
        forecast.add_estimate(history, room.sent.block.pusch, model, work.taps)
    elif place != NONE:
        room.sent = feedback.ring.grants[place].sent
    else:
        _take_latest_grant(status, entry, feedback.ring, room)
    sent = room.sent
    may_be_ours = entry.side != HOST_SIDE and (status.has_grant or is_mapped(sent.block.pusch))
    sent.chooser = UNKNOWN if may_be_ours else THEIRS
    sent.probe_bler = 0.0
    sent.is_resent = False
    pusch = sent.block.pusch
    pusch.slot = entry.slot
    pusch.known_until = forecast.usually_known_until(history, entry.slot)
    if not pusch.has_estimate:
        forecast.stand_in_for_estimate(history, sent.block)
    return pusch.has_estimate or entry.has_sinr or history.sinrs.count > 0


@inline
def _take_latest_grant(status: UeStatus, entry: FeedbackRow, ring: Ring, room: _Room) -> None:
    """With none, the UE is taken to be alone with one layer, on unknown PRBs. A measurement that
    names neither its PRBs nor its MCS, as from Msg3, is taken to be at full power."""
    place = NONE if status.has_grant else recent_grant_of(ring, entry.ue_id)
    if place != NONE:  # from before the UE had a row
        status.latest_grant = ring.grants[place].sent
        status.has_grant = True
    room.sent = status.latest_grant
    block = room.sent.block
    pusch = block.pusch
    if not status.has_grant:
        pusch.num_layers = 1
        pusch.group_layers = 1
        pusch.full_power_prbs = math.inf
        block.target_bler = _DEFAULT_TARGET
    elif entry.used_prbs == 0 and entry.used_mcs == NONE:
        _add_gain(block, -power_db(pusch.full_power_prbs, pusch.num_prbs))
        pusch.full_power_prbs = math.inf


@inline
def _find_result(entry: FeedbackRow, is_answer: bool, tables: Tables, room: _Room) -> None:
    """Fills `room.result`, and corrects `room.sent` to the block as it was really sent."""
    sent = room.sent
    result = room.result
    if entry.slot != NONE:
        sent.block.pusch.slot = entry.slot
    if not is_answer:
        _take_stated_link(entry, sent)
    result.moved_db = _move_to_used_prbs(entry, sent) if entry.used_prbs else 0.0
    result.has_outcome = entry.has_outcome
    result.ack = entry.ack
    result.has_sinr = entry.has_sinr
    result.sinr_db = entry.measured_sinr_db
    result.has_crc = entry.has_outcome and not (
        entry.is_resent or sent.is_resent or sent.has_own_offset
    )
    if entry.used_mcs not in (NONE, sent.mcs_index) and is_answer:
        sent.chooser = THEIRS
    if entry.used_mcs == NONE and not is_answer:
        result.has_crc = False
    elif not sent.is_resent and (entry.used_mcs != NONE or entry.used_prbs):
        mcs_index = sent.mcs_index if entry.used_mcs == NONE else entry.used_mcs
        result.has_crc &= _size_again(sent, mcs_index, tables, room.mcs)
    result.chooser = sent.chooser
    result.is_lowest_mcs = sent.mcs_index == 0
    result.probe_bler = sent.probe_bler


@inline
def _take_stated_link(entry: FeedbackRow, sent: SentBlock) -> None:
    """The fields of `Feedback` that only count with no grant."""
    pusch = sent.block.pusch
    if entry.table != NONE:
        sent.table = entry.table
    if entry.described != NONE and not is_mapped(pusch):  # It was decided just as it was sent.
        return
    layers = entry.num_layers if entry.num_layers else pusch.num_layers
    more_db = layer_split_db(layers) - layer_split_db(pusch.num_layers)
    if entry.used_prbs or entry.num_partners:
        pusch.group_layers = layers + entry.num_partners
    pusch.num_layers = layers
    if entry.full_power_prbs:
        more_db += power_db(entry.full_power_prbs, pusch.num_prbs)
        more_db -= power_db(pusch.full_power_prbs, pusch.num_prbs)
        pusch.full_power_prbs = entry.full_power_prbs
    _add_gain(sent.block, more_db)
    if entry.used_prbs:
        sent.reserved_res = 0


@inline
def _move_to_used_prbs(entry: FeedbackRow, sent: SentBlock) -> float:
    """Returns the deviation that the PRBs which differ add to its estimate, in dB. That goes by the
    PRBs in common, over the geometric mean of both sizes. A map has allowed for any PRBs."""
    pusch = sent.block.pusch
    used_end_prb = entry.used_start_prb + entry.used_prbs
    end_prb = min(pusch.start_prb + pusch.num_prbs, used_end_prb)
    common_prbs = max(end_prb - max(pusch.start_prb, entry.used_start_prb), 0)
    common_share = common_prbs / math.sqrt(max(pusch.num_prbs, 1) * entry.used_prbs)
    limit_db = power_db(pusch.full_power_prbs, pusch.num_prbs)
    _add_gain(sent.block, power_db(pusch.full_power_prbs, entry.used_prbs) - limit_db)
    pusch.start_prb = entry.used_start_prb
    pusch.num_prbs = entry.used_prbs
    sent.data_res_per_prb = entry.used_data_res_per_prb
    if pusch.has_estimate:
        return 0.0 if is_mapped(pusch) else _OTHER_PRBS_DB * math.sqrt(max(1 - common_share, 0.0))
    pusch.level.start_prb = entry.used_start_prb
    pusch.level.end_prb = used_end_prb
    return 0.0


@inline
def _add_gain(block: Block, more_db: float) -> None:
    block.pusch.gain_db += more_db
    block.reported_db += more_db
    block.effective_db += more_db


@inline
def _size_again(sent: SentBlock, mcs_index: int, tables: Tables, mcs: McsCandidate) -> bool:
    """For this MCS on its present PRBs. False if no such block could decode. `mcs` is room."""
    pusch = sent.block.pusch
    table = tables.mcs[sent.table]
    if mcs_index >= table.num_rows or sent.reserved_res >= pusch.num_prbs * sent.data_res_per_prb:
        return False
    res_per_prb = sent.data_res_per_prb
    size_block(
        table, mcs_index, pusch.num_prbs, res_per_prb, pusch.num_layers, sent.reserved_res, mcs
    )
    look_up_waterfall(mcs, tables.cer)
    sent.mcs_index = mcs_index
    sent.tbs_bits = mcs.tbs_bits
    sent.modulation_order = mcs.modulation_order
    sent.block.threshold_db = mcs.threshold_db
    sent.block.width_db = mcs.width_db
    return mcs.is_decodable


@inline
def _describe_crc(sent: SentBlock, ack: bool, lost: float, crc: AppliedCrc) -> None:
    crc.detector = sent.block.detector
    crc.ack = ack
    crc.lost = lost
    crc.promised_nacks = sent.promised_nacks
    crc.offset_db = sent.offset_db
