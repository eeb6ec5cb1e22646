"""What a batch's requests tell the tracker."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, from_bytes, packer, zeros
from linkadapt.channel.pieces import Piece
from linkadapt.channel.soundings import Soundings
from linkadapt.request.feedback import NO_SLOT
from linkadapt.request.group import Group, GroupRequest


class AskedGroup(NamedTuple):
    cell_id: Annotated[int, np.uint64]
    slot: int  # of the transmission, or NO_SLOT
    measured_at: int  # of its newest estimate, or NO_SLOT
    start_prb: int
    has_channel: bool  # or else its estimate is its UE's newest measurement
    has_reports: bool


class AskedUe(NamedTuple):
    has_loop_say: bool  # false where the request has its own offset
    bmdr_offset: float  # these two as in `Offsets`
    full_power_prbs: float


class Asked(NamedTuple):
    """For kernels."""

    groups: Records[AskedGroup]
    ues: Records[AskedUe]
    ue_ids: Ints
    pieces: Records[Piece]  # of the UEs of every group that has reports, one after another

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "Asked":
        packed_groups, packed_ues, pieces, ue_ids = [], [], [], list[int]()
        for request, estimate in groups:
            source = estimate.channel.source
            if isinstance(source, Soundings):
                pieces.append(source.pieces)
            packed_groups.append(
                _pack_group(
                    request.cell_id,
                    NO_SLOT if request.slot is None else request.slot,
                    NO_SLOT if estimate.measured_at is None else estimate.measured_at,
                    request.start_prb,
                    not estimate.is_measured_sinr,
                    isinstance(source, Soundings),
                )
            )
            packed_ues.append(packed_ues_of(request))
            ue_ids += request.ue_ids
        return cls(
            from_bytes(AskedGroup, packed_groups),
            from_bytes(AskedUe, packed_ues),
            np.array(ue_ids, np.int64),
            from_bytes(Piece, pieces) if pieces else _NO_PIECES,
        )


_pack_group, _pack_ue = packer(AskedGroup), packer(AskedUe)
_NO_PIECES = zeros(Piece, 0)


def packed_ues_of(request: GroupRequest) -> bytes:
    """An `AskedUe` for each."""
    packed, limits = b"", request.full_power_prbs
    for ue, offset in enumerate(request.bmdr_offsets):
        packed += _pack_ue(offset is None, offset or 0.0, limits[ue] if limits else 0.0)
    return packed
