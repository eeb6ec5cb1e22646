"""What there is to choose among, for one group and for a batch. No channel changes a plan."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Flags,
    Ints,
    Real,
    Record,
    Records,
    from_bytes,
    packer,
)
from linkadapt.decision.block_sizes import BlockFormat
from linkadapt.decision.candidates import CandidateCache, McsCandidate, UeConstraints
from linkadapt.decision.detector import Detector
from linkadapt.kernels.compiler import inline
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.nr.tbs import Allocation
from linkadapt.values import Search

_CACHED_DETECTOR_LISTS = 64  # a cell's slots differ mostly in their number of groups


class PlannedUe(Record):
    """Layers and candidates are counted within its group."""

    first_layer: int
    num_layers: int
    # Its candidates of order m run from entry m // 2, the order's index, up to the next entry.
    candidate_starts: Annotated[Ints, (np.int64, (len(ALL_ORDERS) + 1,))]
    has_choice: bool  # of more than one MCS
    block_format: BlockFormat


@dataclass(frozen=True, slots=True, eq=False)
class GroupCandidates:
    """The MCS candidates of a group's UEs. The records are kept as bytes, which join fastest."""

    ues: bytes  # a PlannedUe for each
    candidates: bytes  # McsCandidate. UEs with the same constraints share theirs.
    num_candidates: int
    layers_per_ue: tuple[int, ...]
    can_share_order: bool  # some modulation is open to every UE
    top_efficiency: float  # of the whole group, with each UE at the top of its table
    precoded: Flags | None  # by layer, if any UE uses transform precoding

    @classmethod
    def of(
        cls, cache: CandidateCache, allocation: Allocation, ues: Sequence[UeConstraints]
    ) -> "GroupCandidates":
        known: dict[UeConstraints, _UeCandidates] = {}
        planned, count, first_layer, top_efficiency = b"", 0, 0, 0.0
        for ue in ues:
            if (own := known.get(ue)) is None:
                own = known[ue] = _UeCandidates.of(cache, allocation, ue, count)
                count = own.starts[-1]
            has_choice = own.starts[-1] - own.starts[0] > 1
            planned += _pack_ue(
                first_layer, ue.num_layers, *own.starts, has_choice, *own.block_format
            )
            first_layer += ue.num_layers
            top_efficiency += ue.num_layers * cache.top_efficiencies[ue.table]
        layers = tuple([ue.num_layers for ue in ues])
        precoded = [ue.table.transform_precoding for ue in ues]
        return cls(
            ues=planned,
            candidates=b"".join([own.records for own in known.values()]),
            num_candidates=count,
            layers_per_ue=layers,
            can_share_order=bool(set.intersection(*[own.orders for own in known.values()])),
            top_efficiency=top_efficiency,
            precoded=np.repeat(precoded, layers) if any(precoded) else None,
        )


class _UeCandidates(NamedTuple):
    records: bytes
    starts: list[int]  # as in `PlannedUe`
    orders: set[int]
    block_format: BlockFormat

    @classmethod
    def of(
        cls, cache: CandidateCache, allocation: Allocation, ue: UeConstraints, first: int
    ) -> "_UeCandidates":
        """`first` is their place among the group's."""
        candidates = cache.for_ue(allocation, ue)
        orders = candidates["modulation_order"].tolist()
        starts = [first + bisect_left(orders, order) for order in ALL_ORDERS]
        block_format = BlockFormat(
            table=cache.table_numbers[ue.table],
            num_layers=ue.num_layers,
            reserved_res=ue.reserved_res,
            num_prbs=allocation.num_prbs,
            num_symbols=allocation.num_symbols,
            dmrs_res_per_prb=allocation.dmrs_res_per_prb,
            overhead_res_per_prb=allocation.overhead_res_per_prb,
        )
        return cls(candidates.tobytes(), [*starts, first + len(orders)], set(orders), block_format)


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """All of a checked request but its channel, its place in the band and its UEs' identities."""

    mcs: GroupCandidates
    detectors: tuple[Detector, ...]
    efficiency_weight: float = 1.0
    search: Search = "joint"

    @cached_property
    def alone(self) -> "BatchPlan":
        """The batch of this group only."""
        return _joined([self])


class PlannedGroup(NamedTuple):
    first_ue: int
    num_ues: int
    first_candidate: int
    top_efficiency: float
    efficiency_weight: float
    by_algorithm2: bool


_pack_ue, _pack_group = packer(PlannedUe), packer(PlannedGroup)


class PlanArrays(NamedTuple):
    """A batch's plan, for kernels. The UEs of one group follow those of another."""

    groups: Records[PlannedGroup]
    ues: Records[PlannedUe]
    candidates: Records[McsCandidate]


class DetectorArrays(NamedTuple):
    """A batch's detectors, for kernels."""

    costs: Real  # [detectors]
    interference_felt: Real  # [detectors]
    # [groups, most detectors]: the indices of each group's own, in its order. −1 fills a row up.
    of_group: Ints


@dataclass(frozen=True, slots=True, eq=False)
class BatchDetectors:
    """All the detectors that any group of a batch has. Arrays by detector are in this order."""

    each: tuple[Detector, ...]
    names: tuple[str, ...]
    arrays: DetectorArrays


class BatchPlan(NamedTuple):
    """Nothing writes to its arrays, so threads may share one."""

    arrays: PlanArrays
    detectors: BatchDetectors
    precoded: Mapping[int, Flags]  # by the index of each group that has transform precoding

    @classmethod
    def of(cls, plans: Sequence[GroupPlan]) -> "BatchPlan":
        return plans[0].alone if len(plans) == 1 else _joined(plans)


def _joined(plans: Sequence[GroupPlan]) -> BatchPlan:
    first_candidates: dict[GroupCandidates, int] = {}
    groups, precoded = [], {}
    num_ues = num_candidates = 0
    for index, plan in enumerate(plans):
        mcs = plan.mcs
        if mcs not in first_candidates:
            first_candidates[mcs] = num_candidates
            num_candidates += mcs.num_candidates
        if mcs.precoded is not None:
            precoded[index] = mcs.precoded
        groups.append(
            _pack_group(
                num_ues,
                len(mcs.layers_per_ue),
                first_candidates[mcs],
                mcs.top_efficiency,
                plan.efficiency_weight,
                plan.search == "algorithm2",
            )
        )
        num_ues += len(mcs.layers_per_ue)
    arrays = PlanArrays(
        from_bytes(PlannedGroup, groups),
        from_bytes(PlannedUe, [plan.mcs.ues for plan in plans]),
        from_bytes(McsCandidate, [mcs.candidates for mcs in first_candidates]),
    )
    return BatchPlan(arrays, batch_detectors(*[plan.detectors for plan in plans]), precoded)


@lru_cache(_CACHED_DETECTOR_LISTS)
def batch_detectors(*by_group: tuple[Detector, ...]) -> BatchDetectors:
    """From each group's own."""
    each = tuple(dict.fromkeys(chain(*by_group)))
    of_group = np.full((len(by_group), max(map(len, by_group))), -1)
    for row, own in zip(of_group, by_group, strict=True):
        row[: len(own)] = [each.index(detector) for detector in own]
    arrays = DetectorArrays(
        costs=np.array([detector.cost for detector in each], np.float64),
        interference_felt=np.array([detector.interference_felt for detector in each]),
        of_group=of_group,
    )
    return BatchDetectors(each, tuple(detector.name for detector in each), arrays)


@inline
def ues_of(group: PlannedGroup) -> slice:
    return slice(group.first_ue, group.first_ue + group.num_ues)


@inline
def layers_of(ue: PlannedUe) -> slice:
    return slice(ue.first_layer, ue.first_layer + ue.num_layers)
