"""A checked request that leaves more open than its MCS, or whose UEs have needs that change it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from linkadapt import checks
from linkadapt.decision.candidates import UeConstraints
from linkadapt.decision.plan import GroupPlan
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import MAX_PRBS, Allocation, allows_transform_precoding
from linkadapt.request.configuration import Configuration, PlanBasis
from linkadapt.request.constraints import check_constraints
from linkadapt.request.retransmissions import AskedResend, check_retransmission
from linkadapt.values import PowerHeadroom, Search, Ue

_MAX_HEADROOM_DB = 60  # a report spans −32 to 38 dB (TS 38.133 clause 10.1.17)


class UeNeeds(NamedTuple):
    full_power_prbs: float = math.inf  # the most that the UE can send at the power of its channel
    buffer_bits: float = math.inf
    resend: AskedResend | None = None

    def gain(self, num_prbs: int) -> float:
        """Of its power on each resource element."""
        return min(self.full_power_prbs / num_prbs, 1.0)


class Openings(NamedTuple):
    basis: PlanBasis  # at the most PRBs, with one layer for a UE that has a codebook
    sizes: Sequence[int]  # the numbers of PRBs to choose among, rising
    needs: Sequence[UeNeeds]

    def stand_in(self) -> GroupPlan:
        """It has the UEs' layers, and shows that a detector can serve them."""
        return self.basis.plan()


def has_needs(ue: Ue) -> bool:
    return not (ue.power_headroom is None and ue.buffer_bytes is None and ue.retransmission is None)


def check_openings(
    configuration: Configuration,
    allocation: Allocation,
    ues: Sequence[Ue],
    min_prbs: int | None,
    detectors: Sequence[str] = (),
    efficiency_weight: float = 1.0,
    search: Search | None = None,
) -> Openings:
    allocation = checks.check_allocation(allocation)
    sizes = _legal_sizes(allocation, ues, min_prbs)
    widest = replace(allocation, num_prbs=sizes[-1])
    # A retransmission's `fixed_mcs` may be a reserved one.
    plain = [ue if ue.retransmission is None else replace(ue, fixed_mcs=None) for ue in ues]
    constraints = check_constraints(widest, plain, configuration.candidates.mcs_tables)
    needs = []
    for index, (ue, own) in enumerate(zip(ues, constraints, strict=True)):
        try:
            needs.append(_needs(configuration, allocation, ue, own))
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    reserved = max(own.reserved_res for own in constraints)
    sizes = [size for size in sizes if size * allocation.data_res_per_prb > reserved]
    basis = configuration.basis(widest, constraints, detectors, efficiency_weight, search)
    return Openings(basis, sizes, needs)


def _legal_sizes(allocation: Allocation, ues: Sequence[Ue], min_prbs: int | None) -> Sequence[int]:
    most = allocation.num_prbs
    if min_prbs is None:
        return [most]
    sizes = range(checks.whole_number("min_prbs", min_prbs, 1, most), most + 1)
    if not any(ue.transform_precoding for ue in ues):
        return sizes
    if legal := list(filter(allows_transform_precoding, sizes)):
        return legal
    cause = f"{min_prbs} to {most} PRBs hold no size that transform precoding allows"
    raise InvalidInputError("min_prbs", cause)


def _needs(
    configuration: Configuration, allocation: Allocation, ue: Ue, own: UeConstraints
) -> UeNeeds:
    needs = UeNeeds()
    if (headroom := ue.power_headroom) is not None:
        checks.instance("power_headroom", headroom, PowerHeadroom)
        db = checks.number("power_headroom.db", headroom.db, -_MAX_HEADROOM_DB, _MAX_HEADROOM_DB)
        prbs = checks.whole_number("power_headroom.num_prbs", headroom.num_prbs, 1, MAX_PRBS)
        needs = needs._replace(full_power_prbs=prbs * 10 ** (db / 10))
    if ue.retransmission is not None:
        if ue.buffer_bytes is not None:
            raise InvalidInputError(
                "buffer_bytes", "cannot be set with retransmission, whose TBS stays"
            )
        table = configuration.candidates.mcs_tables[own.table]
        resend = check_retransmission(ue, ue.retransmission, allocation, table, own.mcs_indices)
        return needs._replace(resend=resend)
    if ue.buffer_bytes is not None:
        size = checks.whole_number("buffer_bytes", ue.buffer_bytes, 0, checks.MAX_UINT32)
        return needs._replace(buffer_bits=8.0 * size)
    return needs
