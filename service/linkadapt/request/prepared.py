"""Checked groups, joined into one batch that the tracker and the search can take."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from linkadapt.arrays import Flags
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.whitening import Gathered, gather, whiten_gathered
from linkadapt.decision.deciding import Deciding, begin
from linkadapt.decision.plan import BatchDetectors, BatchPlan, DetectorArrays, PlanArrays
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked
from linkadapt.request.group import Group


class Prepared(NamedTuple):
    batch: Handle[Deciding]  # with its whitened channels
    detectors: BatchDetectors
    precoded: Mapping[int, Flags]  # as in `BatchPlan`
    asked: Asked
    is_ageing: bool  # some group has a slot and a dated estimate, and so gets a forecast
    cell_ids: Sequence[int]  # of each group
    ue_keys: Sequence[tuple[int, int]]  # each UE's cell and id

    @classmethod
    def of(cls, groups: Sequence[Group], receiver: ReceiverLaw) -> "Prepared":
        requests, estimates = zip(*groups, strict=True)
        arrays, detectors, precoded = BatchPlan.of([one.plan for one in requests])
        gathered = gather([one.channel for one in estimates])
        return cls(
            batch=begin_tracked(arrays, detectors.arrays, gathered, receiver),
            detectors=detectors,
            precoded=precoded,
            asked=Asked.of(groups, gathered.reports.pieces),
            is_ageing=any(one.is_ageing for one in groups),
            cell_ids=[one.cell_id for one in requests],
            ue_keys=[(one.cell_id, ue_id) for one in requests for ue_id in one.ue_ids],
        )


@one_type_kernel
def begin_tracked(
    plan: PlanArrays, detectors: DetectorArrays, gathered: Gathered, receiver: ReceiverLaw
) -> Handle[Deciding]:
    return begin(plan, detectors, whiten_gathered(gathered, receiver), True)
