"""A short cut for a cell's usual groups: served as they are, from their UEs' stored reports.

A scheduler repeats all of such a request but its UEs and its first PRB. The rest is checked once
and kept as a `Pattern`. One kernel then does for a whole slot what `Prepared.of` does, with no
Python for each group. It gives up at any fault, which the ordinary way then puts into words.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of, empty, from_bytes, packer
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.hops import Hops, Piece
from linkadapt.channel.soundings import Reports, Weights, port_by_port
from linkadapt.channel.srs import MAX_PORTS
from linkadapt.channel.stored_reports import SoundedGroup, gather_stored
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.detector import Detector
from linkadapt.decision.plan import (
    DetectorArrays,
    PlanArrays,
    PlannedGroup,
    PlannedUe,
    batch_detectors,
)
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked, AskedGroup, AskedUe, packed_ues_of
from linkadapt.request.feedback import NO_SLOT
from linkadapt.request.group import FromReports, GroupRequest
from linkadapt.request.prepared import Prepared, begin_tracked


class _Group(NamedTuple):
    """As if it were alone in its batch, and started at PRB 0."""

    planned: PlannedGroup
    sounded: SoundedGroup
    num_candidates: int


_pack_group = packer(_Group)
_PLANNED, _SOUNDED = dtype_of(PlannedGroup), dtype_of(SoundedGroup)


class Pattern(NamedTuple):
    """A usual request, but for its UEs' ids, its first PRB, its cell and its slot. The records are
    kept as bytes, which join fastest."""

    like: GroupRequest
    detectors: tuple[Detector, ...]
    group: bytes  # a `_Group`
    planned_ues: bytes  # a `PlannedUe` for each UE,
    asked_ues: bytes  # an `AskedUe`,
    weights: bytes  # and its `Weights`
    candidates: bytes  # McsCandidate

    @classmethod
    def of(cls, request: GroupRequest) -> "Pattern | None":
        """None if the request is not usual."""
        channel, plan, mcs = request.channel, request.plan, request.plan.mcs
        if request.openings is not None or mcs.precoded is not None:
            return None
        if not isinstance(channel, FromReports) or channel.noise is not None:
            return None
        weights = b""
        for source, layers in zip(channel.sources, mcs.layers_per_ue, strict=True):
            if source.report is not None or source.precoder is not None:
                return None
            # The default precoder has the same weights for any number of ports.
            weights += port_by_port(MAX_PORTS, layers, source.power_offset_db).weights
        (planned,) = plan.alone.arrays.groups.tolist()
        group = _pack_group(*planned, len(request.ue_ids), 0, *request.pilots, mcs.num_candidates)
        asked_ues = packed_ues_of(request)
        return cls(request, plan.detectors, group, mcs.ues, asked_ues, weights, mcs.candidates)


class _Joined(NamedTuple):
    """The records of a slot's patterns, one after another."""

    groups: Records[_Group]
    ues: Records[PlannedUe]
    weights: Records[Weights]
    candidates: Records[McsCandidate]


class UsualGroups(NamedTuple):
    """Those of one message."""

    is_usual: Sequence[bool]  # of each of the message's groups. The other fields skip the rest.
    patterns: Sequence[Pattern]
    start_prbs: Ints  # [groups]. Each allocation ends within the band.
    ue_ids: Ints  # of one group after another
    cell_id: int
    slot: int | None

    def one_by_one(self) -> list[GroupRequest]:
        """For the ordinary way."""
        ue_ids = iter(self.ue_ids.tolist())
        return [
            pattern.like._replace(
                cell_id=self.cell_id,
                slot=self.slot,
                start_prb=start_prb,
                ue_ids=list(islice(ue_ids, len(pattern.like.ue_ids))),
            )
            for pattern, start_prb in zip(self.patterns, self.start_prbs.tolist(), strict=True)
        ]

    def prepared(
        self,
        ue_keys: Sequence[tuple[int, int]],
        reports: Sequence[Hops | None],
        receiver: ReceiverLaw,
    ) -> Prepared | None:
        """With each UE's key and stored reports. None at any fault."""
        pieces = [hops.pieces for hops in reports if hops is not None]
        if len(pieces) < len(reports):
            return None
        _, by_group, groups, ues, asked_ues, weights, candidates = zip(*self.patterns, strict=True)
        detectors, count = batch_detectors(*by_group), len(groups)
        joined = _Joined(
            from_bytes(_Group, groups),
            from_bytes(PlannedUe, ues),
            from_bytes(Weights, weights),
            from_bytes(McsCandidate, candidates),
        )
        asked = Asked(
            empty(AskedGroup, count),
            from_bytes(AskedUe, asked_ues),
            self.ue_ids,
            from_bytes(Piece, pieces),
        )
        slot = NO_SLOT if self.slot is None else self.slot
        batch = _begin(joined, self.start_prbs, slot, asked, detectors.arrays, receiver)
        if batch is None:
            return None
        is_ageing = self.slot is not None
        return Prepared(batch, detectors, {}, asked, is_ageing, [self.cell_id] * count, ue_keys)


@one_type_kernel
def _begin(
    joined: _Joined,
    start_prbs: Ints,
    slot: int,
    asked: Asked,
    detectors: DetectorArrays,
    receiver: ReceiverLaw,
) -> Handle[Deciding] | None:
    """Also fills `asked.groups`."""
    planned: Any = np.empty(len(start_prbs), _PLANNED)
    sounded: Any = np.empty(len(start_prbs), _SOUNDED)
    first_ue = first_candidate = 0
    for index in range(len(start_prbs)):
        group = joined.groups[index]
        planned[index], sounded[index] = group.planned, group.sounded
        planned[index].first_ue, planned[index].first_candidate = first_ue, first_candidate
        sounded[index].start_prb = start_prbs[index]
        first_ue += group.planned.num_ues
        first_candidate += group.num_candidates
    gathered, newest_slots, all_fit = gather_stored(sounded, Reports(asked.pieces, joined.weights))
    if not all_fit or (slot != NO_SLOT and slot < newest_slots.max()):
        return None
    for index in range(len(start_prbs)):
        own: Any = asked.groups[index]
        own.slot, own.measured_at, own.start_prb = slot, newest_slots[index], start_prbs[index]
        own.has_channel = own.has_reports = True
    plan = PlanArrays(planned, joined.ues, joined.candidates)
    return begin_tracked(plan, detectors, gathered, receiver)
