"""All that is tracked, behind one lock, for any number of threads."""

import secrets
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, empty, from_tuples, zeros
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.hops import Hops, with_report
from linkadapt.channel.srs import SrsReport
from linkadapt.decision.grants import Choices
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import BatchPlan
from linkadapt.kernels.compiler import kernel
from linkadapt.request.feedback import Crc
from linkadapt.request.group import Group
from linkadapt.tracking import in_flight, learnt
from linkadapt.tracking.ageing import Histories, add_forecasts
from linkadapt.tracking.forecast import new_workspace
from linkadapt.tracking.in_flight import GrantInFlight, InFlight, NewGrants
from linkadapt.tracking.learnt import Learnt
from linkadapt.tracking.outer_loop import DetectorOffset, offset_db
from linkadapt.tracking.ue_table import BLANK_ROW, StateLimits, UeRow, UeTable

# Grants between two searches for the passing UEs that are gone, each of which reads every row.
_FORGET_EVERY = 1024


class Applied(NamedTuple):
    """The feedback that reached the outer loop."""

    grants: Records[GrantInFlight]
    detectors: Sequence[str]  # the names of their `detector` columns


class Sizes(NamedTuple):
    cells: int
    ues: int
    srs_bytes: int


class Tracker:
    """It knows detectors by name only, so what it learnt outlasts a change of bundle."""

    def __init__(self, limits: StateLimits, clock: Callable[[], float] = time.monotonic) -> None:
        self.limits, self._clock, self._lock = limits, clock, threading.Lock()
        self._table, self._workspace = UeTable(limits), new_workspace()
        self._in_flight = InFlight(zeros(GrantInFlight, in_flight.MAX_GRANTS), 0)
        # A random start keeps the ids of replicas and of restarts apart, and all below 2**53.
        self._next_decision_id = 1 + secrets.randbits(52)

    def _now(self) -> float:
        """Each use of the table starts here, so that none meets a UE that has expired."""
        self._table.expire(now := float(self._clock()))
        return now

    def learn(self, cell_id: int, feedback: Sequence[Crc]) -> Applied:
        """All of the feedback, or none and a `LimitError`."""
        crcs, table = from_tuples(Crc, feedback), self._table
        with self._lock:
            now = self._now()
            found, new = in_flight.match(self._in_flight, table.ues, np.uint64(cell_id), crcs, now)
            table.keep(cell_id, new.tolist(), now)
            ring, grants = self._in_flight.ring, empty(GrantInFlight, len(crcs))
            count = in_flight.answer(ring, found, crcs, table.ues, table.offsets, grants)
            return Applied(grants[:count], list(table.detectors))

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        with self._lock:
            self._now()
            return self._table.release(cell_id, ue_ids)

    def store_reports(self, cell_id: int, reports: Iterable[tuple[int, SrsReport]]) -> int:
        """Keeps the newest of each UE's PRBs. Returns how many UEs got a new report. All of them,
        or none and a `LimitError`."""
        changed: dict[int, Hops] = {}
        with self._lock:
            now = self._now()
            for ue_id, report in reports:
                held = changed.get(ue_id) or self._table.reports_of(cell_id, ue_id)
                if (hops := with_report(held, report)) is not None:
                    changed[ue_id] = hops
            self._table.keep_reports(cell_id, changed, now)
            return len(changed)

    def stored_reports(self, cell_id: int, ue_ids: Iterable[int]) -> list[Hops]:
        with self._lock:
            self._now()
            return [self._table.reports_of(cell_id, ue_id) for ue_id in ue_ids]

    def keep(self, cell_id: int, ue_ids: Iterable[int]) -> None:
        """Makes room for these UEs' histories. All of them, or none and a `LimitError`."""
        with self._lock:
            self._table.keep(cell_id, ue_ids, self._now())

    def offsets(
        self, groups: Sequence[Group], plan: BatchPlan, channels: ChannelBatch, *, dry_run: bool
    ) -> Records[Offsets]:
        """What is known of each UE beyond its estimate, [detectors, UEs].

        The estimates join the UEs' histories, unless it is a dry run.
        """
        offsets, table = plan.no_offsets(), self._table
        keys = [(one.request.cell_id, ue_id) for one in groups for ue_id in one.request.ue_ids]
        with self._lock:
            now, columns = self._now(), self._columns(plan)
            rows = np.array([table.kept.get(key, BLANK_ROW) for key in keys])
            _read_outer_loops(table.ues, table.offsets, rows, columns, offsets)
            if not dry_run:
                table.ues["used_at"][rows] = now
            if any(group.is_ageing for group in groups):
                stored = Histories(table.ues, table.histories, table.hop_tracks, rows)
                if dry_run:
                    stored = stored.copy()
                add_forecasts(groups, plan, channels, stored, self._workspace, offsets)
        for ue, requested in enumerate([o for one in groups for o in one.request.bmdr_offsets]):
            if requested is not None:
                offsets["bmdr_offset"][:, ue], offsets["outer_loop_db"][:, ue] = requested, 0.0
        return offsets

    def await_feedback(self, groups: Sequence[Group], plan: BatchPlan, choices: Choices) -> int:
        """Remembers the chosen grants. Returns the first group's decision id; the rest count up."""
        table, has_choice, rows = self._table, iter(plan.arrays.ues["has_choice"].tolist()), []
        with self._lock:
            now, before = self._now(), self._in_flight
            for request, _ in groups:
                for ue_id, requested in zip(request.ue_ids, request.bmdr_offsets, strict=True):
                    if next(has_choice) and requested is None:
                        key = request.cell_id, ue_id
                        rows.append(table.kept.get(key) or table.passing_row(*key))
                    else:
                        rows.append(BLANK_ROW)
            new = NewGrants(self._next_decision_id, np.array(rows), self._columns(plan), now)
            count = in_flight.add(before, table.ues, plan.arrays, choices, new)
            self._in_flight = InFlight(before.ring, count)
            self._next_decision_id += len(groups)
            if table.passing and count // _FORGET_EVERY > before.num_grants // _FORGET_EVERY:
                table.forget_passing(oldest_grant=count - len(before.ring))
        return new.first_decision_id

    def read_cell(self, cell_id: int) -> dict[int, Learnt]:
        """A copy of what has been learnt of each UE."""
        with self._lock:
            self._now()
            return learnt.read_cell(self._table, cell_id)

    def write_cell(self, cell_id: int, ues: Mapping[int, Learnt]) -> None:
        """Replaces what has been learnt of these UEs. All of them, or none and a `LimitError`."""
        with self._lock:
            learnt.write_cell(self._table, cell_id, ues, self._now())

    def sizes(self) -> Sizes:
        with self._lock:
            self._now()
            return Sizes(len(self._table.ues_in_cell), len(self._table.kept), self._table.srs_bytes)

    def _columns(self, plan: BatchPlan) -> Ints:
        return np.array([self._table.column_of(detector.name) for detector in plan.detectors.each])


@kernel
def _read_outer_loops(
    ues: Records[UeRow],
    learnt_offsets: Records[DetectorOffset],
    rows: Ints,
    columns: Ints,
    offsets: Records[Offsets],
) -> None:
    for detector, column in enumerate(columns):
        for ue, row in enumerate(rows):
            offsets[detector, ue].outer_loop_db = offset_db(
                ues[row].loop, learnt_offsets[row, column]
            )
