"""What a configured bundle offers: its enabled detectors, their costs, the MCS tables, and the
receiver that they run in."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

from linkadapt import checks
from linkadapt.channel.estimation_error import EstimateLaw, ReceiverLaw
from linkadapt.channel.receiver import Receiver, check_receiver
from linkadapt.decision.detector import Detectors
from linkadapt.decision.harq import HarqTables
from linkadapt.decision.mcs_tables import McsTables, with_custom_tables
from linkadapt.errors import InvalidInputError
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.learning.link_model import LinkModel
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.curves.convergence import convergence_table
from linkadapt.model.features.kinds import LINEAR_KINDS
from linkadapt.model.tuning import as_record
from linkadapt.values import Search

_CACHED_CHOICES = 256  # of detectors. A scheduler names few lists.


class Configuration:
    def __init__(
        self,
        bundle: Bundle,
        detectors: Sequence[str],
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]],
        costs: Mapping[str, float],
        search: Search = "joint",
        receiver: Receiver | None = None,
        tdd_period_slots: int = MAX_PERIOD_SLOTS,
    ) -> None:
        held = list(bundle.detectors)
        if not (names := checks.known_names("detectors", detectors, held, "the bundle has")):
            raise InvalidInputError("detectors", "is empty")
        all_costs = {name: model.entry.cost for name, model in bundle.detectors.items()}
        for name in checks.known_names("costs", list(costs), held, "the bundle has"):
            all_costs[name] = checks.number(f"costs.{name}", costs[name], 0, math.inf, ends=False)
        models = [bundle.detectors[name] for name in names]
        self.bundle = bundle
        self.detectors = Detectors.of(models, [all_costs[name] for name in names])
        self.mcs_tables = McsTables(with_custom_tables(mcs_tables))
        self.tables = HarqTables(bundle.table.waterfalls, convergence_table())
        self.receiver = ReceiverLaw.of(
            check_receiver(receiver or Receiver()), EstimateLaw.of(bundle.tuning.numbers)
        )
        self.search = checks.one_of("search", search, Search)
        period_slots = checks.whole_number(
            "tdd_period_slots", tdd_period_slots, 1, MAX_PERIOD_SLOTS
        )
        tuning = bundle.tuning
        self.link_model = LinkModel.of(as_record(tuning.numbers), tuning.hypotheses, period_slots)
        self._entries = {model.name: model.entry for model in models}
        self.usable_detectors = lru_cache(_CACHED_CHOICES)(
            partial(_usable_detectors, self._entries)
        )

    def max_layers(self, named: Sequence[str]) -> int:
        """That every named detector serves, or with none named, any enabled one."""
        each = [self._entries[name].max_layers for name in named or self._entries]
        return min(each) if named else max(each)


def _usable_detectors(
    enabled: Mapping[str, DetectorEntry],
    field: str,
    named: tuple[str, ...],
    layers: int,
    can_share_order: bool,
    has_transform_precoding: bool,
) -> tuple[int, ...]:
    """The places of the named detectors, or with none named, of each that can serve the group."""
    names = checks.known_names(field, named, list(enabled), "those enabled are")
    usable = []
    refusals = []
    for name in names or enabled:
        entry = enabled[name]
        if layers > entry.max_layers:
            refusals.append(f"{name} serves up to {entry.max_layers} layers, not {layers}")
        elif entry.common_order and not can_share_order:
            refusals.append(f"{name} needs one modulation order that every UE may use")
        elif has_transform_precoding and entry.features not in LINEAR_KINDS:
            refusals.append(f"{name} cannot serve transform precoding, which needs lmmse or zf")
        else:
            usable.append(list(enabled).index(name))
    if refusals and (names or not usable):
        raise InvalidInputError(field, "; ".join(refusals))
    return tuple(usable)
