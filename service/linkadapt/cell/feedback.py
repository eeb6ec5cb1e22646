"""Takes feedback to each UE's outer loop and SINR forecast, and gathers what the cell learns."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, Records3D, dtype_of
from linkadapt.cell.in_flight import AsSent, GrantInFlight
from linkadapt.columns import NONE, FeedbackRow
from linkadapt.decision.belief import Link
from linkadapt.decision.candidates import CANDIDATE, McsCandidate, look_up_waterfall, size_block
from linkadapt.decision.mcs_tables import TableRecord
from linkadapt.decision.offsets import power_db, swing_db
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import measured_sinr, ue_offsets
from linkadapt.learning.cell_losses import CellObservation
from linkadapt.learning.measured_sinr import Measurement
from linkadapt.learning.receiver_table import CellLoss
from linkadapt.learning.ue_offsets import Circumstances, Learner, UeLoop
from linkadapt.learning.ue_state import BLANK_ROW, UeStates
from linkadapt.learning.workspace import Workspace, loop_room, series_room
from linkadapt.model.curves.table import Waterfalls

_SETTLED_CRCS = 32  # after so many, and a NACK to bound it from above, an offset is worth telling
_SETTLED_SHARE = 0.3  # unless a ceiling or lost blocks are this likely
# The deviation of the effective SINR on PRBs that have nothing in common with those asked about.
_OTHER_PRBS_DB = 1.5


class MatchedFeedback(NamedTuple):
    entries: Records[FeedbackRow]
    rows: Ints1D  # of each one's UE
    places: Ints1D  # of each one's grant among these, or NONE:
    grants: Records[GrantInFlight]
    now: float


class AppliedCrc(Record):
    """One that reached the outer loop."""

    detector: int  # its place among the cell's
    ack: bool
    lost: float  # the probability that no MCS would have decoded
    promised_nacks: float
    offset_db: float  # in its grant


class _SentLink(NamedTuple):
    link: Link  # with no offset
    is_measured: bool  # its SINR is the receiver's, or a forecast of that
    swing_db: float  # of that SINR
    as_estimated: Link


class _Learning(NamedTuple):
    states: UeStates
    cell: Records3D[CellLoss]
    work: Workspace


_CRC = dtype_of(AppliedCrc)
_OBSERVATION = dtype_of(CellObservation)


@kernel
def apply_feedback(
    feedback: MatchedFeedback,
    states: UeStates,
    cell: Records3D[CellLoss],
    mcs_tables: Records[TableRecord],
    cer_table: Waterfalls,
    work: Workspace,
) -> tuple[Records[AppliedCrc], Records[CellObservation], int, int]:
    """Each grant is answered once. Also returns how many entries were learnt from, and how many of
    those had a measurement."""
    crcs: Any = np.empty(len(feedback.entries), _CRC)
    observations: Any = np.empty(2 * len(feedback.entries), _OBSERVATION)
    room: Any = np.empty(1, CANDIDATE)
    learning = _Learning(states, cell, work)
    num_entries = num_crcs = num_measurements = num_observations = 0
    for index in range(len(feedback.entries)):
        entry = feedback.entries[index]
        row = feedback.rows[index]
        place = feedback.places[index]
        if row == BLANK_ROW:
            continue
        if place == NONE:
            if entry.stands_alone and _add_measurement_alone(entry, row, learning):
                states.status[row].used_at = feedback.now
                num_entries += 1
                num_measurements += 1
            continue
        granted = feedback.grants[place]
        if granted.is_answered:  # by an earlier entry of these
            continue
        block = room[0]
        exists = _find_sent_block(entry, granted, mcs_tables[granted.sent.table], cer_table, block)
        if not (block.is_decodable or entry.has_sinr):
            continue
        granted.is_answered = True
        num_entries += 1
        num_measurements += entry.has_sinr
        sent = _link_as_sent(entry, granted, block, exists, row, learning)
        if block.is_decodable:  # or else its CRC tells nothing
            crcs[num_crcs].ack = entry.ack
            num_observations += _learn_from_crc(
                sent, granted, row, learning, crcs[num_crcs], observations[num_observations:]
            )
            num_crcs += 1
    return crcs[:num_crcs], observations[:num_observations], num_entries, num_measurements


@inline
def _add_measurement_alone(entry: FeedbackRow, row: int, learning: _Learning) -> bool:
    """Returns whether it was new."""
    learning.states.status[row].has_measured = True
    seen = Measurement(entry.measured_sinr_db, entry.slot, 0)
    return measured_sinr.add_alone(learning.states.measured[row], seen, series_room(learning.work))


@inline
def _find_sent_block(
    entry: FeedbackRow,
    granted: GrantInFlight,
    table: TableRecord,
    cer_table: Waterfalls,
    block: McsCandidate,
) -> bool:
    """Fills the MCS and the waterfall of `block` as it was really sent. If there is no such block,
    it is left as it was granted, but not decodable, and the result is False."""
    sent = granted.sent
    block.mcs_index = sent.mcs_index
    block.modulation_order = sent.modulation_order
    block.threshold_db = granted.grant.threshold_db
    block.width_db = granted.grant.width_db
    block.is_decodable = True
    mcs_index = sent.mcs_index if entry.used_mcs == NONE else entry.used_mcs
    if mcs_index == sent.mcs_index and entry.used_prbs == 0:
        return True
    prbs = entry.used_prbs if entry.used_prbs else sent.num_prbs
    res_per_prb = entry.used_data_res_per_prb if entry.used_prbs else sent.data_res_per_prb
    if mcs_index >= table.num_rows or sent.reserved_res >= prbs * res_per_prb:
        block.is_decodable = False
        return False
    size_block(table, mcs_index, prbs, res_per_prb, sent.num_layers, sent.reserved_res, block)
    look_up_waterfall(block, cer_table)
    return True


@inline
def _move_to_used_prbs(entry: FeedbackRow, sent: AsSent) -> float:
    """Returns the deviation that the PRBs which differ add to its SINR, in dB. That goes by the
    PRBs in common, over the geometric mean of both sizes."""
    end_prb = min(sent.start_prb + sent.num_prbs, entry.used_start_prb + entry.used_prbs)
    common_prbs = max(end_prb - max(sent.start_prb, entry.used_start_prb), 0)
    common_share = common_prbs / math.sqrt(sent.num_prbs * entry.used_prbs)
    sent.start_prb = entry.used_start_prb
    sent.num_prbs = entry.used_prbs
    sent.data_res_per_prb = entry.used_data_res_per_prb
    return _OTHER_PRBS_DB * math.sqrt(1 - common_share)


@inline
def _link_as_sent(
    entry: FeedbackRow,
    granted: GrantInFlight,
    block: McsCandidate,
    block_exists: bool,
    row: int,
    learning: _Learning,
) -> _SentLink:
    """Corrects `granted.sent`, and takes the entry's measurement in. With one, nothing is left of
    the forecast's error."""
    grant = granted.grant
    offsets = granted.offsets
    sent = granted.sent
    requested_power_db = power_db(offsets, sent.num_prbs)
    moved_db = _move_to_used_prbs(entry, sent) if entry.used_prbs and block_exists else 0.0
    used_power_db = power_db(offsets, sent.num_prbs)
    sent.mcs_index = block.mcs_index
    sent.modulation_order = block.modulation_order
    sent.sinr_db += used_power_db - requested_power_db
    sent.std_db = math.hypot(sent.std_db, moved_db)
    estimated = Link(
        sinr_db=grant.expected_sinr_db + (used_power_db - requested_power_db),
        threshold_db=block.threshold_db,
        width_db=block.width_db,
        fading_db=offsets.forecast_std_db,
        doubt_db=math.hypot(grant.doubt_db, moved_db),
    )
    if not entry.has_sinr:
        return _SentLink(estimated, offsets.measured.is_used, swing_db(offsets, 0.0), estimated)

    slot = granted.slot if entry.slot == NONE else entry.slot
    seen = Measurement(entry.measured_sinr_db - used_power_db, slot, sent.num_layers)
    above_db = measured_sinr.add_for_grant(
        learning.states.measured[row], seen, requested_power_db, offsets, series_room(learning.work)
    )
    learning.states.status[row].has_measured = True
    if offsets.measured.is_used:  # or else the measurement's bias is not in its offset yet
        sent.sinr_db += above_db
        sent.std_db = offsets.loop.std_db
    of_models = grant.doubt_db**2 - offsets.estimate_std_db**2 - offsets.stale_std_db**2
    measured = Link(
        sinr_db=estimated.sinr_db + above_db,
        threshold_db=block.threshold_db,
        width_db=block.width_db,
        fading_db=0.0,
        doubt_db=math.sqrt(max(of_models, 0.0)),
    )
    return _SentLink(measured, True, swing_db(offsets, above_db), estimated)


@inline
def _learn_from_crc(
    sent: _SentLink,
    granted: GrantInFlight,
    row: int,
    learning: _Learning,
    crc: AppliedCrc,
    observations: Records[CellObservation],
) -> int:
    """Completes `crc`, which holds the outcome. Returns how many `observations` it filled."""
    states = learning.states
    grant = granted.grant
    room = loop_room(learning.work)
    status = states.status[row]
    measured = states.measured[row]
    ue = states.loops[row]
    learner = Learner(ue, states.classes[row, :], learning.cell)
    as_granted = granted.offsets.loop
    now = Circumstances(granted.detector, as_granted.rank_class, as_granted.exposure_knot)
    crc.detector = granted.detector
    crc.offset_db = grant.offset_db
    crc.lost = 0.0
    # A grant that could not meet its target said so, and promised its predicted BLER.
    crc.promised_nacks = grant.target_bler if grant.target_met else grant.mendable_bler
    if not status.has_loop:
        known = ue_offsets.cell_prior(learning.cell, sent.is_measured, now)
        if ue_offsets.was_certain(known, sent.link, crc.ack):
            return 0

    # Once SINRs come with CRCs, the offset is from those. Until then an estimate is preferred.
    count = 0
    prefers_measured = measured.residual.num_seen > 0
    is_preferred_kind = sent.is_measured == prefers_measured
    if not status.has_loop or (is_preferred_kind and ue.loop.is_measured != prefers_measured):
        if not status.has_loop and not granted.offsets.measured.is_used:
            _observe_first_crc(sent.as_estimated, False, now, crc.ack, observations[count])
            count += 1
        if sent.is_measured:
            _observe_first_crc(sent.link, True, now, crc.ack, observations[count])
            count += 1
        ue_offsets.start(learner, sent.is_measured, now, sent.link, grant.target_bler, room)
        status.has_loop = True

    if grant.is_probe:
        ue_offsets.add_credit(ue, grant.mendable_bler)
        if ue.probe_decision_id == granted.decision_id:
            ue.probe_wait = 0
    if sent.is_measured == ue.loop.is_measured:
        crc.lost = ue_offsets.learn(
            learner, now, sent.link, sent.swing_db, crc.ack, grant.target_bler, room
        )
    if as_granted.has_belief:
        ue_offsets.settle(ue, grant.target_bler, 0.0 if crc.ack else 1 - crc.lost)

    if count or not (crc.ack and _has_just_settled(ue)):
        return count
    level_db = ue_offsets.origin_db(learner, now) + ue.loop.mean_db
    _observe_offset(ue.loop.is_measured, now, level_db, ue.loop.std_db, observations[0])
    if not (ue.loop.is_measured and granted.has_channel):
        return 1
    level_db += measured.residual.mean_db
    _observe_offset(False, now, level_db, ue.loop.std_db, observations[1])
    return 2


@inline
def _has_just_settled(ue: UeLoop) -> bool:
    is_plain = max(ue.loop.ceiling_share, ue.loop.lost_share) < _SETTLED_SHARE
    if ue.has_settled or ue.loop.num_crcs < _SETTLED_CRCS or ue.nacks == 0 or not is_plain:
        return False
    ue.has_settled = True
    return True


@inline
def _observe_first_crc(
    link: Link, is_measured: bool, now: Circumstances, ack: bool, out: CellObservation
) -> None:
    std_db = math.sqrt(link.width_db**2 + link.fading_db**2 + link.doubt_db**2)
    _observe_offset(is_measured, now, link.threshold_db - link.sinr_db, std_db, out)
    out.is_first_crc = True
    out.ack = ack


@inline
def _observe_offset(
    is_measured: bool, now: Circumstances, level_db: float, std_db: float, out: CellObservation
) -> None:
    out.is_measured = is_measured
    out.detector = now.detector
    out.rank_class = now.rank_class
    out.exposure_knot = 0.0 if is_measured else now.exposure_knot
    out.is_first_crc = out.ack = False
    out.level_db = level_db
    out.std_db = std_db
