"""What a configured bundle offers: its enabled detectors, their costs, and the MCS tables."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

from linkadapt.adapt import checks, needs
from linkadapt.adapt.decide import Plan
from linkadapt.adapt.ladder import LadderCache, Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.types import Search, Ue
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import Bundle
from linkadapt.nr.tbs import Allocation


class Catalogue:
    def __init__(
        self,
        bundle: Bundle,
        detectors: Sequence[str],
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]],
        costs: Mapping[str, float],
        search: Search = "joint",
    ) -> None:
        self.bundle, held = bundle, list(bundle.detectors)
        self.detectors = checks.known_names("detectors", detectors, held, "the bundle has")
        if not self.detectors:
            raise InvalidInputError("detectors", "is empty")
        own_costs = {name: model.entry.cost for name, model in bundle.detectors.items()}
        for name in checks.known_names("costs", list(costs), held, "the bundle has"):
            own_costs[name] = checks.number(f"costs.{name}", costs[name], 0, math.inf, ends=False)
        self.mcs_tables = needs.with_custom_tables(mcs_tables)
        self.ladders = LadderCache(bundle.table, self.mcs_tables)
        self._search = checks.one_of("search", search, Search)
        self._receiver = cache(
            lambda name, layers: Receiver.of(bundle.detectors[name], layers, own_costs[name])
        )

    def ladders_of(self, allocation: Allocation, ues: Sequence[Ue]) -> Ladders:
        allocation = checks.check_allocation(allocation)
        return self.ladders.for_group(
            allocation, needs.check_needs(allocation, ues, self.mcs_tables)
        )

    def plan(
        self,
        allocation: Allocation,
        ues: Sequence[Ue],
        detectors: Sequence[str],
        efficiency_weight: float,
        search: Search | None,
    ) -> Plan:
        ladders = self.ladders_of(allocation, ues)
        weight = checks.number("efficiency_weight", efficiency_weight, 0, 1)
        search = self._search if search is None else checks.one_of("search", search, Search)
        layers, precoded = int(ladders.layer_starts[-1]), ladders.precoded is not None
        receivers = self.receivers(
            "detectors", detectors, layers, bool(ladders.shared_orders), precoded
        )
        return Plan.of(ladders, *receivers, weight=weight, search=search)

    def receivers(
        self, field: str, wanted: Sequence[str], layers: int, can_share_order: bool, precoded: bool
    ) -> list[Receiver]:
        """The wanted detectors, or with none wanted, every enabled one that can serve the group."""
        names = checks.known_names(field, wanted, self.detectors, "those enabled are")
        receivers, refusals = [], []
        for name in names or self.detectors:
            entry = self.bundle.detectors[name].entry
            if layers > entry.max_layers:
                refusals.append(f"{name} serves up to {entry.max_layers} layers, not {layers}")
            elif entry.common_order and not can_share_order:
                refusals.append(f"{name} needs one modulation order that every UE may use")
            elif precoded and entry.features != "linear":
                refusals.append(f"{name} cannot serve transform precoding, which needs lmmse")
            else:
                receivers.append(self._receiver(name, layers))
        if refusals and (names or not receivers):
            raise InvalidInputError(field, "; ".join(refusals))
        return receivers


def check_layers(field: str, layers: int, ladders: Ladders) -> None:
    if (total := ladders.layer_starts.item(-1)) != layers:
        raise InvalidInputError(
            field, f"has {layers} layers, but num_layers of ues adds up to {total}"
        )
