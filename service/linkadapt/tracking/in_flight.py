"""The grants that wait for feedback, in a ring of the newest. The caller holds a lock."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Record, Records
from linkadapt.decision.block_sizes import BlockFormat
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked, AskedGroup
from linkadapt.tracking.directory import BLANK_ROW, find_row
from linkadapt.tracking.ue_offsets import PROBE_GAP_GRANTS, UeLoop, add_credit
from linkadapt.tracking.ue_table import UeArrays, UeRow

# Feedback is late after any of these.
MAX_GRANTS = 32_768  # newer grants in all: one second of a loaded cell
MAX_NEWER_GRANTS = 4096  # to its own UE
MAX_SECONDS = 60.0
_RECENT_GRANTS = 256  # 16 slots of a loaded cell


class AsSent(Record):
    """For a retransmission. Feedback corrects these, and the `block_format` beside them."""

    mcs_index: int
    sinr_db: float  # effective, with all offsets
    std_db: float


class GrantInFlight(Record):
    decision_id: int
    row: int  # of its UE
    serial: int  # of its UE, which may have been released since
    ue_grants: int  # that UE's `num_grants`, with this one
    detector: int  # a column of the UE table
    made_at: float
    is_answered: bool  # from the start, if the outer loop had no say in it
    sent: AsSent
    group: AskedGroup
    block_format: BlockFormat
    offsets: Offsets
    grant: GrantRecord


class InFlight(NamedTuple):
    """Grant number g is in `ring[g % len(ring)]`. Decision ids rise with the numbers."""

    ring: Records[GrantInFlight]
    num_grants: int  # so far


class NewGrants(NamedTuple):
    first_decision_id: int  # the batch's groups count up from it
    first_group: int  # The grants of this one and the next count,
    end_group: int  # up to the one before this.
    columns: Ints  # of each of the batch's detectors
    made_at: float


@one_type_kernel
def add(
    in_flight: InFlight,
    table_handle: Handle[UeArrays],
    batch: Handle[Deciding],
    asked_handle: Handle[Asked],
    new: NewGrants,
) -> int:
    """Puts the chosen detectors' grants into the ring, and returns the new `num_grants`. If any of
    their UEs has no row, it does nothing and returns −1."""
    table, asked, number = table_handle.value, asked_handle.value, in_flight.num_grants
    plan, choices, offsets = batch.value.plan, batch.value.choices, batch.value.offsets
    rows = np.empty(len(asked.ue_ids), np.int64)
    for index in range(new.first_group, new.end_group):
        group, cell_id = plan.groups[index], np.uint64(asked.groups[index].cell_id)
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            rows[ue] = find_row(table.directory, cell_id, asked.ue_ids[ue])
            if rows[ue] == BLANK_ROW:
                return -1
    for index in range(new.first_group, new.end_group):
        group, detector = plan.groups[index], choices.chosen[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            row = rows[ue]
            entry, state = in_flight.ring[number % len(in_flight.ring)], table.ues[row]
            state.num_grants, state.last_grant, number = state.num_grants + 1, number, number + 1
            entry.decision_id, entry.made_at = new.first_decision_id + index, new.made_at
            entry.row, entry.serial, entry.ue_grants = row, state.serial, state.num_grants
            entry.detector = new.columns[detector]
            entry.is_answered = not (asked.ues[ue].has_loop_say and plan.ues[ue].has_choice)
            entry.group, entry.block_format = asked.groups[index], plan.ues[ue].block_format
            entry.offsets, entry.grant = offsets[detector, ue], choices.grants[detector, ue]
            _expect(entry)
            if state.has_loop and not entry.is_answered:
                _count_probe(table.loops[row], entry)
    return number


@inline
def _expect(entry: GrantInFlight) -> None:
    grant, offsets, sent = entry.grant, entry.offsets, entry.sent
    sent.mcs_index, sent.sinr_db = grant.mcs_index, grant.expected_sinr_db + grant.offset_db
    sent.std_db = math.sqrt(offsets.forecast_std_db**2 + grant.doubt_db**2 + offsets.loop.std_db**2)


@inline
def _count_probe(own: UeLoop, entry: GrantInFlight) -> None:
    """A probe pays in advance, so that one whose feedback never comes is paid for too."""
    own.probe_wait = max(own.probe_wait - 1, 0)
    if entry.grant.is_probe:
        own.probe_wait, own.probe_decision_id = PROBE_GAP_GRANTS, entry.decision_id
        add_credit(own, -entry.grant.mendable_bler)


@inline
def find_place(
    in_flight: InFlight, ues: Records[UeRow], cell_id: np.uint64, decision_id: int, ue_id: int
) -> int:
    # An id of 2⁶³ or more turns negative here, and so matches none.
    signed_id = int(np.int64(decision_id))
    for number in range(_first_of(in_flight, signed_id), in_flight.num_grants):
        entry = in_flight.ring[number % len(in_flight.ring)]
        state = ues[entry.row]
        if entry.decision_id != signed_id:
            break
        if state.cell_id == cell_id and state.ue_id == ue_id and state.serial == entry.serial:
            return number % len(in_flight.ring)
    return -1


@one_type_kernel
def place_of(
    in_flight: InFlight, ues: Records[UeRow], cell_id: np.uint64, decision_id: int, ue_id: int
) -> int:
    """Of a grant in the ring, answered or not, or −1."""
    return find_place(in_flight, ues, cell_id, decision_id, ue_id)


@inline
def _first_of(in_flight: InFlight, decision_id: int) -> int:
    """The number of the first grant in the ring whose decision id is at least this one."""
    low, high = max(in_flight.num_grants - len(in_flight.ring), 0), in_flight.num_grants
    # Most feedback is for the newest grants. The older ones have left the processor's cache.
    recent = high - _RECENT_GRANTS
    if recent > low and in_flight.ring[recent % len(in_flight.ring)].decision_id < decision_id:
        low = recent
    while low < high:
        middle = (low + high) // 2
        if in_flight.ring[middle % len(in_flight.ring)].decision_id < decision_id:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def still_waits(entry: GrantInFlight, ues: Records[UeRow], now: float) -> bool:
    return (
        not entry.is_answered
        and ues[entry.row].num_grants - entry.ue_grants <= MAX_NEWER_GRANTS
        and now - entry.made_at <= MAX_SECONDS
    )
