"""The grants that wait for feedback. The caller holds a lock."""

from collections import OrderedDict
from operator import itemgetter

from linkadapt.adapt import grants
from linkadapt.adapt.outer_loop import Sent
from linkadapt.adapt.state import UeState

# Feedback is late after this many newer grants in all, newer grants to its UE, or seconds.
MAX_GRANTS, MAX_NEWER_GRANTS, MAX_SECONDS = 32_768, 1024, 60.0
_SENT = itemgetter(
    grants.MCS_INDEX,
    grants.OFFSET_DB,
    grants.TARGET_BLER,
    grants.LOWEST,
    grants.HIGHEST,
    grants.PREDICTED_BLER,
)
Key = tuple[int, int, int]  # cell, decision and UE
Waiting = tuple[str, Sent, UeState, int, float]  # and the UE's count of grants, and the time


class Pending:
    def __init__(self) -> None:
        self._grants = OrderedDict[Key, Waiting]()
        self.remove = self._grants.pop

    def add(self, key: Key, detector: str, row: list[float], state: UeState, now: float) -> None:
        """`row` has the columns of `grants`."""
        state.grants += 1
        self._grants[key] = detector, _SENT(row), state, state.grants, now
        if len(self._grants) > MAX_GRANTS:
            self._grants.popitem(last=False)

    def find(self, key: Key, now: float) -> Waiting | None:
        """None if the feedback is unknown, repeated or late."""
        if (waiting := self._grants.get(key)) is not None:
            _, _, state, count, made_at = waiting
            if (
                state.released
                or state.grants - count > MAX_NEWER_GRANTS
                or now - made_at > MAX_SECONDS
            ):
                return None
        return waiting
