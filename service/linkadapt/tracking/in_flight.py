"""The grants that wait for feedback, in a ring of the newest. The caller holds a lock."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Record, Records
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.plan import PlanArrays
from linkadapt.kernels.compiler import inline, kernel, one_type_kernel
from linkadapt.request.feedback import Crc
from linkadapt.tracking import outer_loop
from linkadapt.tracking.outer_loop import DetectorOffset
from linkadapt.tracking.ue_table import BLANK_ROW, UeRow

# Feedback is late after any of these.
MAX_GRANTS = 32_768  # newer grants in all: one second of a loaded cell
MAX_NEWER_GRANTS = 1024  # to its own UE
MAX_SECONDS = 60.0


class GrantInFlight(Record):
    decision_id: int
    row: int  # of its UE
    serial: int  # of its UE, which may have been released since
    ue_grants: int  # that UE's `num_grants`, with this one
    detector: int  # a column of the UE table
    made_at: float
    is_answered: bool
    was_ack: bool
    grant: GrantRecord


class InFlight(NamedTuple):
    """Grant number g is in `ring[g % len(ring)]`. Decision ids rise with the numbers."""

    ring: Records[GrantInFlight]
    num_grants: int  # so far


class NewGrants(NamedTuple):
    first_decision_id: int  # the batch's groups count up from it
    rows: Ints  # of each UE, or BLANK_ROW if the outer loop has no say in its grant
    columns: Ints  # of each of the plan's detectors
    made_at: float


@one_type_kernel
def add(
    in_flight: InFlight, ues: Records[UeRow], plan: PlanArrays, choices: Choices, new: NewGrants
) -> int:
    """Puts the chosen detectors' grants into the ring. Returns the new `num_grants`."""
    number = in_flight.num_grants
    for index in range(len(plan.groups)):
        group, detector = plan.groups[index], choices.chosen[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            if new.rows[ue] == BLANK_ROW:
                continue
            entry, state = in_flight.ring[number % len(in_flight.ring)], ues[new.rows[ue]]
            state.num_grants, state.last_grant, number = state.num_grants + 1, number, number + 1
            entry.decision_id, entry.made_at = new.first_decision_id + index, new.made_at
            entry.row, entry.serial, entry.ue_grants = new.rows[ue], state.serial, state.num_grants
            entry.detector, entry.is_answered = new.columns[detector], False
            entry.grant = choices.grants[detector, ue]
    return number


@one_type_kernel
def match(
    in_flight: InFlight,
    ues: Records[UeRow],
    cell_id: np.uint64,
    crcs: Records[Crc],
    now: float,
) -> tuple[Ints, Ints]:
    """The index in the ring of each CRC's grant, or −1 if it is unknown, answered or late. Also the
    ids of those grants' UEs that are not kept yet."""
    found, passing, count = np.full(len(crcs), -1), np.empty(len(crcs), np.int64), 0
    for index in range(len(crcs)):
        crc = crcs[index]
        # An id of 2⁶³ or more turns negative here, and so matches none.
        decision_id = int(np.int64(crc.decision_id))
        for number in range(_first_of(in_flight, decision_id), in_flight.num_grants):
            entry = in_flight.ring[number % len(in_flight.ring)]
            state = ues[entry.row]
            if entry.decision_id != decision_id:
                break
            is_its_ue = state.cell_id == cell_id and state.ue_id == crc.ue_id
            was_sent = not crc.has_used_mcs or crc.used_mcs == entry.grant.mcs_index
            if is_its_ue and was_sent and _still_waits(entry, state, now):
                found[index] = number % len(in_flight.ring)
                if not state.is_kept:
                    passing[count], count = crc.ue_id, count + 1
    return found, passing[:count]


@kernel
def answer(
    ring: Records[GrantInFlight],
    found: Ints,
    crcs: Records[Crc],
    ues: Records[UeRow],
    offsets: Records[DetectorOffset],
    answered: Records[GrantInFlight],
) -> int:
    """Tells the outer loop of the CRCs that `match` found, each grant once.

    Copies those grants into `answered`, and returns their number.
    """
    count = 0
    for index in range(len(found)):
        if found[index] < 0 or ring[found[index]].is_answered:
            continue
        entry = ring[found[index]]
        entry.is_answered, entry.was_ack = True, crcs[index].ack
        loop, own = ues[entry.row].loop, offsets[entry.row, :]
        outer_loop.learn(loop, own, entry.detector, entry.grant, entry.was_ack)
        answered[count], count = entry, count + 1
    return count


@inline
def _first_of(in_flight: InFlight, decision_id: int) -> int:
    """The number of the first grant in the ring whose decision id is at least this one."""
    low, high = max(in_flight.num_grants - len(in_flight.ring), 0), in_flight.num_grants
    while low < high:
        middle = (low + high) // 2
        if in_flight.ring[middle % len(in_flight.ring)].decision_id < decision_id:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _still_waits(entry: GrantInFlight, state: UeRow, now: float) -> bool:
    return (
        entry.serial == state.serial
        and not entry.is_answered
        and state.num_grants - entry.ue_grants <= MAX_NEWER_GRANTS
        and now - entry.made_at <= MAX_SECONDS
    )
