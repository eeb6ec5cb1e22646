"""One cell: its UEs, their reports and grants in flight, and what it has learnt."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Records, from_rows, zeros
from linkadapt.cell.feedback import AppliedCrc, MatchedFeedback, Tables, apply_feedback
from linkadapt.cell.in_flight import (
    MAX_GRANTS,
    Granted,
    InFlight,
    NewGrants,
    find_grants,
    sent_blocks,
)
from linkadapt.cell.quota import Quota
from linkadapt.cell.reported import ReportedPusch
from linkadapt.cell.ue_table import UeTable
from linkadapt.channel import long_term
from linkadapt.channel.soundings import Report, Soundings
from linkadapt.columns import NONE, FeedbackRow, UeRow
from linkadapt.decision.budget import Budgets
from linkadapt.decision.detector import Detectors
from linkadapt.decision.grants import Choices
from linkadapt.decision.mcs_tables import McsTables
from linkadapt.decision.plan import Plan
from linkadapt.decision.retransmission import HarqHistory, Resend
from linkadapt.errors import LimitError
from linkadapt.learning import context
from linkadapt.learning.cell_prior import no_priors
from linkadapt.learning.course import Course, chart_courses
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outlines import Outline, outline_links
from linkadapt.learning.pusch import Pusch, SentBlock, layer_split_db
from linkadapt.learning.ue_state import BLANK_ROW, Accounts, budgets_of


class AppliedFeedback(NamedTuple):
    """The feedback that was learnt from."""

    num_entries: int = 0
    num_measurements: int = 0
    crcs: Records[AppliedCrc] = zeros(AppliedCrc, 0)
    detectors: Sequence[str] = ()  # the cell's, which `crcs` name by their places
    reported: Records[ReportedPusch] = zeros(ReportedPusch, 0)  # of each entry, learnt from or not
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


class LatestGrant(NamedTuple):
    """What a UE's transmissions are taken to have, where feedback does not say."""

    detector: str
    table: int
    num_layers: int
    full_power_prbs: float
    power_offset_db: float
    target_bler: float


class DecidedBatch(NamedTuple):
    plan: Plan
    puschs: Records[Pusch]
    resends: Sequence[Resend]  # by `UeRow.harq_history`
    detectors: Detectors
    budgets: Budgets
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
        "num_users",
        "priors",
        "ues",
        "weights",
    )

    def __init__(self, quota: Quota, clock: Callable[[], float]) -> None:
        self.lock = threading.Lock()
        self.clock = clock
        self.ues = UeTable(quota)
        self.in_flight = InFlight()
        self.detectors: tuple[str, ...] = ()  # all that it has met. Its arrays are in this order.
        self.priors = no_priors(0)
        self.weights = _no_weights(context.num_features(0))  # of the context
        self.num_users = 0  # `Cells` counts them
        self._quota = quota
        self._columns: tuple[tuple[str, ...], Ints] | None = None  # the last that were asked for

    @property
    def is_empty(self) -> bool:
        ring = self.in_flight.ring
        return not self.ues.rows and not self.priors.tables and ring.first == ring.end

    def learn(
        self,
        feedback: Sequence[FeedbackRow],
        described: Records[SentBlock],
        detectors: Detectors,
        tables: Tables,
        model: LinkModel,
    ) -> AppliedFeedback:
        """`described` is by `FeedbackRow.described`. A new UE for which there is no room costs only
        its own entries."""
        entries = from_rows(FeedbackRow, feedback)
        ue_ids = [entry.ue_id for entry in feedback]
        with self.lock:
            now = self.now()
            ring = self.in_flight.ring
            refusal = None
            self.columns_of(detectors.names)
            places = find_grants(ring, entries, now)
            if not all(map(self.ues.rows.__contains__, ue_ids)):
                refusal = self._keep_senders(feedback, places, now)
            matched = MatchedFeedback(
                entries, self.ues.rows_of(ue_ids), places, ring, described, now
            )
            crcs, reported, observations, num_entries, num_measurements = apply_feedback(
                matched, self._accounts(), tables, model
            )
            if len(observations):
                self.priors = self.priors.after(observations, now)
            return AppliedFeedback(
                num_entries, num_measurements, crcs, self.detectors, reported, refusal
            )

    def _keep_senders(
        self, feedback: Sequence[FeedbackRow], places: Ints, now: float
    ) -> LimitError | None:
        """Makes room for each UE whose entry has something to teach."""
        refusal = None
        for entry, place in zip(feedback, places.tolist(), strict=True):
            if not entry.is_dtx and (place >= 0 or (place == NONE and entry.stands_alone)):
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
                    soundings.long_term = long_term.after(held, report)
                    changed[ue_id] = soundings
            self.ues.keep_soundings(changed, now)
        return len(changed)

    def keep(self, ue_ids: Sequence[int]) -> None:
        """Makes room for these UEs' histories. All of them, or none and a `LimitError`."""
        with self.lock:
            self.ues.keep(ue_ids, self.now())

    def used_at(self, ue_ids: Iterable[int]) -> list[float]:
        """When each UE last had feedback, a report or a grant, or 0."""
        with self.lock:
            times: list[float] = self.ues.states.status["used_at"][
                self.ues.rows_of(ue_ids)
            ].tolist()
            return times

    def keep_alive(self, ue_ids: Sequence[int]) -> float:
        """Puts off the expiry of those that have state. Returns the time, which is then their
        `used_at`."""
        with self.lock:
            now = self.now()
            self.ues.touch(filter(self.ues.rows.__contains__, ue_ids), now)
            return now

    def courses(
        self,
        ue_ids: Sequence[int],
        puschs: Records[Pusch],
        probes: Sequence[bool],
        model: LinkModel,
    ) -> Records[Course]:
        """As `chart_courses`."""
        with self.lock:
            rows = self.ues.rows_of(ue_ids)
            return chart_courses(puschs, rows, np.array(probes), self._accounts(), model)

    def measured_sinr(self, ue_id: int, num_layers: int) -> MeasuredLevel | None:
        """Of each of so many layers."""
        with self.lock:
            self.now()
            sinrs = self.ues.states.histories[self.ues.rows.get(ue_id, BLANK_ROW)].sinrs
            if sinrs.count == 0:
                return None
            split_db = layer_split_db(num_layers)
            return MeasuredLevel(
                newest_db=float(sinrs.levels[0].value_db) + split_db,
                newest_slot=int(sinrs.levels[0].slot),
                mean_db=float(sinrs.mean_db) + split_db,
            )

    def latest_grant(self, ue_id: int) -> LatestGrant | None:
        with self.lock:
            status = self.ues.states.status[self.ues.rows.get(ue_id, BLANK_ROW)]
            if not status.has_grant:
                return None
            sent = status.latest_grant
            block = sent.block
            return LatestGrant(
                detector=self.detectors[block.detector],
                table=int(sent.table),
                num_layers=int(block.pusch.num_layers),
                full_power_prbs=float(block.pusch.full_power_prbs),
                power_offset_db=float(sent.power_offset_db),
                target_bler=float(block.target_bler),
            )

    def decoding_gap(self, ue_id: int) -> tuple[float, float]:
        """`UeStatus.gap_db` and its deviation."""
        with self.lock:
            status = self.ues.states.status[self.ues.rows.get(ue_id, BLANK_ROW)]
            return float(status.gap_db), float(status.gap_std_db)

    def harq_history(self, decision_id: int, ue_id: int, mcs_tables: McsTables) -> HarqHistory:
        with self.lock:
            self.now()
            return self.in_flight.harq_history(decision_id, ue_id, mcs_tables)

    def budgets(
        self, plan: Plan, puschs: Records[Pusch], detectors: Detectors, model: LinkModel
    ) -> Budgets:
        """What is known of each UE beyond its estimate. It changes nothing that was learnt."""
        ue_ids = plan.ues["ue_id"].tolist()
        with self.lock:
            columns = self.columns_of(detectors.names)
            rows = self.ues.rows_of(ue_ids)
            return budgets_of(puschs, plan.ues, rows, self._accounts(), columns, model)

    def outlines(
        self,
        ues: Records[UeRow],
        puschs: Records[Pusch],
        detectors: Detectors,
        detector: int,
        model: LinkModel,
    ) -> Records[Outline]:
        """As `outline_links`, for the enabled detector at this place."""
        ue_ids = ues["ue_id"].tolist()
        with self.lock:
            column = int(self.columns_of(detectors.names)[detector])
            return outline_links(puschs, self.ues.rows_of(ue_ids), column, self._accounts(), model)

    def commit(self, batch: DecidedBatch, winners: Sequence[int], model: LinkModel) -> int:
        """For the batch's groups with these indices: their estimates join their UEs' histories, and
        their grants wait for feedback. Returns the first one's decision id; the rest count up."""
        sizes = batch.plan.groups["num_ues"].tolist()
        count = sum([sizes[index] for index in winners])
        ue_ids = batch.plan.ues["ue_id"].tolist()
        with self.lock:
            now = self.now()
            first_id, first_number = self._quota.number(len(winners), count)
            new = NewGrants(
                winners=np.array(winners, np.int64),
                batch=self._granted(batch),
                rows=self.ues.rows_of(ue_ids),
                first_decision_id=first_id,
                first_number=first_number,
                made_at=now,
            )
            self.in_flight.add(new, count, self.ues.states, model)
            if batch.resends:
                self._add_resends(batch, winners, first_id)
        return first_id

    def blocks_of(self, batch: DecidedBatch) -> Records[SentBlock]:
        """Of each UE of a batch that is not to be granted."""
        with self.lock:
            return sent_blocks(self._granted(batch))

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
                self.ues.widen(context.num_features(len(self.detectors)))
                spare = self.ues.num_features - self.weights.shape[1]
                self.weights = np.pad(self.weights, ((0, 0), (0, spare)))
                self.priors = self.priors.widened(len(self.detectors))
            columns = np.array([self.detectors.index(name) for name in detectors], np.int64)
            self._columns = detectors, columns
        return self._columns[1]

    def forget(self) -> None:
        """What it has learnt from all its UEs. Each keeps its own account."""
        self.priors = no_priors(len(self.detectors))
        self.weights = _no_weights(self.ues.num_features)

    def _accounts(self) -> Accounts:
        return Accounts(self.ues.states, self.weights, self.priors.summaries)

    def _granted(self, batch: DecidedBatch) -> Granted:
        return Granted(
            groups=batch.plan.groups,
            ues=batch.plan.ues,
            puschs=batch.puschs,
            chosen=batch.choices.chosen,
            grants=batch.choices.chosen_grants,
            budgets=batch.budgets.by_detector,
            columns=self.columns_of(batch.detectors.names),
        )


def _no_weights(num_features: int) -> Real:
    return np.zeros((context.ROWS, num_features), np.float32)
