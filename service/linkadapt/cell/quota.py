"""The limits on state that all cells share, and what is counted against them."""

import math
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from linkadapt.errors import LimitError


@dataclass(frozen=True)
class StateLimits:
    max_cells: int = 1024
    max_ues: int = 50_000
    max_srs_mib: int = 128
    expiry_seconds: float = 300.0


class Usage(NamedTuple):
    cells: int = 0  # that have a UE with state
    ues: int = 0
    srs_bytes: int = 0


# From a number of new decisions to the first of their ids, which count up. Ids always rise.
DecisionIds = Callable[[int], int]


class _FreshIds:
    """A random start keeps the ids of replicas and of restarts apart, and all below 2**53."""

    def __init__(self) -> None:
        self._next = 1 + secrets.randbits(52)

    def __call__(self, count: int) -> int:
        self._next += count
        return self._next - count


class Quota:
    """Its lock is held only to count, so no cell waits for another's work."""

    def __init__(self, limits: StateLimits, decision_ids: DecisionIds | None = None) -> None:
        self.limits = limits
        self.usage = Usage()
        self.num_grants = 0  # so far, in all cells
        self.first_expiry = math.inf  # No UE of any cell expires before this.
        self._decision_ids = decision_ids or _FreshIds()
        self._lock = threading.Lock()

    def take(self, more: Usage) -> None:
        """All of it, or none and a `LimitError`. A negative part is given back."""
        limits = self.limits
        with self._lock:
            usage = Usage(*map(sum, zip(self.usage, more, strict=True)))
            if usage.srs_bytes > limits.max_srs_mib << 20:
                cause = f"stored reports would pass max_srs_mib, {limits.max_srs_mib}"
                raise LimitError("channel_matrix", cause)
            if usage.cells > limits.max_cells:
                raise LimitError("cell_id", f"a new cell would pass max_cells, {limits.max_cells}")
            if usage.ues > limits.max_ues:
                cause = f"new UEs would pass max_ues, {limits.max_ues}: release some"
                raise LimitError("ue_id", cause)
            self.usage = usage

    def expect_expiry(self, at: float) -> None:
        with self._lock:
            self.first_expiry = min(self.first_expiry, at)

    def number(self, num_decisions: int, num_grants: int) -> tuple[int, int]:
        """The first id of so many new decisions, and the number of their first grant."""
        with self._lock:
            first = self._decision_ids(num_decisions), self.num_grants
            self.num_grants += num_grants
        return first
