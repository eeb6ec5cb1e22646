"""What a configured bundle offers: its enabled detectors, their costs, the MCS tables, and the
receiver that they run in."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from linkadapt import checks
from linkadapt.caching import cached_by_owner
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.receiver import Receiver
from linkadapt.decision.candidates import CandidateCache, UeConstraints
from linkadapt.decision.detector import Detector
from linkadapt.decision.plan import GroupCandidates, GroupPlan
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.features.kinds import LINEAR_KINDS
from linkadapt.nr.tbs import Allocation
from linkadapt.request.constraints import check_constraints, with_custom_tables
from linkadapt.values import Search, Ue

_CACHED_GROUPS = 256  # of about 7 kB for each distinct UE in the group


class PlanBasis(NamedTuple):
    """All that a `GroupPlan` is made from, checked."""

    configuration: "Configuration"
    allocation: Allocation
    ues: tuple[UeConstraints, ...]
    detectors: tuple[str, ...]  # those that the request names
    efficiency_weight: float
    search: Search

    def plan(self) -> GroupPlan:
        return self.configuration.plan_of(
            self.allocation, self.ues, self.detectors, self.efficiency_weight, self.search
        )

    def max_layers(self) -> int:
        """That every named detector serves, or with none named, any enabled one."""
        held, names = self.configuration.bundle.detectors, self.detectors
        each = [held[name].entry.max_layers for name in names or self.configuration.detectors]
        return min(each) if names else max(each)


class Configuration:
    def __init__(
        self,
        bundle: Bundle,
        detectors: Sequence[str],
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]],
        costs: Mapping[str, float],
        search: Search = "joint",
        receiver: Receiver | None = None,
    ) -> None:
        self.bundle, held = bundle, list(bundle.detectors)
        self.detectors = checks.known_names("detectors", detectors, held, "the bundle has")
        if not self.detectors:
            raise InvalidInputError("detectors", "is empty")
        self._costs = {name: model.entry.cost for name, model in bundle.detectors.items()}
        for name in checks.known_names("costs", list(costs), held, "the bundle has"):
            self._costs[name] = checks.number(f"costs.{name}", costs[name], 0, math.inf, ends=False)
        self.candidates = CandidateCache(bundle.table, with_custom_tables(mcs_tables))
        self.receiver = ReceiverLaw.of(checks.check_receiver(receiver or Receiver()))
        self._search = checks.one_of("search", search, Search)

    def plan(
        self,
        allocation: Allocation,
        ues: Sequence[Ue],
        detectors: Sequence[str],
        efficiency_weight: float,
        search: Search | None,
    ) -> GroupPlan:
        allocation = checks.check_allocation(allocation)
        constraints = check_constraints(allocation, ues, self.candidates.mcs_tables)
        return self.basis(allocation, constraints, detectors, efficiency_weight, search).plan()

    def basis(
        self,
        allocation: Allocation,
        ues: tuple[UeConstraints, ...],
        detectors: Sequence[str],
        efficiency_weight: float,
        search: Search | None,
    ) -> PlanBasis:
        """Checks the last three."""
        weight = checks.number("efficiency_weight", efficiency_weight, 0, 1)
        search = self._search if search is None else checks.one_of("search", search, Search)
        names = checks.known_names("detectors", detectors, self.detectors, "those enabled are")
        return PlanBasis(self, allocation, ues, names, weight, search)

    @cached_by_owner(_CACHED_GROUPS)
    def plan_of(
        self,
        allocation: Allocation,
        ues: tuple[UeConstraints, ...],
        detectors: tuple[str, ...],
        efficiency_weight: float,
        search: Search,
    ) -> GroupPlan:
        """For the checked fields of a `PlanBasis`."""
        mcs = GroupCandidates.of(self.candidates, allocation, ues)
        usable = self.usable_detectors(
            "detectors",
            detectors,
            layers=sum(mcs.layers_per_ue),
            can_share_order=mcs.can_share_order,
            precoded=mcs.precoded is not None,
        )
        return GroupPlan(mcs, usable, efficiency_weight, search)

    def usable_detectors(
        self,
        field: str,
        wanted: Sequence[str],
        *,
        layers: int,
        can_share_order: bool = False,
        precoded: bool = False,
    ) -> tuple[Detector, ...]:
        """The wanted detectors, or with none wanted, every enabled one that can serve the group."""
        names = checks.known_names(field, wanted, self.detectors, "those enabled are")
        usable, refusals = [], []
        for name in names or self.detectors:
            model = self.bundle.detectors[name]
            entry = model.entry
            if layers > entry.max_layers:
                refusals.append(f"{name} serves up to {entry.max_layers} layers, not {layers}")
            elif entry.common_order and not can_share_order:
                refusals.append(f"{name} needs one modulation order that every UE may use")
            elif precoded and entry.features not in LINEAR_KINDS:
                refusals.append(f"{name} cannot serve transform precoding, which needs lmmse or zf")
            else:
                usable.append(self._detector(name, model.predictor(layers).network.max_layers))
        if refusals and (names or not usable):
            raise InvalidInputError(field, "; ".join(refusals))
        return tuple(usable)

    @cached_by_owner(None)
    def _detector(self, name: str, max_layers: int) -> Detector:
        return Detector.of(self.bundle.detectors[name], max_layers, self._costs[name])
