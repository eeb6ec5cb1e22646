"""The state of a cell's UEs, one row each. The caller holds the cell's lock.

A UE has a row, and counts against the limits, from its first feedback, slot or report.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache

import numpy as np

from linkadapt.arrays import Ints
from linkadapt.cell.memory import copy_rows, lazy_array, lazy_zeros
from linkadapt.cell.quota import Quota, Usage
from linkadapt.channel.soundings import Soundings
from linkadapt.learning import context
from linkadapt.learning.forecast import History
from linkadapt.learning.outer_loop import OuterLoop
from linkadapt.learning.ue_state import BLANK_ROW, UeStates, UeStatus

# For each array of `UeStates` but the first, the field of `UeStatus` that says if a row is in use.
_IN_USE = {"histories": "has_history", "loops": "has_feedback", "contexts": "has_feedback"}
# The table is packed once so many rows, and a quarter of all, have been left by their UEs.
_SPARE_ROWS = 16


class UeTable:
    __slots__ = ("_free_rows", "_quota", "first_expiry", "rows", "soundings", "states")

    def __init__(self, quota: Quota) -> None:
        self._quota = quota
        self.rows: dict[int, int] = {}  # by UE id
        self.soundings: dict[int, Soundings] = {}  # likewise
        self.states = _blank_states(context.num_features(0))
        self.first_expiry = math.inf  # No UE expires before this.
        self._free_rows: list[int] = []  # that UEs have left

    @property
    def num_features(self) -> int:
        return int(self.states.contexts.shape[2])

    def rows_of(self, ue_ids: Iterable[int]) -> Ints:
        rows = self.rows
        return np.array([rows.get(ue_id, BLANK_ROW) for ue_id in ue_ids], np.int64)

    def keep(self, ue_ids: Iterable[int], now: float, more_srs_bytes: int = 0) -> None:
        """Gives each UE a row. All of them, or none and a `LimitError`."""
        new = [ue_id for ue_id in ue_ids if ue_id not in self.rows]
        if not new and not more_srs_bytes:
            return
        new = list(dict.fromkeys(new))
        self._quota.take(Usage(int(not self.rows), len(new), more_srs_bytes))
        if (needed := 1 + len(self.rows) + len(new)) > len(self.states.status):
            self._rebuild(max(needed, 2 * len(self.rows)), self.num_features)
        for ue_id in new:
            self.rows[ue_id] = self._free_rows.pop() if self._free_rows else 1 + len(self.rows)
        self.touch(new, now)
        self.first_expiry = min(self.first_expiry, now + self._quota.limits.expiry_seconds)
        self._quota.expect_expiry(self.first_expiry)

    def touch(self, ue_ids: Iterable[int], now: float) -> None:
        used_at = self.states.status["used_at"]
        for ue_id in ue_ids:
            used_at[self.rows[ue_id]] = now

    def keep_soundings(self, changed: Mapping[int, Soundings], now: float) -> None:
        """Each replaces its UE's. All of them, or none and a `LimitError`."""
        growth = sum([soundings.size_bytes for soundings in changed.values()]) - self._srs_bytes(
            changed
        )
        self.keep(changed, now, growth)
        self.soundings.update(changed)
        self.touch(changed, now)

    def widen(self, num_features: int) -> None:
        if num_features > self.num_features:
            self._rebuild(len(self.states.status), num_features)

    def due_to_expire(self, now: float) -> list[int]:
        """The UEs that have been idle for too long. The caller must release them."""
        ue_ids = np.array(list(self.rows), np.int64)
        used_at = self.states.status["used_at"][list(self.rows.values())]
        expiry = used_at + self._quota.limits.expiry_seconds
        self.first_expiry = float(expiry[expiry >= now].min(initial=math.inf))
        return ue_ids[expiry < now].tolist()  # type: ignore[no-any-return]

    def release(self, ue_ids: Collection[int]) -> None:
        """Each id is there once. Unknown ones are passed over."""
        if not (known := [ue_id for ue_id in ue_ids if ue_id in self.rows]):
            return
        is_last = len(known) == len(self.rows)
        self._quota.take(Usage(-is_last, -len(known), -self._srs_bytes(known)))
        rows = np.array([self.rows.pop(ue_id) for ue_id in known])
        for ue_id in known:
            self.soundings.pop(ue_id, None)
        self._free_rows += rows.tolist()
        if is_last or len(self._free_rows) > _SPARE_ROWS + len(self.rows) // 3:
            self._rebuild(1 + len(self.rows), self.num_features)
            return
        status = self.states.status[rows]
        for name, flag in _IN_USE.items():
            array = getattr(self.states, name)
            array[rows[status[flag]]] = array[BLANK_ROW]
        self.states.status[rows] = self.states.status[BLANK_ROW]

    def _srs_bytes(self, ue_ids: Iterable[int]) -> int:
        return sum([self.soundings[ue].size_bytes for ue in ue_ids if ue in self.soundings])

    def _rebuild(self, num_rows: int, num_features: int) -> None:
        """With the UEs in the first rows after BLANK_ROW. One array at a time is there twice."""
        rows = self.rows_of(self.rows)
        places = np.arange(1, 1 + len(self.rows))
        status = self.states.status[rows]
        self.rows = dict(zip(self.rows, places.tolist(), strict=True))
        self._free_rows = []
        if num_rows == 1:
            self.states = _blank_states(num_features)
            return
        new = _new_states(num_rows, num_features)
        new.status[places] = status
        for name, flag in _IN_USE.items():
            used = status[flag]
            copy_rows(getattr(self.states, name), rows[used], getattr(new, name), places[used])
            self.states = self.states._replace(**{name: getattr(new, name)})
        self.states = new


def _new_states(num_rows: int, num_features: int) -> UeStates:
    return UeStates(
        status=lazy_zeros(UeStatus, num_rows),
        histories=lazy_zeros(History, num_rows),
        loops=lazy_zeros(OuterLoop, num_rows),
        contexts=lazy_array(np.dtype(np.float32), num_rows, context.ROWS, num_features),
    )


@lru_cache
def _blank_states(num_features: int) -> UeStates:
    """For all cells that have no UE."""
    return _new_states(1, num_features)
