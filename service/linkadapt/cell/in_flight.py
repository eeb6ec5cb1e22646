"""A cell's grants that may still get feedback or a retransmission. The caller holds its lock."""

import math
from bisect import bisect_left
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, Records2D, as_row
from linkadapt.cell.memory import copy_rows, lazy_zeros
from linkadapt.checks import MAX_EARLIER_ROUNDS
from linkadapt.columns import MEASURED_SINR, NONE, FeedbackRow, GroupRow, UeRow
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.mcs_tables import McsTables
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.retransmission import HarqHistory, Resend, SentRound
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning.ue_offsets import PROBE_GAP_GRANTS, UeLoop, add_credit
from linkadapt.learning.ue_state import UeStates

# Feedback may be late after any of these.
MAX_GRANTS = 32_768  # newer grants in all cells: one second of a loaded cell
MAX_NEWER_GRANTS = 4096  # to its own UE
MAX_SECONDS = 60.0
_RECENT_GRANTS = 256  # 16 slots of a loaded cell
# A grant that failed was worse than it was thought to be, whatever it had said of itself.
_LEAST_STD_DB = 0.5


class AsSent(Record):
    """A block as it was granted, until feedback says how it was really sent."""

    table: int
    mcs_index: int
    modulation_order: int
    num_layers: int
    reserved_res: int
    start_prb: int
    num_prbs: int
    data_res_per_prb: int
    sinr_db: float  # effective, with all offsets
    std_db: float


class GrantInFlight(Record):
    decision_id: int
    number: int  # among the grants of all cells
    made_at: float
    slot: int
    detector: int  # its place among the cell's
    has_channel: bool  # or else its estimate was its UE's newest measured SINR
    is_answered: bool  # from the start, if the outer loop had no say in it
    sent: AsSent
    offsets: Offsets
    grant: GrantRecord


class Ring(NamedTuple):
    """The cell's n-th grant is at the place n % len(grants). Decision ids rise with n."""

    grants: Records[GrantInFlight]
    ue_ids: Ints1D  # of each, or NONE once its UE has been released
    first: int  # the n of the oldest that is kept
    end: int


class NewGrants(NamedTuple):
    """The chosen detectors' grants of some groups of a batch."""

    winners: Ints1D  # the groups' indices
    groups: Records[GroupRow]
    ues: Records[UeRow]
    rows: Ints1D  # of each UE's state
    chosen: Ints1D  # these two as in `Choices`
    grants: Records[GrantRecord]
    offsets: Records2D[Offsets]  # as in `Budget`
    columns: Ints1D  # each enabled detector's place among the cell's
    first_decision_id: int  # The groups' count up from it,
    first_number: int  # and their grants' from this.
    made_at: float


_EMPTY = Ring(lazy_zeros(GrantInFlight, 0), np.empty(0, np.int64), 0, 0)


class InFlight:
    __slots__ = ("_resends", "oldest_number", "ring")

    def __init__(self) -> None:
        self.ring = _EMPTY
        self.oldest_number = math.inf  # No grant here has a lower `number`.
        self._resends: dict[tuple[int, int], Resend] = {}  # by decision id and UE, oldest first

    def add(self, new: NewGrants, count: int, states: UeStates) -> None:
        """`count` is how many there are."""
        grants, ue_ids, first, end = self.ring
        if end + count - first > len(grants) < MAX_GRANTS:
            self._resize(end + count - first)
            grants, ue_ids, first, end = self.ring
        _add(self.ring, new, states)
        self.ring = Ring(grants, ue_ids, max(first, end + count - len(grants)), end + count)
        self.oldest_number = min(self.oldest_number, new.first_number)

    def add_resend(self, decision_id: int, ue_id: int, resend: Resend) -> None:
        self._resends[decision_id, ue_id] = resend

    def forget_before(self, number: int) -> None:
        """Drops the grants with a lower `number`, and gives back the room that is then spare."""
        grants, ue_ids, first, end = self.ring
        first = _first_from(self.ring, number)
        self.ring = Ring(grants, ue_ids, first, end)
        if first == end:
            self.ring = _EMPTY
            self.oldest_number = math.inf
            self._resends = {}
            return
        oldest = grants[first % len(grants)]
        self.oldest_number = int(oldest.number)
        oldest_id = int(oldest.decision_id)
        self._resends = {
            key: resend for key, resend in self._resends.items() if key[0] >= oldest_id
        }
        if end - first <= len(grants) // 4:
            self._resize(end - first)

    def release(self, ue_ids: Collection[int]) -> set[int]:
        """Their grants can then no longer be named. Returns those of them that had any."""
        is_theirs = np.isin(self.ring.ue_ids, list(ue_ids))
        found = set(self.ring.ue_ids[is_theirs].tolist())
        self.ring.ue_ids[is_theirs] = NONE
        return found

    def harq_history(self, decision_id: int, ue_id: int, tables: McsTables) -> HarqHistory:
        """Of the transport block whose latest round that decision granted."""
        place = _place_of(self.ring, min(decision_id, np.iinfo(np.int64).max), ue_id)
        if place == NONE:
            cause = f"{decision_id} is no recent decision for this UE and cell: give earlier"
            raise InvalidInputError("decision_id", cause)
        sent = as_row(AsSent, self.ring.grants["sent"].item(place))
        prbs = sent.num_prbs
        res_per_prb = sent.data_res_per_prb
        layers = sent.num_layers
        if (resend := self._resends.get((decision_id, ue_id))) is None:
            mcs = tables.rows[sent.table][sent.mcs_index]
            resend = Resend(HarqHistory.of_grant(mcs, prbs, res_per_prb, layers), 0)
        if len(resend.history.rounds) >= MAX_EARLIER_ROUNDS:
            raise InvalidInputError("decision_id", f"has had more than {MAX_EARLIER_ROUNDS} rounds")
        latest = SentRound(
            modulation_order=sent.modulation_order,
            data_res=prbs * res_per_prb - sent.reserved_res,
            num_layers=layers,
            rv=resend.rv,
            sinr_db=sent.sinr_db,
            std_db=max(sent.std_db, _LEAST_STD_DB),
        )
        return resend.history.after(latest)

    def _resize(self, count: int) -> None:
        """To the power of two that holds so many."""
        old = self.ring
        size = min(1 << (count - 1).bit_length(), MAX_GRANTS)
        self.ring = Ring(lazy_zeros(GrantInFlight, size), np.full(size, NONE), old.first, old.end)
        if old.first < old.end:
            kept = np.arange(old.first, old.end)
            copy_rows(old.grants, kept % len(old.grants), self.ring.grants, kept % size)
            self.ring.ue_ids[kept % size] = old.ue_ids[kept % len(old.grants)]


@kernel
def _add(ring: Ring, new: NewGrants, states: UeStates) -> None:
    count = 0
    for winner, index in enumerate(new.winners):
        group = new.groups[index]
        detector = new.chosen[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            place = (ring.end + count) % len(ring.grants)
            row = new.rows[ue]
            ring.ue_ids[place] = new.ues[ue].ue_id
            entry = ring.grants[place]
            entry.decision_id = new.first_decision_id + winner
            entry.number = new.first_number + count
            entry.made_at = new.made_at
            entry.detector = new.columns[detector]
            entry.offsets = new.offsets[detector, ue]
            entry.grant = new.grants[ue]
            _describe(group, new.ues[ue], entry)
            states.status[row].used_at = new.made_at
            if states.status[row].has_loop and not entry.is_answered:
                _count_probe(states.loops[row], entry)
            count += 1


@inline
def _describe(group: GroupRow, ue: UeRow, entry: GrantInFlight) -> None:
    """Completes an entry that has its grant and its offsets."""
    grant = entry.grant
    offsets = entry.offsets
    sent = entry.sent
    has_choice = ue.candidate_starts[-1] - ue.candidate_starts[0] > 1
    entry.is_answered = not (ue.follows_outer_loop and has_choice)
    entry.slot = group.slot
    entry.has_channel = group.source != MEASURED_SINR
    sent.table = ue.table
    sent.mcs_index = grant.mcs_index
    sent.modulation_order = grant.modulation_order
    sent.num_layers = ue.num_layers
    sent.reserved_res = ue.reserved_res
    sent.start_prb = group.start_prb
    sent.num_prbs = group.num_prbs
    sent.data_res_per_prb = group.data_res_per_prb
    sent.sinr_db = grant.expected_sinr_db + grant.offset_db
    sent.std_db = math.sqrt(offsets.forecast_std_db**2 + grant.doubt_db**2 + offsets.loop.std_db**2)


@inline
def _count_probe(loop: UeLoop, entry: GrantInFlight) -> None:
    """A probe pays in advance, so that one whose feedback never comes is paid for too."""
    loop.probe_wait = max(loop.probe_wait - 1, 0)
    if entry.grant.is_probe:
        loop.probe_wait = PROBE_GAP_GRANTS
        loop.probe_decision_id = entry.decision_id
        add_credit(loop, -entry.grant.mendable_bler)


@kernel
def find_waiting(ring: Ring, feedback: Records[FeedbackRow], now: float) -> Ints1D:
    """The place of each entry's grant, or NONE if that is unknown, answered or late."""
    places = np.full(len(feedback), NONE)
    for index in range(len(feedback)):
        # An id of 2⁶³ or more turns negative here, and so matches none.
        decision_id = np.int64(feedback[index].decision_id)
        ue_id = feedback[index].ue_id
        n = _find(ring, int(decision_id), ue_id)
        if n == NONE:
            continue
        entry = ring.grants[n % len(ring.grants)]
        is_late = now - entry.made_at > MAX_SECONDS or _has_too_many_newer(ring, n, ue_id)
        if not (entry.is_answered or is_late):
            places[index] = n % len(ring.grants)
    return places


@inline
def _has_too_many_newer(ring: Ring, n: int, ue_id: int) -> bool:
    if ring.end - n - 1 <= MAX_NEWER_GRANTS:
        return False
    count = 0
    last_place = len(ring.grants) - 1  # a mask, since the size is a power of two
    for newer in range(n + 1, ring.end):
        count += ring.ue_ids[newer & last_place] == ue_id
    return count > MAX_NEWER_GRANTS


@kernel
def _place_of(ring: Ring, decision_id: int, ue_id: int) -> int:
    """Of a grant, answered or not, or NONE."""
    n = _find(ring, decision_id, ue_id)
    return NONE if n == NONE else n % len(ring.grants)


@inline
def _find(ring: Ring, decision_id: int, ue_id: int) -> int:
    """The n of a grant, or NONE."""
    low = ring.first
    high = ring.end
    size = len(ring.grants)
    # Most feedback is for the newest grants. The older ones have left the processor's cache.
    recent = high - _RECENT_GRANTS
    if recent > low and ring.grants[recent % size].decision_id < decision_id:
        low = recent
    while low < high:
        middle = (low + high) // 2
        if ring.grants[middle % size].decision_id < decision_id:
            low = middle + 1
        else:
            high = middle
    while low < ring.end and ring.grants[low % size].decision_id == decision_id:
        if ring.ue_ids[low % size] == ue_id:
            return low
        low += 1
    return NONE


def _first_from(ring: Ring, number: int) -> int:
    """The n of the oldest grant with at least this `number`."""
    numbers = ring.grants["number"]
    kept = range(ring.first, ring.end)
    return ring.first + bisect_left(kept, number, key=lambda n: numbers[n % len(numbers)])
