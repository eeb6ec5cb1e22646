"""Reads the request for a plan, and checks it against the configuration."""

from collections.abc import Sequence
from typing import Any

from linkadapt import checks
from linkadapt.columns import NONE, GroupRow
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.slot.fields import PLAN
from linkadapt.slot.groups import check_rows, take_allocation
from linkadapt.slot.rows import GroupRequest, PlanRequest, UeRequest


def read_plan(given: Any, configuration: Configuration, slot: int = NONE) -> PlanRequest:
    """From a `PlanSlotRequest` or a `SlotDemand`. `slot` counts if it has none of its own."""
    request = PLAN.read(given)
    if request.slot == NONE and slot != NONE:
        request.slot = checks.whole_number("slot", slot, 0, checks.MAX_SLOT)
    enabled = configuration.detectors.names
    names = checks.known_names("detectors", request.detectors, enabled, "those enabled are")
    request.allowed_detectors = [enabled.index(name) for name in names or enabled]
    if request.max_nonlinear_prbs is not None:
        _check_budget(request, configuration)
    request.band = GroupRow()
    take_allocation(request.band, request.allocation)
    request.band.num_prbs = request.allocation.num_prbs
    request.alone = []
    ue_ids = set[int]()
    for index, weighted in enumerate(request.ues):
        try:
            if weighted.ue.ue_id in ue_ids:
                raise InvalidInputError("ue_id", f"{weighted.ue.ue_id} is repeated")
            request.alone.append(_alone(weighted.ue, request, configuration))
        except InvalidInputError as error:
            field = error.field.removeprefix("ues[0].")
            raise InvalidInputError(field, error.cause).within(f"ues[{index}].ue") from None
        ue_ids.add(weighted.ue.ue_id)
    return request


def _check_budget(request: PlanRequest, configuration: Configuration) -> None:
    if configuration.fixed_detector is not None:
        cause = f"cannot be kept, since {configuration.fixed_detector}"
        raise InvalidInputError("max_nonlinear_prbs", cause)
    if not any(configuration.entries[place].is_linear for place in request.allowed_detectors):
        raise InvalidInputError("max_nonlinear_prbs", "needs a linear detector for the other PRBs")


def _alone(ue: UeRequest, request: PlanRequest, configuration: Configuration) -> GroupRequest:
    group = GroupRequest()
    group.allocation = request.allocation
    group.slot = request.slot
    group.ues = [ue]
    group.by_algorithm2 = configuration.search == "algorithm2"
    is_resized = ue.retransmission is not None and (ue.harq is None or ue.harq.resizable)
    if ue.transform_precoding or is_resized:
        group.min_prbs = 1  # for the sizes that it may have
    check_rows(group, configuration)
    group.allowed_detectors = tuple(detectors_for(request, [ue], ue.num_layers, configuration))
    if not group.allowed_detectors:
        raise InvalidInputError("", "can be served by none of the plan's detectors")
    most_layers = min(request.max_layers, request.allocation.pattern.num_ports)
    if ue.num_layers > most_layers:
        cause = f"is above max_layers or the ports of the allocation's DMRS, {most_layers}"
        raise InvalidInputError("num_layers", cause)
    return group


def detectors_for(
    request: PlanRequest, ues: Sequence[UeRequest], layers: int, configuration: Configuration
) -> list[int]:
    """Those of the plan's that can serve a group."""
    shared_orders = -1
    has_precoding = False
    for ue in ues:
        shared_orders &= ue.limits.order_indices
        has_precoding |= ue.transform_precoding
    try:
        usable = configuration.usable_detectors("", (), layers, shared_orders, has_precoding)
    except InvalidInputError:
        return []
    return [detector for detector in request.allowed_detectors if detector in usable]
