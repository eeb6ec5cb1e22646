"""One cell: its UEs, their reports and grants in flight, and what it has learnt."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, from_rows, zeros
from linkadapt.cell.feedback import AppliedCrc, MatchedFeedback, apply_feedback
from linkadapt.cell.in_flight import MAX_GRANTS, InFlight, NewGrants, find_waiting
from linkadapt.cell.quota import Quota
from linkadapt.cell.ue_table import UeTable
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.soundings import Report, Soundings, SrsBand
from linkadapt.columns import NONE, FeedbackRow
from linkadapt.decision.detector import Detectors
from linkadapt.decision.grants import Choices
from linkadapt.decision.mcs_tables import McsTables
from linkadapt.decision.offsets import Budget
from linkadapt.decision.plan import Plan
from linkadapt.decision.retransmission import HarqHistory, Resend
from linkadapt.errors import LimitError
from linkadapt.learning.ageing import Estimates, remember_estimates
from linkadapt.learning.budget import budget_of
from linkadapt.learning.cell_losses import no_losses
from linkadapt.learning.measured_sinr import power_split_db
from linkadapt.learning.ue_state import BLANK_ROW
from linkadapt.learning.workspace import workspace
from linkadapt.model.curves.table import Waterfalls


class AppliedFeedback(NamedTuple):
    """The feedback that was learnt from."""

    num_entries: int = 0
    num_measurements: int = 0
    crcs: Records[AppliedCrc] = zeros(AppliedCrc, 0)
    detectors: Sequence[str] = ()  # the cell's, which `crcs` name by their places
    refusal: LimitError | None = None  # if a new UE found no room

    def count_or_refusal(self) -> int:
        """A call that cannot both answer and refuse, refuses only if it has changed nothing."""
        if self.refusal and not self.num_entries:
            raise self.refusal
        return self.num_entries


class MeasuredLevel(NamedTuple):
    newest_db: float
    newest_slot: int
    mean_db: float


class DecidedBatch(NamedTuple):
    plan: Plan
    srs_bands: Records[SrsBand]  # as in `ChannelSources`
    resends: Sequence[Resend]  # by `UeRow.harq_history`
    channels: ChannelBatch
    detectors: Detectors
    budget: Budget
    choices: Choices


class Cell:
    """Serves any number of threads. It holds its lock only to read or change its state, and never
    while groups are decided.

    It knows detectors by name only, so what it has learnt outlasts a change of bundle.
    """

    __slots__ = (
        "_columns",
        "_quota",
        "clock",
        "detectors",
        "in_flight",
        "lock",
        "losses",
        "num_users",
        "ues",
    )

    def __init__(self, quota: Quota, clock: Callable[[], float]) -> None:
        self.lock = threading.Lock()
        self.clock = clock
        self.ues = UeTable(quota)
        self.in_flight = InFlight()
        self.detectors: tuple[str, ...] = ()  # all that it has met. Its arrays are in this order.
        self.losses = no_losses(0)
        self.num_users = 0  # `Cells` counts them
        self._quota = quota
        self._columns: tuple[tuple[str, ...], Ints] | None = None  # the last that were asked for

    @property
    def is_empty(self) -> bool:
        ring = self.in_flight.ring
        return not self.ues.rows and not self.losses.tables and ring.first == ring.end

    def learn(
        self, feedback: Sequence[FeedbackRow], mcs_tables: McsTables, cer_table: Waterfalls
    ) -> AppliedFeedback:
        """A new UE for which there is no room costs only its own entries."""
        entries = from_rows(FeedbackRow, feedback)
        ue_ids = [entry.ue_id for entry in feedback]
        with self.lock:
            now = self.now()
            ring = self.in_flight.ring
            refusal = None
            places = find_waiting(ring, entries, now)
            if not all(map(self.ues.rows.__contains__, ue_ids)):
                refusal = self._keep_senders(feedback, places, now)
            matched = MatchedFeedback(entries, self.ues.rows_of(ue_ids), places, ring.grants, now)
            crcs, observations, num_entries, num_measurements = apply_feedback(
                matched,
                self.ues.states,
                self.losses.summaries,
                mcs_tables.records,
                cer_table,
                workspace(),
            )
            if len(observations):
                self.losses = self.losses.after(observations, now)
            return AppliedFeedback(num_entries, num_measurements, crcs, self.detectors, refusal)

    def _keep_senders(
        self, feedback: Sequence[FeedbackRow], places: Ints, now: float
    ) -> LimitError | None:
        """Makes room for each UE whose entry has something to teach."""
        refusal = None
        for entry, place in zip(feedback, places.tolist(), strict=True):
            if place != NONE or entry.stands_alone:
                try:
                    self.ues.keep([entry.ue_id], now)
                except LimitError as error:
                    refusal = error
        return refusal

    def release(self, ue_ids: Iterable[int]) -> int:
        """Returns how many of the UEs were known."""
        with self.lock:
            self.now()
            return self._release(set(ue_ids))

    def _release(self, ue_ids: set[int]) -> int:
        known = self.in_flight.release(ue_ids) | (ue_ids & self.ues.rows.keys())
        self.ues.release(ue_ids)
        return len(known)

    def store(self, reports: Iterable[tuple[int, Report]]) -> int:
        """Keeps the newest of each UE's PRBs. Returns how many UEs got a new report. All of them,
        or none and a `LimitError`."""
        changed: dict[int, Soundings] = {}
        with self.lock:
            now = self.now()
            for ue_id, report in reports:
                held = changed.get(ue_id) or self.ues.soundings.get(ue_id)
                if soundings := held.with_report(report) if held else Soundings([report]):
                    changed[ue_id] = soundings
            self.ues.keep_soundings(changed, now)
        return len(changed)

    def keep(self, ue_ids: Sequence[int]) -> None:
        """Makes room for these UEs' histories. All of them, or none and a `LimitError`."""
        with self.lock:
            self.ues.keep(ue_ids, self.now())

    def measured_sinr(self, ue_id: int, num_layers: int) -> MeasuredLevel | None:
        """Of each of so many layers."""
        with self.lock:
            self.now()
            states = self.ues.states
            row = self.ues.rows.get(ue_id, BLANK_ROW)
            if not states.status[row].has_measured:
                return None
            measured = states.measured[row]
            sinr = measured.sinr
            split_db = power_split_db(measured.num_layers, num_layers)
            return MeasuredLevel(
                newest_db=float(sinr.values_db[0]) + split_db,
                newest_slot=int(sinr.slots[0]),
                mean_db=float(sinr.mean_db) + split_db,
            )

    def harq_history(self, decision_id: int, ue_id: int, mcs_tables: McsTables) -> HarqHistory:
        with self.lock:
            self.now()
            return self.in_flight.harq_history(decision_id, ue_id, mcs_tables)

    def budget(
        self, plan: Plan, srs_bands: Records[SrsBand], channels: ChannelBatch, detectors: Detectors
    ) -> Budget:
        """What is known of each UE beyond its estimate. It changes nothing that was learnt."""
        with self.lock:
            columns = self.columns_of(detectors.names)
            estimates = self._estimates(plan, srs_bands, channels)
            felt = detectors.interference_felt
            return budget_of(estimates, self.ues.states, self.losses.summaries, columns, felt)

    def commit(self, batch: DecidedBatch, winners: Sequence[int]) -> int:
        """For the batch's groups with these indices: their estimates join their UEs' histories, and
        their grants wait for feedback. Returns the first one's decision id; the rest count up."""
        groups = batch.plan.groups
        ues = batch.plan.ues
        indices = np.array(winners, np.int64)
        sizes = groups["num_ues"].tolist()
        count = sum([sizes[index] for index in winners])
        with self.lock:
            now = self.now()
            columns = self.columns_of(batch.detectors.names)
            estimates = self._estimates(batch.plan, batch.srs_bands, batch.channels)
            remember_estimates(estimates, indices, self.ues.states)
            first_id, first_number = self._quota.number(len(winners), count)
            new = NewGrants(
                winners=indices,
                groups=groups,
                ues=ues,
                rows=estimates.rows,
                chosen=batch.choices.chosen,
                grants=batch.choices.chosen_grants,
                offsets=batch.budget.offsets,
                columns=columns,
                first_decision_id=first_id,
                first_number=first_number,
                made_at=now,
            )
            self.in_flight.add(new, count, self.ues.states)
            if batch.resends:
                self._add_resends(batch, winners, first_id)
        return first_id

    def _add_resends(self, batch: DecidedBatch, winners: Sequence[int], first_id: int) -> None:
        groups = batch.plan.groups
        ues = batch.plan.ues
        starts = groups["first_ue"].tolist()
        sizes = groups["num_ues"].tolist()
        histories = ues["harq_history"].tolist()
        ue_ids = ues["ue_id"].tolist()
        for decision_id, index in enumerate(winners, first_id):
            for ue in range(starts[index], starts[index] + sizes[index]):
                if histories[ue] != NONE:
                    self.in_flight.add_resend(decision_id, ue_ids[ue], batch.resends[histories[ue]])

    def tidy(self) -> None:
        """Lets old grants and idle UEs go, unless the cell is busy: it then does so itself."""
        if self.lock.acquire(blocking=False):
            try:
                self.now()
                if self.in_flight.oldest_number < (oldest := self._quota.num_grants - MAX_GRANTS):
                    self.in_flight.forget_before(oldest)
            finally:
                self.lock.release()

    # The caller of the rest holds the lock.

    def now(self) -> float:
        """Releases the UEs that have been idle for too long, so that no use meets one."""
        now = float(self.clock())
        if now > self.ues.first_expiry and (due := self.ues.due_to_expire(now)):
            self._release(set(due))
        return now

    def columns_of(self, detectors: tuple[str, ...]) -> Ints:
        """Each one's place among the cell's."""
        if self._columns is None or self._columns[0] != detectors:
            if new := tuple(name for name in detectors if name not in self.detectors):
                self.detectors += new
                self.ues.widen(len(self.detectors))
                self.losses = self.losses.widened(len(self.detectors))
            columns = np.array([self.detectors.index(name) for name in detectors], np.int64)
            self._columns = detectors, columns
        return self._columns[1]

    def _estimates(
        self, plan: Plan, srs_bands: Records[SrsBand], channels: ChannelBatch
    ) -> Estimates:
        rows = self.ues.rows_of(plan.ues["ue_id"].tolist())
        return Estimates(plan.groups, plan.ues, srs_bands, channels, rows)
