"""The keys by which a UE's history tells its allocations and partners apart.

`CellState` stores them, so they must never change. Each is the xxHash that CPython 3.11 gives a
tuple, here written as `hash`.
"""

import numpy as np

from linkadapt.arrays import Records
from linkadapt.columns import UeRow
from linkadapt.kernels.compiler import inline

_PRIME_1 = np.uint64(11400714785074694791)
_PRIME_2 = np.uint64(14029467366897019727)
_START = np.uint64(2870177450012600261)
_LENGTH_MASK = _START ^ np.uint64(3527539)
NO_BAND = 5740354900026072187  # hash(())


@inline
def pair_key(first: int, second: int) -> int:
    """hash((first, second)), where `first` may be another key."""
    return _finished(_with_item(_with_item(_START, first), second), 2)


@inline
def partners_key(band_key: int, layers: int, ues: Records[UeRow]) -> int:
    """hash((band, layers, *sorted(the UEs' ids))), which are distinct."""
    state = _with_item(_with_item(_START, band_key), layers)
    last = -1
    for _ in range(len(ues)):
        following = np.iinfo(np.int64).max
        for ue in range(len(ues)):
            if last < ues[ue].ue_id < following:
                following = ues[ue].ue_id
        state = _with_item(state, following)
        last = following
    return _finished(state, 2 + len(ues))


@inline
def _with_item(state: np.uint64, item: int) -> np.uint64:
    state += np.uint64(np.int64(item)) * _PRIME_2
    return (state << np.uint64(31) | state >> np.uint64(33)) * _PRIME_1


@inline
def _finished(state: np.uint64, length: int) -> int:
    return int(np.int64(state + (np.uint64(length) ^ _LENGTH_MASK)))
