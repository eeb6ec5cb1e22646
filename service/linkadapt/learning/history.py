"""What the forecast remembers of one UE.

Two powers are followed, and neither depends on a phase: the UE's own, which no partner changes,
and the share of it that is left after LMMSE. Each has a few tracks of past values, one for each
allocation or set of partners, and one score for each of `kriging`'s hypotheses.
"""

from typing import Annotated, Any

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records, dtype_of, zeros
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning.kriging import HYPOTHESES

# These sizes are part of the stored format below.
_TRACKS = 3  # a UE that moves among more allocations or partners loses the stalest
DEPTH = 18  # the longest filter's taps, and 8 newer values that are skipped to score it
_MEAN_OVER = 256  # values, after which the mean turns into a moving one
SCORE_OVER = 96  # forecasts, likewise
_HOP_TRACKS = 18  # 17 hops of 16 PRBs sound the widest band. These tracks are not stored.

_ByHypothesis = Annotated[Real, (np.float32, (HYPOTHESES,))]


class Track(Record):
    key: int  # stands for the allocation or the partners
    num_seen: int  # up to _MEAN_OVER; 0 in an empty track
    slots: Annotated[Ints, (np.int64, (DEPTH,))]  # newest first
    values: Annotated[Real, (np.float32, (DEPTH,))]
    mean: Annotated[float, np.float32]


class PowerHistory(Record):
    tracks: Annotated[Records[Track], (dtype_of(Track), (_TRACKS,))]
    scaled_error: _ByHypothesis  # the mean of the squared error over the hypothesis's variance
    log_variance: _ByHypothesis  # the mean logarithm of that variance
    num_scored: Annotated[float, np.float32]  # up to SCORE_OVER


class History(Record):
    own: PowerHistory
    share: PowerHistory


class HopTracks(Record):
    """Of a UE whose SRS hops. They stand in for its own power's tracks, and share their scores."""

    tracks: Annotated[Records[Track], (dtype_of(Track), (_HOP_TRACKS,))]


@inline
def find_track(tracks: Records[Track], key: int) -> Track:
    """The track with this key. If there is none, the stalest is cleared for it."""
    stalest = tracks[0]
    for index in range(len(tracks)):
        track = tracks[index]
        if track.num_seen == 0:
            track.key = key
        if track.key == key:
            return track
        if track.slots[0] < stalest.slots[0]:
            stalest = track
    stalest.key = key
    stalest.num_seen = 0
    return stalest


@inline
def append(track: Track, slot: int, value: float) -> None:
    for age in range(DEPTH - 1, 0, -1):
        track.slots[age] = track.slots[age - 1]
        track.values[age] = track.values[age - 1]
    track.slots[0] = slot
    track.values[0] = value
    track.num_seen = min(track.num_seen + 1, _MEAN_OVER)
    track.mean = (
        value if track.num_seen == 1 else track.mean + (value - track.mean) / track.num_seen
    )


# `UeState.history` in version 1 of `CellState`. Each first axis is the own power, then the share.
_STORED_SLOTS = [("key", "<i8"), ("num_seen", "<i8"), ("slots", "<i8", DEPTH)]
_STORED_VALUES = [("mean", "<f4"), ("unused", "<f4"), ("values", "<f4", DEPTH)]
_STORED_SCORES = [
    ("scaled_error", "<f4", HYPOTHESES),
    ("log_variance", "<f4", HYPOTHESES),
    ("num_scored", "<f4"),
    ("unused", "<f4", HYPOTHESES - 1),
]
_STORED = np.dtype(
    [
        ("slots", _STORED_SLOTS, (2, _TRACKS)),
        ("values", _STORED_VALUES, (2, _TRACKS)),
        ("scores", _STORED_SCORES, 2),
    ]
)


def _same_fields(history: Records[History], stored: Any) -> list[tuple[Any, Any]]:
    """Views of each field in both layouts, for arrays of one history."""
    powers = history.view(dtype_of(PowerHistory))
    parts = ((powers["tracks"], "slots"), (powers["tracks"], "values"), (powers, "scores"))
    return [
        (ours[name], stored[part][0][name])
        for ours, part in parts
        for name in _STORED[part].base.names or ()
        if name != "unused"
    ]


def to_bytes(history: Records[History]) -> bytes:
    """Of an array of one history."""
    stored = np.zeros(1, _STORED)
    for ours, theirs in _same_fields(history, stored):
        theirs[...] = ours
    return stored.tobytes()


def from_bytes(content: bytes) -> Records[History]:
    """An array of one history. Raises a `ValueError` unless a forecast could have left it."""
    if len(content) != _STORED.itemsize:
        raise ValueError(f"has {len(content)} bytes, not {_STORED.itemsize}")
    history = zeros(History, 1)
    for ours, theirs in _same_fields(history, np.frombuffer(content, _STORED)):
        ours[...] = theirs
    if not _is_sound(history.view(dtype_of(PowerHistory))):
        raise ValueError("is damaged: it holds numbers out of range")
    return history


@kernel
def _is_sound(powers: Records[PowerHistory]) -> bool:
    """The bounds are far outside what a forecast leaves, and keep its arithmetic finite."""
    sound = True
    for index in range(len(powers)):
        history = powers[index]
        for number in range(_TRACKS):
            track = history.tracks[number]
            sound &= 0 <= track.num_seen <= _MEAN_OVER
            sound &= track.num_seen == 0 or 1e-18 < track.mean < 1e18
            for age in range(min(track.num_seen, DEPTH)):
                sound &= track.slots[age] >= 0 and 1e-18 < track.values[age] < 1e18
        sound &= history.num_scored == 0 or 1 <= history.num_scored <= SCORE_OVER
        for k in range(HYPOTHESES):
            sound &= (1e-21 if history.num_scored else 0.0) <= history.scaled_error[k] < 1e12
            sound &= -12 < history.log_variance[k] < 1
    return bool(sound)
