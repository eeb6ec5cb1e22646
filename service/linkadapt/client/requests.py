"""From the public values to the parts of a request."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from linkadapt import wire
from linkadapt.checks import MAX_ITEMS, instance, one_of
from linkadapt.nr.tbs import Allocation
from linkadapt.slot.fields import FEEDBACK
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import Feedback, Group, Search, SlotDemand, SrsReport, WeightedUe


def fill_selection(request: pb.SelectMcsRequest, group: Group) -> None:
    search = None if group.search is None else one_of("search", group.search, Search)
    request.search = wire.SEARCHES[search]
    wire.fill(
        request,
        "",
        detectors=[group.detectors] if isinstance(group.detectors, str) else group.detectors,
        efficiency_weight=group.efficiency_weight,
        min_prbs=group.min_prbs,
        max_layers=group.max_layers,
    )
    wire.fill_group(request, group.channel, group.allocation, group.ues)


def fill_plan(request: pb.PlanSlotRequest, demand: SlotDemand) -> None:
    wire.fill(
        request,
        "",
        detectors=[demand.detectors] if isinstance(demand.detectors, str) else demand.detectors,
        max_layers=demand.max_layers,
        max_grants=demand.max_grants,
        max_nonlinear_prbs=demand.max_nonlinear_prbs,
    )
    allocation = instance("allocation", demand.allocation, Allocation)
    wire.fill(request.allocation, "allocation.", **asdict(allocation))
    for place, weighted in enumerate(demand.ues):
        message = request.ues.add()
        field = f"ues[{place}]"
        wire.fill(message, f"{field}.", weight=instance(field, weighted, WeightedUe).weight)
        wire.fill_ue(message.ue, f"{field}.ue", weighted.ue)


def feedback_fields(feedback: Sequence[Feedback]) -> list[dict[str, Any]]:
    FEEDBACK.read_each("feedback", feedback, MAX_ITEMS)
    return [
        asdict(entry) | {"outcome": entry.outcome and wire.OUTCOMES[entry.outcome]}
        for entry in feedback
    ]


def report_fields(reports: Sequence[SrsReport]) -> list[dict[str, Any]]:
    return [
        asdict(instance(f"reports[{place}]", report, SrsReport))
        for place, report in enumerate(reports)
    ]
