"""What the forecast remembers of one UE.

Two powers are followed, and neither depends on a phase: the UE's own, which no partner changes,
and the share of it that is left after LMMSE. Each has a few tracks of past values, one for each
allocation or set of partners, and one score for each of `kriging`'s hypotheses.
"""

import numpy as np

from linkadapt.adapt.kriging import HYPOTHESES
from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import inline, kernel

OWN, SHARE = 0, 1
TRACKS, DEPTH = 3, 18
# A row of a history's `slots` is a track: its key, how many values it has seen, and their slots,
# newest first. The same row of `levels` holds their mean, and from PAST the values.
KEY, SEEN, PAST = 0, 1, 2
MEAN = 0
# A row of `scores`: the mean of the squared error over each hypothesis's variance, the mean log of
# that variance, and in its first place the count of errors.
ERROR, LOG_VARIANCE, COUNT = 0, 1, 2
_MEAN_OVER, SCORE_OVER = 256, 96
# An estimate this much older than those held comes from a slot counter that was restarted.
RESTART_SLOTS = 1024


class History:
    __slots__ = ("levels", "scores", "slots")

    def __init__(self) -> None:
        self.slots = np.zeros((2, TRACKS, PAST + DEPTH), np.int64)
        self.levels = np.zeros((2, TRACKS, PAST + DEPTH), np.float32)
        self.scores = np.zeros((2, 3, HYPOTHESES), np.float32)

    def to_bytes(self) -> bytes:
        """Part of a stored format: a change needs a new version of `CellState`."""
        return self.slots.astype("<i8").tobytes() + b"".join(
            array.astype("<f4").tobytes() for array in (self.levels, self.scores)
        )

    @classmethod
    def from_bytes(cls, content: bytes) -> "History":
        """Raises a `ValueError` unless `forecast.advance` could have left these numbers."""
        new, at = cls(), 0
        arrays: tuple[Ints | Real, ...] = (new.slots, new.levels, new.scores)
        if len(content) != (size := sum(array.nbytes for array in arrays)):
            raise ValueError(f"has {len(content)} bytes, not {size}")
        for array in arrays:
            stored = np.frombuffer(content, array.dtype.newbyteorder("<"), array.size, at)
            np.copyto(array, stored.reshape(array.shape))
            at += array.nbytes
        if not _is_sound(new.slots, new.levels, new.scores):
            raise ValueError("is damaged: it holds numbers out of range")
        return new

    def copy(self) -> "History":
        new = History.__new__(History)
        new.slots, new.levels, new.scores = (
            self.slots.copy(),
            self.levels.copy(),
            self.scores.copy(),
        )
        return new


@kernel
def _is_sound(slots: Ints, levels: Real, scores: Real) -> bool:
    sound = True
    for which in (OWN, SHARE):
        for track in range(TRACKS):
            seen = slots[which, track, SEEN]
            sound &= 0 <= seen <= _MEAN_OVER and (
                seen == 0 or 1e-18 < levels[which, track, MEAN] < 1e18
            )
            for place in range(PAST, PAST + min(seen, DEPTH)):
                sound &= (
                    slots[which, track, place] >= 0 and 1e-18 < levels[which, track, place] < 1e18
                )
        count = scores[which, COUNT, 0]
        sound &= count == 0 or 1 <= count <= SCORE_OVER
        for k in range(HYPOTHESES):
            sound &= (1e-21 if count else 0.0) <= scores[which, ERROR, k] < 1e12
            sound &= -12 < scores[which, LOG_VARIANCE, k] < 1
    return bool(sound)


@inline
def find_track(slots: Ints, key: int) -> int:
    """The track with this key. If there is none, the stalest is cleared for it."""
    stalest = 0
    for track in range(TRACKS):
        if slots[track, SEEN] == 0:
            slots[track, KEY] = key
        if slots[track, KEY] == key:
            return track
        if slots[track, PAST] < slots[stalest, PAST]:
            stalest = track
    slots[stalest, KEY], slots[stalest, SEEN] = key, 0
    return stalest


@inline
def append(times: Ints, past: Real, slot: int, value: float) -> None:
    for place in range(PAST + DEPTH - 1, PAST, -1):
        times[place], past[place] = times[place - 1], past[place - 1]
    times[PAST], past[PAST] = slot, value
    times[SEEN] = min(times[SEEN] + 1, _MEAN_OVER)
    past[MEAN] = value if times[SEEN] == 1 else past[MEAN] + (value - past[MEAN]) / times[SEEN]
