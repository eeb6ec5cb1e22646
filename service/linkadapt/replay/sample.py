"""Keeps a replay's transmissions: all of them, or of a long one an even random share."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, from_bytes
from linkadapt.cell.reported import ReportedPusch
from linkadapt.diagnosis.puschs import MAX_PUSCHS, Puschs

_SEED = 0
_JOINED_EVERY = 1 << 14  # transmissions


class Replayed(NamedTuple):
    """Each array has an entry for each transmission."""

    puschs: Puschs
    cell_ids: Ints
    our_mcs: Ints  # what the shadow would have granted, or NONE

    def where(self, is_kept: Flags) -> "Replayed":
        return Replayed(self.puschs[is_kept], self.cell_ids[is_kept], self.our_mcs[is_kept])

    def ue_numbers(self) -> Ints:
        """They count from 0. The same id in two cells is two UEs."""
        senders = np.stack([self.cell_ids, self.puschs["ue_id"]], axis=1)
        return np.asarray(np.unique(senders, axis=0, return_inverse=True)[1].ravel())

    def by_cell(self) -> Iterator[tuple[int, "Replayed"]]:
        for cell_id in np.unique(self.cell_ids).tolist():
            yield cell_id, self.where(self.cell_ids == cell_id)


class Sample:
    """A slot's transmissions stay or go together."""

    def __init__(self) -> None:
        self.share = 1.0
        self._kept = Replayed(
            from_bytes(ReportedPusch, []), np.zeros(0, np.uint64), np.zeros(0, np.int64)
        )
        self._lots = np.zeros(0)  # of each that is kept. It stays while that is below the share.
        self._rng = np.random.default_rng(_SEED)
        self._new_puschs: list[bytes] = []
        self._new_cell_ids: list[int] = []
        self._new_mcs: list[int] = []

    def add(self, cell_id: int, puschs: Puschs, our_mcs: Iterable[int]) -> None:
        self._new_puschs.append(puschs.tobytes())
        self._new_cell_ids += [cell_id] * len(puschs)
        self._new_mcs += our_mcs
        if len(self._new_mcs) >= _JOINED_EVERY:
            self.joined()

    def joined(self) -> Replayed:
        new = from_bytes(ReportedPusch, self._new_puschs)
        slots = new["slot"].copy()
        slots[slots < 0] = -1 - np.flatnonzero(slots < 0)
        distinct, places = np.unique(slots, return_inverse=True)
        new_lots = np.where(new["num_prbs"] > 0, self._rng.random(len(distinct))[places], np.inf)
        lots = np.append(self._lots, new_lots)
        while np.count_nonzero(lots < self.share) > MAX_PUSCHS:
            self.share *= 0.8
        self._kept = Replayed(
            from_bytes(ReportedPusch, [self._kept.puschs.tobytes(), new.tobytes()]),
            np.append(self._kept.cell_ids, np.array(self._new_cell_ids, np.uint64)),
            np.append(self._kept.our_mcs, np.array(self._new_mcs, np.int64)),
        ).where(lots < self.share)
        self._lots = lots[lots < self.share]
        self._new_puschs = []
        self._new_cell_ids = []
        self._new_mcs = []
        return self._kept
