"""Decisions with memory, for any number of threads: outer loop, forecast and stored reports."""

import itertools
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

from linkadapt.adapt import steering
from linkadapt.adapt.ageing import steer_by_forecast
from linkadapt.adapt.decide import decide
from linkadapt.adapt.group import Group, Result
from linkadapt.adapt.history import RESTART_SLOTS, History
from linkadapt.adapt.outer_loop import OuterLoop, Sent
from linkadapt.adapt.pending import Key, Pending, Waiting
from linkadapt.adapt.state import StateLimits, Store, UeState
from linkadapt.arrays import Real
from linkadapt.channel.batch import Batch
from linkadapt.channel.srs import SrsReport

# The result of a first transmission: its decision, its UE, whether it decoded, and the MCS that was
# used if the scheduler says so.
Crc = tuple[int, int, bool, int | None]
Applied = tuple[str, Sent, bool]  # the detector, the grant, and whether it decoded
Learnt = tuple[OuterLoop, History | None]


class Engine:
    """It knows detectors by name only, so what it learnt outlasts a change of bundle."""

    def __init__(self, limits: StateLimits, clock: Callable[[], float] = time.monotonic) -> None:
        self._store, self._pending, self._clock = Store(limits), Pending(), clock
        self.limits, self._lock = limits, threading.Lock()
        # A random start keeps the ids of replicas and of restarts apart, and all below 2**53.
        self._decision_ids = itertools.count(1 + secrets.randbits(52))

    def select(self, group: Group) -> Result:
        batch, steered = Batch.of(group.estimate.gram[None]), group.plan.no_steering(1)
        cell_id, store, fixed = group.cell_id, self._store, group.plan.ladders.fixed
        ageing = group.is_ageing
        with self._lock:
            now = self._clock()
            states = store.use(cell_id, group.ue_ids, now, keep=ageing)
            histories = [state.own_history() for state in states] if ageing else []
            _steer(group, batch, states, histories, steered)
        result = _decide(group, batch, steered, next(self._decision_ids))
        _, _, rows, _, _, detector, decision_id = result
        with self._lock:
            for ue_id, offset, no_choice, row, state in zip(
                group.ue_ids, group.offsets, fixed, rows, states, strict=True
            ):
                if offset is None and not no_choice:
                    self._pending.add((cell_id, decision_id, ue_id), detector, row, state, now)
        return result

    def score(self, group: Group) -> Result:
        """What `select` would give, with no decision id and no change of state."""
        batch, steered = Batch.of(group.estimate.gram[None]), group.plan.no_steering(1)
        with self._lock:
            now = self._clock()
            states = [self._store.find(group.cell_id, ue, now) or UeState() for ue in group.ue_ids]
            histories = (
                [state.history.copy() if state.history else History() for state in states]
                if group.is_ageing
                else []
            )
            _steer(group, batch, states, histories, steered)
        return _decide(group, batch, steered, 0)

    def learn(self, cell_id: int, feedback: Iterable[Crc]) -> list[Applied]:
        with self._lock:
            now = self._clock()
            matched, new = dict[Key, tuple[Waiting, bool]](), []
            for decision_id, ue_id, ack, used_mcs in feedback:
                kept = self._store.find(cell_id, ue_id, now)  # this releases a UE that has expired
                waiting = self._pending.find(key := (cell_id, decision_id, ue_id), now)
                if (
                    waiting
                    and key not in matched
                    and (used_mcs is None or used_mcs == waiting[1][0])
                ):
                    matched[key] = waiting, ack
                    if kept is None:
                        new.append(ue_id)
            if new:
                self._store.keep(cell_id, new, now)
            applied = []
            for key, ((detector, sent, state, _, _), ack) in matched.items():
                self._pending.remove(key)
                state.loop.learn(detector, sent, ack)
                applied.append((detector, sent, ack))
            return applied

    def store_reports(self, cell_id: int, reports: Iterable[tuple[int, SrsReport]]) -> int:
        """Keeps each UE's newest, and returns how many it kept."""
        with self._lock:
            now, newest = self._clock(), dict[int, SrsReport]()
            for ue_id, report in reports:
                state = self._store.find(cell_id, ue_id, now)
                held = newest.get(ue_id) or (state.report if state else None)
                if held is None or not 0 < held.slot - report.slot <= RESTART_SLOTS:
                    newest[ue_id] = report
            self._store.keep_reports(cell_id, newest, now)
            return len(newest)

    def stored_report(self, cell_id: int, ue_id: int) -> SrsReport | None:
        with self._lock:
            state = self._store.find(cell_id, ue_id, self._clock())
            return state.report if state else None

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        with self._lock:
            return self._store.release(cell_id, ue_ids)

    def read_cell(self, cell_id: int) -> dict[int, Learnt]:
        """A copy of what has been learnt of each UE."""
        with self._lock:
            self._store.expire(self._clock())
            return {
                ue_id: (state.loop.copy(), state.history.copy() if state.history else None)
                for ue_id, state in self._store.cells.get(cell_id, {}).items()
            }

    def write_cell(self, cell_id: int, ues: Mapping[int, Learnt]) -> None:
        """Replaces what has been learnt of these UEs."""
        with self._lock:
            states = self._store.use(cell_id, ues, self._clock(), keep=True)
            for state, learnt in zip(states, ues.values(), strict=True):
                state.loop, state.history = learnt

    def sizes(self) -> tuple[int, int, int]:
        """The cells, UEs and bytes of SRS reports that are kept."""
        with self._lock:
            self._store.expire(self._clock(), 256)
            return len(self._store.cells), len(self._store), self._store.srs_bytes


def _steer(
    group: Group,
    batch: Batch,
    states: Sequence[UeState],
    histories: Sequence[History],
    steered: Real,
) -> None:
    for ue, (state, offset) in enumerate(zip(states, group.offsets, strict=True)):
        if offset is not None:
            steered[:, 0, ue, steering.OFFSET] = offset
        elif state.loop.latest_db or state.loop.offsets_db:
            for place, receiver in enumerate(group.plan.receivers):
                steered[place, 0, ue, steering.LOOP_DB] = state.loop.offset_db(receiver.name)
    if group.slot is not None and group.estimate.slots is not None:
        steer_by_forecast(group, group.slot, group.estimate.slots, batch, histories, steered)


def _decide(group: Group, batch: Batch, steered: Real, decision_id: int) -> Result:
    tables, out_of_range, chosen = decide(group.plan, batch, steered)
    place = chosen.item()
    own, flags = tables[:, 0], [flags[0] for flags in out_of_range.tolist()]
    return Result(
        group, own, own[place].tolist(), flags, place, group.plan.receivers[place].name, decision_id
    )
