"""All that is tracked, behind one lock, for any number of threads."""

import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, zeros
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.hops import Hops
from linkadapt.channel.pieces import Piece, with_report
from linkadapt.decision.candidates import CandidateCache
from linkadapt.decision.plan import BatchDetectors
from linkadapt.decision.retransmission import HarqHistory, Resend
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.request.feedback import FeedbackEntry
from linkadapt.request.prepared import Begun, Prepared, ue_keys_of
from linkadapt.request.usual import Usual
from linkadapt.tracking import answers, in_flight, learnt, matching, outer_loop
from linkadapt.tracking.answers import Answer
from linkadapt.tracking.cell_losses import Shown
from linkadapt.tracking.harq_rounds import history_up_to
from linkadapt.tracking.in_flight import GrantInFlight, InFlight, NewGrants
from linkadapt.tracking.learnt import LearntCell
from linkadapt.tracking.matching import Told
from linkadapt.tracking.measured_sinr import power_split_db
from linkadapt.tracking.rooms import new_rooms
from linkadapt.tracking.steering import Cells, steer
from linkadapt.tracking.ue_table import StateLimits, UeTable
from linkadapt.tracking.usual_slot import OneCell, steer_usual, take_usual

# Grants between two searches for the passing UEs that are gone, each of which reads every row.
_FORGET_EVERY = 1024


class Applied(NamedTuple):
    """The feedback that was learnt from."""

    num_entries: int
    num_measurements: int
    crcs: Records[Answer]
    detectors: tuple[str, ...]  # the names of their `detector` columns
    refusal: LimitError | None  # if a new UE found no room

    def count_or_refusal(self) -> int:
        """A call that cannot both answer and refuse, refuses only if it has changed nothing."""
        if self.refusal and not self.num_entries:
            raise self.refusal
        return self.num_entries


class MeasuredLevel(NamedTuple):
    newest_db: float
    newest_slot: int
    mean_db: float


class OnlyGroup(NamedTuple):
    """The one of a batch whose grants count."""

    place: int  # among the batch's groups
    resends: Sequence[Resend | None]  # of each of its UEs, if any is a retransmission


class Sizes(NamedTuple):
    cells: int
    ues: int
    srs_bytes: int


class Tracker:
    """It knows detectors by name only, so what it learnt outlasts a change of bundle."""

    def __init__(self, limits: StateLimits, clock: Callable[[], float] = time.monotonic) -> None:
        self.limits, self._clock, self._lock = limits, clock, threading.Lock()
        self._table, self._rooms = UeTable(limits), new_rooms()
        self._columns = lru_cache(self._new_columns)
        self._in_flight = InFlight(zeros(GrantInFlight, in_flight.MAX_GRANTS), 0)
        # By place in the ring: the decision id of the latest retransmission there, and what it was.
        self._resends: dict[int, tuple[int, Resend]] = {}
        # A random start keeps the ids of replicas and of restarts apart, and all below 2**53.
        self._next_decision_id = 1 + secrets.randbits(52)

    def _now(self) -> float:
        """Each use of the table starts here, so that none meets a UE that has expired."""
        self._table.expire(now := float(self._clock()))
        return now

    def learn(
        self, cell_id: int, entries: Records[FeedbackEntry], candidates: CandidateCache
    ) -> Applied:
        """A new UE for which there is no room costs only its own entries."""
        table, refusal = self._table, None
        with self._lock:
            now, ring = self._now(), self._in_flight.ring
            told, is_complete = matching.match(
                self._in_flight, table.handle, np.uint64(cell_id), entries, now
            )
            if not is_complete:
                matching.find_changes(told, ring, candidates)
                refusal = self._place(cell_id, told, now)
            crcs, lessons, num_entries, num_measurements = answers.answer(
                told, ring, table.handle, table.cells.of_cell(cell_id), self._rooms
            )
            if not is_complete and (num_entries or not refusal):
                table.ues["used_at"][told["row"]] = now
            if len(lessons):
                table.cells.teach(cell_id, lessons)
            return Applied(num_entries, num_measurements, crcs, tuple(table.detectors), refusal)

    def _place(self, cell_id: int, told: Records[Told], now: float) -> LimitError | None:
        """Keeps the UEs that are not kept yet, and gives each entry with no grant its UE's row."""
        refusal = None
        for index in np.flatnonzero(told["is_unplaced"]).tolist():
            try:
                self._table.keep(cell_id, [ue_id := told["entry"]["ue_id"].item(index)], now)
            except LimitError as error:
                refusal = error
                continue
            if told["place"][index] < 0:
                told["row"][index] = self._table.kept_row(cell_id, ue_id)
        return refusal

    def measured_sinr(self, cell_id: int, ue_id: int, num_layers: int) -> MeasuredLevel | None:
        """Of each of so many layers."""
        with self._lock:
            self._now()
            row = self._table.kept_row(cell_id, ue_id)
            if not self._table.ues["has_measured"][row]:
                return None
            measured = self._table.measured
            sinr, split_db = (
                measured["sinr"],
                power_split_db(measured["num_layers"][row], num_layers),
            )
            return MeasuredLevel(
                newest_db=float(sinr["values_db"][row, 0]) + split_db,
                newest_slot=int(sinr["slots"][row, 0]),
                mean_db=float(sinr["mean_db"][row]) + split_db,
            )

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        with self._lock:
            self._now()
            return self._table.release(cell_id, ue_ids)

    def store_reports(self, cell_id: int, reports: Iterable[tuple[int, Records[Piece]]]) -> int:
        """Keeps the newest of each UE's PRBs. Returns how many UEs got a new report. All of them,
        or none and a `LimitError`."""
        changed: dict[int, Records[Piece]] = {}
        with self._lock:
            now = self._now()
            for ue_id, single in reports:
                held = changed.get(ue_id, self._table.reports_of(cell_id, ue_id))
                if len(pieces := with_report(held, single)):
                    changed[ue_id] = pieces
            self._table.keep_reports(cell_id, changed, now)
            return len(changed)

    def take_usual(
        self, usual: Usual, entries: Records[FeedbackEntry]
    ) -> tuple[Applied, int] | None:
        """`learn` and then `store_reports`, in one kernel. Also returns how many of the reports it
        took. If an entry is of a new UE or of a changed block, it does nothing and returns None."""
        table, most_bytes = self._table, self.limits.max_srs_mib << 20
        with self._lock:
            now, cell = self._now(), table.cells.of_cell(usual.cell_id)
            taken = take_usual(
                usual.handle,
                entries,
                self._in_flight,
                table.handle,
                cell,
                self._rooms,
                most_bytes,
                now,
            )
            if taken is None:
                return None
            if len(taken.lessons):
                table.cells.teach(usual.cell_id, taken.lessons)
            counts, detectors = (taken.num_entries, taken.num_measurements), tuple(table.detectors)
        return Applied(*counts, taken.crcs, detectors, None), taken.num_reports

    def stored_reports(self, cell_id: int, ue_ids: Iterable[int]) -> list[Hops | None]:
        with self._lock:
            self._now()
            each = [self._table.reports_of(cell_id, ue_id) for ue_id in ue_ids]
        return [Hops(pieces) if len(pieces) else None for pieces in each]

    def keep(self, cell_id: int, ue_ids: Iterable[int]) -> None:
        """Makes room for these UEs' histories. All of them, or none and a `LimitError`."""
        with self._lock:
            self._table.keep(cell_id, ue_ids, self._now())

    def steer(self, prepared: Prepared, *, dry_run: bool) -> None:
        """Gives the batch what is known of each UE beyond its estimate.

        The estimates join the UEs' histories, unless it is a dry run.
        """
        table = self._table
        with self._lock:
            now, columns = self._now(), self._columns(prepared.detectors.names)
            cell_rows = np.array(list(map(table.cells.row_of, prepared.cell_ids)))
            cells = Cells(table.cells.summaries, cell_rows, columns)
            steer(prepared.batch, prepared.asked, table.handle, cells, self._rooms, now, dry_run)

    def steer_usual(
        self, usual: Usual, detectors: BatchDetectors, receiver: ReceiverLaw
    ) -> Begun | None:
        """The same for usual groups, which it first makes a batch of. None at any fault."""
        table = self._table
        with self._lock:
            now, columns = self._now(), self._columns(detectors.names)
            cell = OneCell(table.cells.summaries, table.cells.row_of(usual.cell_id), columns)
            return steer_usual(
                usual.handle, detectors.arrays, receiver, table.handle, cell, self._rooms, now
            )

    def remember(self, prepared: Prepared, only: OnlyGroup | None = None) -> int:
        """Keeps the chosen grants for their feedback and retransmissions: those of all groups, or
        of one `only`. Returns the first group's decision id; the rest count up."""
        table, batch, asked = self._table, prepared.batch, prepared.asked
        num_groups, detectors = len(prepared.cell_ids), prepared.detectors
        first_group, end_group = (0, num_groups) if only is None else (only.place, only.place + 1)
        with self._lock:
            now, before, first_id = self._now(), self._in_flight, self._next_decision_id
            new = NewGrants(first_id, first_group, end_group, self._columns(detectors.names), now)
            if (count := in_flight.add(before, table.handle, batch, asked, new)) < 0:
                # Some UEs are new, and become passing ones.
                for cell_id, ue_id in ue_keys_of(batch, asked, first_group, end_group):
                    table.any_row(cell_id, ue_id)
                count = in_flight.add(before, table.handle, batch, asked, new)
            for ue, resend in enumerate(() if only is None else only.resends):
                if resend is not None:
                    place = (before.num_grants + ue) % len(before.ring)
                    self._resends[place] = first_id + first_group, resend
            self._in_flight = InFlight(before.ring, count)
            self._next_decision_id += num_groups
            if count // _FORGET_EVERY > before.num_grants // _FORGET_EVERY:
                table.forget_passing(oldest_grant=count - len(before.ring))
        return first_id

    def harq_history(
        self, cell_id: int, ue_id: int, decision_id: int, candidates: CandidateCache
    ) -> HarqHistory:
        """Of the transport block whose latest round that decision granted."""
        with self._lock:
            self._now()
            signed_id = min(decision_id, np.iinfo(np.int64).max)
            place = in_flight.place_of(
                self._in_flight, self._table.ues, np.uint64(cell_id), signed_id, ue_id
            )
            if place < 0:
                cause = f"{decision_id} is no recent decision for this UE and cell: give earlier"
                raise InvalidInputError("decision_id", cause)
            resent_in, resend = self._resends.get(place, (0, None))
            entry = self._in_flight.ring[place : place + 1].copy()[0]
        return history_up_to(entry, resend if resent_in == decision_id else None, candidates)

    def read_cell(self, cell_id: int) -> LearntCell:
        """A copy of what has been learnt of the cell and of each of its UEs."""
        with self._lock:
            self._now()
            return learnt.read_cell(self._table, cell_id)

    def write_cell(self, cell_id: int, cell: LearntCell) -> None:
        """Replaces what has been learnt of these UEs. All of it, or none and a `LimitError`."""
        with self._lock:
            learnt.write_cell(self._table, cell_id, cell, self._now(), outer_loop.new_room())

    def cell_losses(self) -> list[tuple[str, Shown]]:
        """Each table that a cell has in use, with its detector's name."""
        with self._lock:
            names = list(self._table.detectors)
            return [(names[one.key.detector], one) for one in self._table.cells.in_use()]

    def sizes(self) -> Sizes:
        with self._lock:
            self._now()
            return Sizes(len(self._table.ues_in_cell), self._table.num_kept, self._table.srs_bytes)

    def _new_columns(self, detectors: tuple[str, ...]) -> Ints:
        return np.array([self._table.column_of(name) for name in detectors])
