"""The kinds of usual group that a scheduler has asked about, where kernels can look them up.

A usual group is served as it is, from its UEs' stored reports. A scheduler repeats all of such a
request but its UEs' ids, its first PRB and its slot. The rest is checked once: it is a pattern.
"""

import threading
from typing import Annotated, Any, NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Ints, Record, Records, from_bytes, zeros
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.soundings import Weights, port_by_port
from linkadapt.channel.srs import MAX_PORTS
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.detector import Detector
from linkadapt.decision.plan import PlannedGroup, PlannedUe
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import AskedUe, packed_ues_of
from linkadapt.request.group import FromReports, GroupRequest

MAX_KEY_BYTES = 2048  # a group that is longer than this is not usual
UNKNOWN = -1  # in place of a pattern's index
# A library takes memory only for the pages that are in use: about 5 MB for so many groups of like
# UEs.
_MAX_PATTERNS = 512
_MAX_CANDIDATES = 64 * _MAX_PATTERNS
_FNV_PRIME = 0x100000001B3


class PatternUe(Record):
    planned: PlannedUe
    asked: AskedUe
    weights: Weights


class Pattern(Record):
    key_bytes: int
    key: Annotated[Bits, (np.uint8, (MAX_KEY_BYTES,))]  # its request, without what changes
    planned: PlannedGroup  # whose UEs and candidates are counted in the library
    num_candidates: int
    pilots: Pilots


class LibraryArrays(NamedTuple):
    """Entries are only ever added, so a kernel may read the older ones with no lock."""

    key_hashes: Ints
    patterns: Records[Pattern]
    ues: Records[PatternUe]
    candidates: Records[McsCandidate]


class Library:
    """Serves any number of threads."""

    def __init__(self) -> None:
        self.requests: list[GroupRequest] = []  # one of each pattern
        self.detectors: list[tuple[Detector, ...]] = []  # those of each
        self._arrays = LibraryArrays(
            np.zeros(_MAX_PATTERNS, np.int64),
            zeros(Pattern, _MAX_PATTERNS),
            zeros(PatternUe, _MAX_PATTERNS * MAX_LAYERS),
            zeros(McsCandidate, _MAX_CANDIDATES),
        )
        self.handle, self._lock = _handle_to(self._arrays), threading.Lock()
        self._num_ues = self._num_candidates = 0

    def add(self, key: Bits, request: GroupRequest) -> bool:
        """Keeps the request's pattern, if it is usual and new. False if the library is full."""
        if (weights := _usual_weights(request)) is None:
            return True
        mcs, (hashes, patterns, ues, candidates) = request.plan.mcs, self._arrays
        with self._lock:
            index, first_ue, first = len(self.requests), self._num_ues, self._num_candidates
            if find_pattern(self.handle, index, key) != UNKNOWN:
                return True
            if index == _MAX_PATTERNS or first + mcs.num_candidates > _MAX_CANDIDATES:
                return False
            self._num_ues += len(request.ue_ids)
            self._num_candidates += mcs.num_candidates
            own, own_ues = patterns[index : index + 1], ues[first_ue : self._num_ues]
            hashes[index], own["key_bytes"], own["key"][0, : len(key)] = _hash(key), len(key), key
            own["planned"], own["pilots"] = request.plan.alone.arrays.groups, request.pilots
            own["planned"]["first_ue"], own["planned"]["first_candidate"] = first_ue, first
            own["num_candidates"] = mcs.num_candidates
            own_ues["planned"] = from_bytes(PlannedUe, [mcs.ues])
            own_ues["asked"] = from_bytes(AskedUe, [packed_ues_of(request)])
            own_ues["weights"] = from_bytes(Weights, weights)
            candidates[first : self._num_candidates] = from_bytes(McsCandidate, [mcs.candidates])
            self.detectors.append(request.plan.detectors)
            self.requests.append(request)
        return True


def _usual_weights(request: GroupRequest) -> list[bytes] | None:
    """Each UE's `Weights`, or None if the request is not usual. The default precoder has the same
    weights for any number of ports."""
    channel, mcs = request.channel, request.plan.mcs
    if request.openings is not None or mcs.precoded is not None:
        return None
    if not isinstance(channel, FromReports) or channel.noise is not None:
        return None
    if any(one.report is not None or one.precoder is not None for one in channel.sources):
        return None
    each = zip(mcs.layers_per_ue, channel.sources, strict=True)
    return [port_by_port(MAX_PORTS, layers, one.power_offset_db).weights for layers, one in each]


@one_type_kernel
def _handle_to(arrays: LibraryArrays) -> Handle[LibraryArrays]:
    return Handle(arrays)


@one_type_kernel
def find_pattern(library: Handle[LibraryArrays], count: int, key: Bits) -> int:
    """Its index among the first `count`, or UNKNOWN."""
    own, key_hash = library.value, _hash(key)
    for index in range(count):
        if own.key_hashes[index] == key_hash and _has_key(own.patterns[index], key):
            return index
    return UNKNOWN


@inline
def _has_key(pattern: Pattern, key: Bits) -> bool:
    is_same = pattern.key_bytes == len(key)
    for at in range(len(key)):
        is_same &= pattern.key[at] == key[at]
    return is_same


@one_type_kernel
def _hash(key: Bits) -> int:
    """After Fowler, Noll and Vo. The product wraps around."""
    value: Any = np.int64(len(key))
    for byte in key:
        value = (value ^ np.int64(byte)) * _FNV_PRIME
    return int(value)
