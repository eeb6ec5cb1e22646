"""What is kept of each UE, within limits. The caller holds a lock."""

from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

from linkadapt.adapt.history import History
from linkadapt.adapt.outer_loop import OuterLoop
from linkadapt.channel.srs import SrsReport
from linkadapt.errors import LimitError

_EXPIRED_AT_ONCE = 16


@dataclass(frozen=True)
class StateLimits:
    max_cells: int = 1024
    max_ues: int = 50_000
    max_srs_mib: int = 128
    expiry_seconds: float = 300.0


class UeState:
    __slots__ = ("__weakref__", "grants", "history", "loop", "released", "report", "used_at")

    def __init__(self) -> None:
        self.loop = OuterLoop()
        self.history: History | None = None
        self.report: SrsReport | None = None
        self.grants, self.used_at, self.released = 0, 0.0, False

    def own_history(self) -> History:
        if self.history is None:
            self.history = History()
        return self.history


class Store:
    """A UE is kept, and counts against the limits, from its first feedback, slot or report. Until
    then it lives only as long as a grant that waits for feedback refers to it."""

    def __init__(self, limits: StateLimits) -> None:
        self.limits, self.srs_bytes = limits, 0
        self.cells: dict[int, dict[int, UeState]] = {}
        self._by_age = OrderedDict[tuple[int, int], UeState]()
        self._passing = WeakValueDictionary[tuple[int, int], UeState]()

    def __len__(self) -> int:
        return len(self._by_age)

    def find(self, cell_id: int, ue_id: int, now: float) -> UeState | None:
        """The state, if it is kept and has not expired."""
        state = self._by_age.get((cell_id, ue_id))
        if state is not None and now - state.used_at > self.limits.expiry_seconds:
            self.release(cell_id, [ue_id])
            return None
        return state

    def use(
        self, cell_id: int, ue_ids: Collection[int], now: float, *, keep: bool
    ) -> list[UeState]:
        """The UEs' states, which need not have been there."""
        states, by_age = [], self._by_age
        for ue_id in ue_ids:
            key, state = (cell_id, ue_id), self.find(cell_id, ue_id, now)
            if state is not None:
                states.append(state)
            elif keep:
                self.keep(cell_id, ue_ids, now)
                states.append(by_age[key])
            else:
                states.append(self._passing.get(key) or self._passing.setdefault(key, UeState()))
                continue
            by_age.move_to_end(key)
            states[-1].used_at = now
        return states

    def keep(self, cell_id: int, ue_ids: Collection[int], now: float) -> None:
        """All of the UEs, or none and a `LimitError`."""
        if new := {ue_id for ue_id in ue_ids if self.find(cell_id, ue_id, now) is None}:
            self.expire(now, _EXPIRED_AT_ONCE + len(new))
            self.check_room(cell_id, len(new), now)
            for ue_id in new:
                state = self._passing.pop((cell_id, ue_id), None) or UeState()
                self.cells.setdefault(cell_id, {})[ue_id] = self._by_age[cell_id, ue_id] = state
                state.used_at = now

    def check_room(self, cell_id: int, more_ues: int, now: float) -> None:
        limits = self.limits
        if len(self.cells) >= limits.max_cells or len(self) + more_ues > limits.max_ues:
            self.expire(now)
        if cell_id not in self.cells and len(self.cells) >= limits.max_cells:
            raise LimitError("cell_id", f"a new cell would pass max_cells, {limits.max_cells}")
        if len(self) + more_ues > limits.max_ues:
            raise LimitError("ue_id", f"new UEs would pass max_ues, {limits.max_ues}: release some")

    def keep_reports(self, cell_id: int, reports: Mapping[int, SrsReport], now: float) -> None:
        """Each replaces its UE's. All of them, or none and a `LimitError`."""
        growth = sum(report.iq.nbytes for report in reports.values())
        if self.srs_bytes + growth > self.limits.max_srs_mib << 20:
            self.expire(now)
            held = sum(_srs_bytes(self.find(cell_id, ue_id, now)) for ue_id in reports)
            if self.srs_bytes + growth - held > self.limits.max_srs_mib << 20:
                cause = f"stored reports would pass max_srs_mib, {self.limits.max_srs_mib}"
                raise LimitError("channel_matrix", cause)
        states = self.use(cell_id, reports, now, keep=True)
        for state, report in zip(states, reports.values(), strict=True):
            self.srs_bytes += report.iq.nbytes - _srs_bytes(state)
            state.report = report

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        """Returns how many of the UEs were known."""
        count = 0
        for ue_id in ue_ids:
            if (state := self._by_age.pop((cell_id, ue_id), None)) is not None:
                del self.cells[cell_id][ue_id]
                if not self.cells[cell_id]:
                    del self.cells[cell_id]
            elif (state := self._passing.pop((cell_id, ue_id), None)) is None:
                continue
            self.srs_bytes -= _srs_bytes(state)
            state.released, state.history, state.report, count = True, None, None, count + 1
        return count

    def expire(self, now: float, most: int | None = None) -> None:
        for _ in range(len(self) if most is None else min(most, len(self))):
            if self.find(*next(iter(self._by_age)), now) is not None:
                return


def _srs_bytes(state: UeState | None) -> int:
    return state.report.iq.nbytes if state is not None and state.report is not None else 0
