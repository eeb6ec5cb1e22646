"""Reads a group into its rows, and checks its fields against each other and the configuration."""

from collections.abc import Sequence
from typing import Any

from linkadapt import checks
from linkadapt.channel.precoders import port_by_port
from linkadapt.columns import NONE, GroupRow
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, allows_transform_precoding
from linkadapt.slot.fields import GROUP
from linkadapt.slot.given_channel import take_given_channel
from linkadapt.slot.harq import take_harq
from linkadapt.slot.mcs_limits import mcs_limits
from linkadapt.slot.retransmissions import check_retransmission
from linkadapt.slot.rows import AllocationRequest, GroupRequest, UeRequest
from linkadapt.slot.wire_values import StatedNoise


def read_group(given: Any, configuration: Configuration, slot: int = NONE) -> GroupRequest:
    """From a `SelectMcsRequest` or a `Group`. `slot` counts if it has none of its own."""
    group = GROUP.read(given)
    if group.slot == NONE and slot != NONE:
        group.slot = checks.whole_number("slot", slot, 0, checks.MAX_SLOT)
    check_group(group, configuration)
    return group


def check_group(group: GroupRequest, configuration: Configuration) -> None:
    check_rows(group, configuration)
    shared_orders = -1
    has_precoding = False
    is_rank_open = False
    for ue in group.ues:
        shared_orders &= ue.limits.order_indices
        has_precoding |= ue.transform_precoding
        if ue.srs is not None and ue.srs.codebook is not None and not ue.transform_precoding:
            is_rank_open |= ue.srs.codebook.max_rank != 1
    group.allowed_detectors = configuration.usable_detectors(
        "detectors", group.detectors, group.num_layers, shared_orders, has_precoding, is_rank_open
    )
    group.by_algorithm2 = (group.search or configuration.search) == "algorithm2"
    if group.channel is not None and not isinstance(group.channel, StatedNoise):
        take_given_channel(group, group.channel)


def check_rows(group: GroupRequest, configuration: Configuration) -> None:
    """All but its detectors and its channel. A UE with a codebook has one layer for now."""
    take_allocation(group, group.allocation)
    group.sizes = _legal_sizes(group)
    group.num_prbs = group.sizes[-1]
    group.num_ues = len(group.ues)
    ue_ids: list[int] = []
    for ue in group.ues:
        try:
            if ue.ue_id in ue_ids:
                raise InvalidInputError("ue_id", f"{ue.ue_id} is repeated")
            _check_ue(ue, group, configuration)
        except InvalidInputError as error:
            raise error.within(f"ues[{len(ue_ids)}]") from None
        ue_ids.append(ue.ue_id)
        ue.first_layer = group.num_layers
        group.num_layers += ue.num_layers
    if len(group.sizes) > 1:
        reserved_res = max(ue.reserved_res for ue in group.ues)
        group.sizes = [size for size in group.sizes if size * group.data_res_per_prb > reserved_res]
    if group.max_layers is not None and group.num_layers > group.max_layers:
        cause = f"is {group.max_layers}, and the UEs need at least {group.num_layers}"
        raise InvalidInputError("max_layers", cause)


def take_allocation(group: GroupRow, allocation: AllocationRequest) -> None:
    group.start_prb = allocation.start_prb
    group.requested_prbs = allocation.num_prbs
    group.data_res_per_prb = allocation.data_res_per_prb
    group.pilot_noise_per_prb = 1 / allocation.pattern.energy_per_prb
    group.cover_prbs = allocation.pattern.cover_spacing / SUBCARRIERS_PER_PRB


def _legal_sizes(group: GroupRequest) -> Sequence[int]:
    most = group.allocation.num_prbs
    if group.min_prbs is None:
        return (most,)
    sizes = range(checks.whole_number("min_prbs", group.min_prbs, 1, most), most + 1)
    if not any(ue.transform_precoding for ue in group.ues):
        return sizes
    if legal := list(filter(allows_transform_precoding, sizes)):
        return legal
    cause = f"{group.min_prbs} to {most} PRBs hold no size that transform precoding allows"
    raise InvalidInputError("min_prbs", cause)


def _check_ue(ue: UeRequest, group: GroupRequest, configuration: Configuration) -> None:
    if ue.transform_precoding or ue.pi2_bpsk:
        _check_transform_precoding(ue, group.num_prbs)
    # A retransmission's `fixed_mcs` names only a modulation, and may be a reserved one.
    fixed_mcs = ue.fixed_mcs if ue.retransmission is None else None
    ue.limits = limits = mcs_limits(
        configuration.mcs_tables,
        ue.mcs_table,
        ue.transform_precoding,
        ue.pi2_bpsk,
        ue.modulation_orders,
        ue.min_mcs,
        ue.max_mcs,
        fixed_mcs,
    )
    ue.table = limits.table
    ue.allowed_mcs = limits.mcs_indices
    ue.precoder = port_by_port(ue.num_layers)
    if ue.reserved_res >= (data_res := group.num_prbs * group.data_res_per_prb):
        checks.whole_number("reserved_res", ue.reserved_res, 0, data_res - 1)
    if ue.bmdr_offset is not None:
        ue.follows_outer_loop = False
        ue.own_bmdr_offset = ue.bmdr_offset
    if ue.srs is not None:
        ue.power_offset_db = ue.srs.power_offset_db
    if (headroom := ue.power_headroom) is not None:
        ue.full_power_prbs = headroom.full_power_prbs
    if ue.buffer_bytes is not None:
        ue.buffer_bits = 8.0 * ue.buffer_bytes
    if ue.harq is not None:
        take_harq(ue, ue.harq, group)
    if ue.retransmission is not None:
        table = configuration.mcs_tables.rows[limits.table]
        check_retransmission(ue, ue.retransmission, group.allocation, table)


def _check_transform_precoding(ue: UeRequest, num_prbs: int) -> None:
    if not ue.transform_precoding:
        raise InvalidInputError("pi2_bpsk", "needs transform_precoding")
    if ue.num_layers != 1:
        raise InvalidInputError("num_layers", "must be 1 with transform_precoding")
    if not allows_transform_precoding(num_prbs):
        cause = f"needs a num_prbs with no prime factor but 2, 3 and 5, not {num_prbs}"
        raise InvalidInputError("transform_precoding", cause)
