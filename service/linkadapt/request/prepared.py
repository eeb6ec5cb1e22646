"""Checked groups, joined into one batch that the tracker and the search can take."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from linkadapt.arrays import Flags
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.whitening import Gathered, gather, whiten_gathered
from linkadapt.decision.deciding import Deciding, begin
from linkadapt.decision.plan import BatchDetectors, BatchPlan, DetectorArrays, PlanArrays, ues_of
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked
from linkadapt.request.group import Group

Begun = tuple[Handle[Deciding], Handle[Asked]]


class Prepared(NamedTuple):
    batch: Handle[Deciding]  # with its whitened channels
    asked: Handle[Asked]
    detectors: BatchDetectors
    precoded: Mapping[int, Flags]  # as in `BatchPlan`
    cell_ids: Sequence[int]  # of each group

    @classmethod
    def of(cls, groups: Sequence[Group], receiver: ReceiverLaw) -> "Prepared":
        requests, estimates = zip(*groups, strict=True)
        plan, detectors, precoded = BatchPlan.of([one.plan for one in requests])
        gathered, asked = gather([one.channel for one in estimates]), Asked.of(groups)
        begun = begin_tracked(plan, detectors.arrays, gathered, asked, receiver)
        return cls(*begun, detectors, precoded, [one.cell_id for one in requests])


@one_type_kernel
def begin_tracked(
    plan: PlanArrays,
    detectors: DetectorArrays,
    gathered: Gathered,
    asked: Asked,
    receiver: ReceiverLaw,
) -> Begun:
    return begin(plan, detectors, whiten_gathered(gathered, receiver), True), Handle(asked)


@one_type_kernel
def ue_keys_of(
    batch: Handle[Deciding], asked: Handle[Asked], first_group: int, end_group: int
) -> list[tuple[int, int]]:
    """The cell and the id of each UE of these groups."""
    groups, own = batch.value.plan.groups, asked.value
    return [
        (own.groups[index].cell_id, ue_id)
        for index in range(first_group, end_group)
        for ue_id in own.ue_ids[ues_of(groups[index])]
    ]
