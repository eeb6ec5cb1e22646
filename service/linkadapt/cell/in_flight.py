"""A cell's grants that may still get feedback or a retransmission. The caller holds its lock."""

import math
from bisect import bisect_left
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, Records2D, dtype_of
from linkadapt.cell.memory import copy_rows, lazy_zeros
from linkadapt.checks import MAX_EARLIER_ROUNDS
from linkadapt.columns import NONE, FeedbackRow, GroupRow, UeRow
from linkadapt.decision.budget import SinrBudget, shift_db, shift_std_db
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.mcs_tables import McsTables
from linkadapt.decision.retransmission import LEAST_STD_DB, HarqHistory, Resend, SentRound
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import credit, forecast
from linkadapt.learning.account import WORKSPACE
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.pusch import OURS, THEIRS, Pusch, SentBlock
from linkadapt.learning.ue_state import BLANK_ROW, UeStates

# Feedback may be late after any of these.
MAX_GRANTS = 32_768  # newer grants in all cells: one second of a loaded cell
MAX_NEWER_GRANTS = 4096  # to its own UE
MAX_SECONDS = 60.0
_RECENT_GRANTS = 256  # 16 slots of a loaded cell
RELEASED = -2  # in place of a grant whose UE has been released
_SENT = dtype_of(SentBlock)


class GrantInFlight(Record):
    decision_id: int
    number: int  # among the grants of all cells
    made_at: float
    is_answered: bool
    sent: SentBlock


class Ring(NamedTuple):
    """The cell's n-th grant is at the place n % len(grants). Decision ids rise with n."""

    grants: Records[GrantInFlight]
    ue_ids: Ints1D  # of each, or its complement ~id once its UE has been released
    first: int  # the n of the oldest that is kept
    end: int


class Granted(NamedTuple):
    """A decided batch."""

    groups: Records[GroupRow]
    ues: Records[UeRow]
    puschs: Records[Pusch]
    chosen: Ints1D  # these two as in `Choices`
    grants: Records[GrantRecord]
    budgets: Records2D[SinrBudget]  # as in `Budgets`
    columns: Ints1D  # each enabled detector's place among the cell's


class NewGrants(NamedTuple):
    """Those of some groups of a batch."""

    winners: Ints1D  # the groups' indices
    batch: Granted
    rows: Ints1D  # of each UE's state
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

    def add(self, new: NewGrants, count: int, states: UeStates, model: LinkModel) -> None:
        """`count` is how many there are."""
        grants, ue_ids, first, end = self.ring
        if end + count - first > len(grants) < MAX_GRANTS:
            self._resize(end + count - first)
            grants, ue_ids, first, end = self.ring
        _add(self.ring, new, states, model)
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
        self.ring.ue_ids[is_theirs] = ~self.ring.ue_ids[is_theirs]
        return found

    def harq_history(self, decision_id: int, ue_id: int, tables: McsTables) -> HarqHistory:
        """Of the transport block whose latest round that decision granted."""
        found, table, mcs_index, prbs, res_per_prb, latest = _round_of(
            self.ring, min(decision_id, np.iinfo(np.int64).max), ue_id
        )
        if not found:
            cause = f"{decision_id} is no recent decision for this UE and cell: give earlier"
            raise InvalidInputError("decision_id", cause)
        if (resend := self._resends.get((decision_id, ue_id))) is None:
            mcs = tables.rows[table][mcs_index]
            resend = Resend(HarqHistory.of_grant(mcs, prbs, res_per_prb, latest.num_layers), 0)
        if len(resend.history.rounds) >= MAX_EARLIER_ROUNDS:
            raise InvalidInputError("decision_id", f"has had more than {MAX_EARLIER_ROUNDS} rounds")
        return resend.history.after(latest._replace(rv=resend.rv))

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
def _add(ring: Ring, new: NewGrants, states: UeStates, model: LinkModel) -> None:
    """Each grant's estimate joins its UE's history, and a probe is paid for."""
    work: Any = np.empty(1, WORKSPACE)
    batch = new.batch
    count = 0
    for winner, index in enumerate(new.winners):
        group = batch.groups[index]
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            place = (ring.end + count) % len(ring.grants)
            ring.ue_ids[place] = batch.ues[ue].ue_id
            entry = ring.grants[place]
            entry.decision_id = new.first_decision_id + winner
            entry.number = new.first_number + count
            entry.made_at = new.made_at
            entry.is_answered = False
            _describe(batch, index, ue, entry.sent)
            count += 1
            row = new.rows[ue]
            if row == BLANK_ROW:
                entry.sent.block.pusch.known_until = NONE
                continue
            status = states.status[row]
            status.used_at = new.made_at
            status.has_history = True
            forecast.note_grant(states.histories[row], entry.sent.block.pusch, model, work[0].taps)
            if status.standing.has_loop and entry.sent.chooser == OURS:
                credit.count_grant(status.standing.credit, entry.sent.probe_bler)
            status.has_grant = True
            status.latest_grant = entry.sent


@kernel
def sent_blocks(batch: Granted) -> Records[SentBlock]:
    """Of each UE of the batch whose group has a detector."""
    blocks: Any = np.zeros(len(batch.ues), _SENT)
    for index in range(len(batch.groups)):
        group = batch.groups[index]
        if batch.chosen[index] != NONE:
            for ue in range(group.first_ue, group.first_ue + group.num_ues):
                _describe(batch, index, ue, blocks[ue])
    return blocks  # type: ignore[no-any-return]


@inline
def _describe(batch: Granted, index: int, place: int, sent: SentBlock) -> None:
    """Fills `sent` for the UE at this place, in the group with this index."""
    ue = batch.ues[place]
    grant = batch.grants[place]
    budget = batch.budgets[batch.chosen[index], place]
    block = sent.block
    block.pusch = batch.puschs[place]
    block.detector = batch.columns[batch.chosen[index]]
    block.reported_db = grant.reported_db
    block.effective_db = grant.prospect.expected_db - shift_db(budget)
    block.model_std_db = grant.prospect.model_std_db
    block.estimate_std_db = grant.prospect.estimate_std_db
    block.threshold_db = grant.threshold_db
    block.width_db = grant.width_db
    block.target_bler = grant.target_bler
    # A grant that could not meet its target said so, and one with `harq` may have chosen a higher
    # BLER. Both promised their predicted one.
    keeps_target = grant.target_met and (
        ue.binds_target or grant.is_probe or grant.mendable_bler <= grant.target_bler
    )
    block.is_on_credit = budget.has_belief and keeps_target

    sent.table = ue.table
    sent.mcs_index = grant.mcs_index
    sent.modulation_order = grant.modulation_order
    sent.reserved_res = ue.reserved_res
    sent.data_res_per_prb = batch.groups[index].data_res_per_prb
    sent.power_offset_db = ue.power_offset_db
    sent.is_resent = ue.harq_history != NONE
    sent.has_own_offset = not ue.follows_outer_loop
    has_choice = ue.candidate_starts[-1] - ue.candidate_starts[0] > 1
    sent.chooser = OURS if has_choice and ue.follows_outer_loop else THEIRS
    sent.probe_bler = grant.mendable_bler if grant.is_probe else 0.0
    sent.sinr_db = grant.prospect.expected_db
    sent.std_db = math.hypot(shift_std_db(budget), grant.estimate_std_db)
    sent.offset_db = grant.offset_db
    sent.tbs_bits = grant.tbs_bits
    sent.promised_nacks = grant.target_bler if keeps_target else grant.mendable_bler


@kernel
def find_grants(ring: Ring, feedback: Records[FeedbackRow], now: float) -> Ints1D:
    """The place of each entry's grant, or RELEASED, or NONE if that is unknown or late."""
    places = np.full(len(feedback), NONE)
    for index in range(len(feedback)):
        # An id of 2⁶³ or more turns negative here, and so matches none.
        decision_id = int(np.int64(feedback[index].decision_id))
        ue_id = feedback[index].ue_id
        n = _find(ring, decision_id, ue_id)
        if n == NONE:
            if _find(ring, decision_id, ~ue_id) != NONE:
                places[index] = RELEASED
            continue
        entry = ring.grants[n % len(ring.grants)]
        if now - entry.made_at <= MAX_SECONDS and not _has_too_many_newer(ring, n, ue_id):
            places[index] = n % len(ring.grants)
    return places


@inline
def recent_grant_of(ring: Ring, ue_id: int) -> int:
    """The place of the UE's latest, or NONE."""
    for n in range(ring.end - 1, max(ring.first, ring.end - _RECENT_GRANTS) - 1, -1):
        if ring.ue_ids[n % len(ring.grants)] == ue_id:
            return n % len(ring.grants)
    return NONE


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
def _round_of(
    ring: Ring, decision_id: int, ue_id: int
) -> tuple[bool, int, int, int, int, SentRound]:
    """Whether there is such a grant, answered or not. Then its table, MCS index, PRBs and data
    resource elements in each of those, and its round, with RV 0."""
    n = _find(ring, decision_id, ue_id)
    if n == NONE:
        return False, 0, 0, 0, 0, SentRound(0, 0, 0, 0, 0.0, 0.0)
    sent = ring.grants[n % len(ring.grants)].sent
    pusch = sent.block.pusch
    latest = SentRound(
        modulation_order=sent.modulation_order,
        data_res=pusch.num_prbs * sent.data_res_per_prb - sent.reserved_res,
        num_layers=pusch.num_layers,
        rv=0,
        sinr_db=sent.sinr_db,
        std_db=max(sent.std_db, LEAST_STD_DB),
    )
    return True, sent.table, sent.mcs_index, pusch.num_prbs, sent.data_res_per_prb, latest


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
