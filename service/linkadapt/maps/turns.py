"""The A/B test: in each turn a UE gets maps, or is left to its scheduler's own rule.

The lot is a hash of the cell, the UE and the turn, so every replica and every replay draws the
same.
"""

import hashlib
from functools import lru_cache
from typing import NamedTuple, TypeVar

from linkadapt.arrays import Ints

TURN_SLOTS = 1000  # longer than a map lives, and a multiple of every TDD period
_STAGGER_SLOTS = 377  # between the turns of successive UE ids, so that their maps are not all due
_CACHED_LOTS = 1 << 14
_Whole = TypeVar("_Whole", int, Ints)


def turn_of(ue_id: _Whole, slot: _Whole) -> _Whole:
    return (slot + _STAGGER_SLOTS * ue_id % TURN_SLOTS) // TURN_SLOTS


class Turns(NamedTuple):
    """Of one UE."""

    map_share: float
    cell_id: int
    ue_id: int

    def has_maps(self, slot: int) -> bool:
        if self.map_share in (0, 1):
            return self.map_share == 1
        return _lot(self.cell_id, self.ue_id, turn_of(self.ue_id, slot)) < self.map_share

    def expiry_of(self, usual_slot: int) -> int:
        """Of a map that is made in one of its turns with maps. It serves no turn without."""
        if self.has_maps(usual_slot):
            return usual_slot
        return usual_slot - (usual_slot + _STAGGER_SLOTS * self.ue_id) % TURN_SLOTS


@lru_cache(_CACHED_LOTS)
def _lot(cell_id: int, ue_id: int, turn: int) -> float:
    """Uniform on [0, 1)."""
    digest = hashlib.blake2b(f"{cell_id} {ue_id} {turn}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48
