"""The short cut for what a cell sends in most slots: SRS reports with an SNR, and usual groups.

`server/scanning/` reads them, and kernels take them on from there, with no Python for each UE or
group. At any fault they give up, and the ordinary way puts it into words.
"""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.pieces import Piece
from linkadapt.channel.soundings import Reports, Weights
from linkadapt.channel.stored_reports import SoundedGroup, gather_stored
from linkadapt.decision.plan import (
    BatchDetectors,
    DetectorArrays,
    PlanArrays,
    PlannedGroup,
    PlannedUe,
    batch_detectors,
)
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.prefetching import prefetch
from linkadapt.request.asked import Asked, AskedGroup, AskedUe
from linkadapt.request.feedback import NO_SLOT
from linkadapt.request.group import GroupRequest
from linkadapt.request.patterns import Library, LibraryArrays
from linkadapt.request.prepared import Begun, begin_tracked

_PLANNED_GROUP, _PLANNED_UE = dtype_of(PlannedGroup), dtype_of(PlannedUe)
_ASKED_GROUP, _ASKED_UE = dtype_of(AskedGroup), dtype_of(AskedUe)
_SOUNDED_GROUP, _WEIGHTS = dtype_of(SoundedGroup), dtype_of(Weights)


class UsualGroup(NamedTuple):
    pattern: int
    start_prb: int  # The allocation ends within the band.
    slot: int  # or NO_SLOT


class UsualSlot(NamedTuple):
    """The usual parts of one message, for kernels."""

    cell_id: np.uint64
    sounded_ue_ids: Ints
    reports: list[Records[Piece]]  # a single one for each of those
    library: Handle[LibraryArrays]
    groups: Records[UsualGroup]
    ue_ids: Ints  # of one group after another


class Usual(NamedTuple):
    """The same, for Python."""

    handle: Handle[UsualSlot]
    cell_id: int
    num_reports: int
    library: Library
    by_group: list[int]  # the pattern of each of the message's groups, or UNKNOWN
    patterns: list[int]  # those that are known

    def report(self, index: int) -> tuple[int, Records[Piece]]:
        """With its UE's id, for the ordinary way."""
        return _report(self.handle, index)

    def detectors(self) -> BatchDetectors:
        return batch_detectors(*map(self.library.detectors.__getitem__, self.patterns))

    def likes(self) -> list[GroupRequest]:
        """For each usual group, a request of its pattern."""
        return [self.library.requests[index] for index in self.patterns]

    def requests(self) -> list[GroupRequest]:
        """Those of the usual groups, for the ordinary way."""
        groups, ue_ids = _identities(self.handle)
        unused_ids, requests = iter(ue_ids.tolist()), []
        for pattern, start_prb, slot in groups.tolist():
            like = self.library.requests[pattern]
            request = like._replace(
                cell_id=self.cell_id,
                slot=None if slot == NO_SLOT else slot,
                start_prb=start_prb,
                ue_ids=list(islice(unused_ids, len(like.ue_ids))),
            )
            requests.append(request)
        return requests


@one_type_kernel
def _report(slot: Handle[UsualSlot], index: int) -> tuple[int, Records[Piece]]:
    return slot.value.sounded_ue_ids[index], slot.value.reports[index]


@one_type_kernel
def _identities(slot: Handle[UsualSlot]) -> tuple[Records[UsualGroup], Ints]:
    return slot.value.groups, slot.value.ue_ids


@one_type_kernel
def begin_usual(
    slot: Handle[UsualSlot],
    pieces: Records[Piece],
    detectors: DetectorArrays,
    receiver: ReceiverLaw,
) -> Begun | None:
    """As `Prepared.of`, for the usual groups and their UEs' `pieces`. None at any fault."""
    own, library = slot.value, slot.value.library.value
    num_groups, num_ues, first_ue = len(own.groups), len(own.ue_ids), 0
    planned: Any = np.empty(num_groups, _PLANNED_GROUP)
    sounded: Any = np.empty(num_groups, _SOUNDED_GROUP)
    asked: Any = np.empty(num_groups, _ASKED_GROUP)
    planned_ues: Any = np.empty(num_ues, _PLANNED_UE)
    asked_ues: Any = np.empty(num_ues, _ASKED_UE)
    weights: Any = np.empty(num_ues, _WEIGHTS)
    for index in range(num_groups):
        group = own.groups[index]
        pattern, start_prb = library.patterns[group.pattern], group.start_prb
        planned[index] = pattern.planned
        planned[index].first_ue, sounded[index].num_ues = first_ue, pattern.planned.num_ues
        sounded[index].start_prb, sounded[index].pilots = start_prb, pattern.pilots
        asked[index].cell_id, asked[index].slot = own.cell_id, group.slot
        asked[index].start_prb = start_prb
        asked[index].has_channel = asked[index].has_reports = True
        for ue in range(pattern.planned.num_ues):
            like, at = library.ues[pattern.planned.first_ue + ue], first_ue + ue
            planned_ues[at], asked_ues[at], weights[at] = like.planned, like.asked, like.weights
        first_ue += pattern.planned.num_ues
        first = pattern.planned.first_candidate
        prefetch(library.candidates, first, first + pattern.num_candidates)
    gathered, newest_slots, all_fit = gather_stored(sounded, Reports(pieces, weights))
    for index in range(num_groups):
        asked[index].measured_at = newest_slots[index]
        all_fit &= asked[index].slot == NO_SLOT or asked[index].slot >= newest_slots[index]
    if not all_fit:
        return None
    plan = PlanArrays(planned, planned_ues, library.candidates)
    return begin_tracked(
        plan, detectors, gathered, Asked(asked, asked_ues, own.ue_ids, pieces), receiver
    )
