"""One choice of precoders and PRBs for an open request, as an ordinary group."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from linkadapt.arrays import Complex
from linkadapt.channel.narrowing import narrowed
from linkadapt.decision.candidates import UeConstraints
from linkadapt.decision.retransmission import Resend
from linkadapt.nr.tbs import Allocation, transport_block_size
from linkadapt.request.group import Group
from linkadapt.request.open_request import Openings


class Precoding(NamedTuple):
    """Of each UE. One with no codebook has None for the first two."""

    tpmis: tuple[int | None, ...]
    matrices: tuple[Complex | None, ...]
    layers: tuple[int, ...]


def constraints_of(
    openings: Openings, resends: Sequence[Resend | None], precoding: Precoding
) -> list[UeConstraints]:
    return [
        own._replace(num_layers=layers, resend=resend)
        for own, layers, resend in zip(openings.basis.ues, precoding.layers, resends, strict=True)
    ]


def variant_of(
    whole: Group,
    openings: Openings,
    constraints: Sequence[UeConstraints],
    precoding: Precoding,
    num_prbs: int,
) -> Group:
    """`whole` is the group on all the PRBs that were asked about, at full power."""
    (request, estimate), (basis, _, needs) = whole, openings
    allocation = replace(basis.allocation, num_prbs=num_prbs)
    ues = tuple(
        _up_to_the_buffer(openings, allocation, own, wanted.buffer_bits)
        for own, wanted in zip(constraints, needs, strict=True)
    )
    gains = [own.gain(num_prbs) for own in needs]
    channel = narrowed(
        estimate.channel,
        request.pilots.num_prbs,
        num_prbs,
        precoding.layers,
        precoding.matrices,
        gains,
    )
    request = request._replace(
        plan=basis._replace(allocation=allocation, ues=ues).plan(),
        pilots=request.pilots._replace(num_prbs=num_prbs),
        full_power_prbs=[own.full_power_prbs for own in needs],
        resends=[own.resend for own in ues],
    )
    return Group(request, estimate._replace(channel=channel))


def _up_to_the_buffer(
    openings: Openings, allocation: Allocation, ue: UeConstraints, buffer_bits: float
) -> UeConstraints:
    """Without the MCS above the most robust one that carries the buffer."""
    if buffer_bits == math.inf:
        return ue
    table = openings.basis.configuration.candidates.mcs_tables[ue.table]
    for count, index in enumerate(ue.mcs_indices, 1):
        if transport_block_size(allocation, table[index], ue.num_layers) >= buffer_bits:
            return ue._replace(mcs_indices=ue.mcs_indices[:count])
    return ue
