"""What a configured bundle offers: its enabled detectors, their costs, and the MCS tables."""

import math
from collections.abc import Mapping, Sequence

from linkadapt.adapt import checks
from linkadapt.adapt.ladder import LadderCache, Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.types import Ue
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle import Bundle
from linkadapt.nr.tbs import Allocation


class Catalogue:
    def __init__(
        self,
        bundle: Bundle,
        detectors: Sequence[str],
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]],
        costs: Mapping[str, float],
    ) -> None:
        self.bundle, held = bundle, list(bundle.detectors)
        self.detectors = checks.known_names("detectors", detectors, held, "the bundle has")
        if not self.detectors:
            raise InvalidInputError("detectors", "is empty")
        self._costs = {name: model.entry.cost for name, model in bundle.detectors.items()}
        for name in checks.known_names("costs", list(costs), held, "the bundle has"):
            self._costs[name] = checks.number(f"costs.{name}", costs[name], 0, math.inf, ends=False)
        self.mcs_tables = checks.with_custom_tables(mcs_tables)
        self.ladders = LadderCache(bundle.table, self.mcs_tables)

    def group(
        self, allocation: Allocation, ues: Sequence[Ue], layers: int
    ) -> tuple[Ladders, list[float]]:
        """The ladders and offsets of the UEs that share a channel of `layers` columns."""
        allocation = checks.check_allocation(allocation)
        needs, offsets = checks.check_ues(ues, self.mcs_tables)
        if (total := sum(need.num_layers for need in needs)) != layers:
            cause = f"has {layers} layers, but num_layers of ues adds up to {total}"
            raise InvalidInputError("channel.h", cause)
        return self.ladders.for_group(allocation, needs), offsets

    def receivers(
        self, field: str, wanted: Sequence[str], layers: int, can_share_order: bool
    ) -> list[Receiver]:
        """The wanted detectors, or with none wanted, every enabled one that can serve the group."""
        names = checks.known_names(field, wanted, self.detectors, "those enabled are")
        receivers, refusals = [], []
        for name in names or self.detectors:
            model = self.bundle.detectors[name]
            if layers > (limit := model.entry.max_layers):
                refusals.append(f"{name} serves up to {limit} layers, not {layers}")
            elif model.entry.common_order and not can_share_order:
                refusals.append(f"{name} needs one modulation order that every UE may use")
            else:
                receivers.append(Receiver.of(model, layers, self._costs[name]))
        if refusals and (names or not receivers):
            raise InvalidInputError(field, "; ".join(refusals))
        return receivers
