"""What a configured bundle offers: its enabled detectors, their costs, the MCS tables, and the
receiver that they run in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from linkadapt import checks
from linkadapt.channel.estimation_error import EstimateLaw, ReceiverLaw
from linkadapt.channel.receiver import Receiver, check_receiver
from linkadapt.decision.detector import Detectors
from linkadapt.decision.fixed_detector import FixedDetector, with_fixed_detector
from linkadapt.decision.harq import HarqTables
from linkadapt.decision.mcs_tables import McsTables, with_custom_tables
from linkadapt.errors import InvalidInputError
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.learning.link_model import LinkModel
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.curves.convergence import convergence_table
from linkadapt.model.tuning import as_record
from linkadapt.presets import NO_PRESET, Preset
from linkadapt.values import Search

_CACHED_CHOICES = 256  # of detectors. A scheduler names few lists.


class Configuration:
    """Of the `preset`, it takes the decoder's curves and the fixed detector."""

    def __init__(
        self,
        bundle: Bundle,
        detectors: Sequence[str],
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]],
        costs: Mapping[str, float],
        search: Search = "joint",
        receiver: Receiver | None = None,
        tdd_period_slots: int = MAX_PERIOD_SLOTS,
        common_order: bool = False,
        preset: Preset = NO_PRESET,
        map_share: float = 1.0,
    ) -> None:
        bundle = preset.with_decoder_curves(bundle)
        if checks.instance("common_order", common_order, bool):
            bundle = _with_common_order(bundle)
        held = list(bundle.detectors)
        if not (names := checks.known_names("detectors", detectors, held, "the bundle has")):
            raise InvalidInputError("detectors", "is empty")
        all_costs = {name: model.entry.cost for name, model in bundle.detectors.items()}
        for name in checks.known_names("costs", list(costs), held, "the bundle has"):
            all_costs[name] = checks.number(f"costs.{name}", costs[name], 0, math.inf, ends=False)
        models = [bundle.detectors[name] for name in names]
        self.bundle = bundle
        self.detectors = Detectors.of(models, [all_costs[name] for name in names])
        fixed = preset.fixed_detector
        self.fixed_detector = fixed if fixed is not None and fixed.name in names else None
        if self.fixed_detector is not None:
            self.detectors = with_fixed_detector(self.detectors, self.fixed_detector)
        self.mcs_tables = McsTables(with_custom_tables(mcs_tables))
        self.tables = HarqTables(bundle.table.waterfalls, convergence_table())
        self.receiver = ReceiverLaw.of(
            check_receiver(receiver or Receiver()), EstimateLaw.of(bundle.tuning.numbers)
        )
        self.search = checks.one_of("search", search, Search)
        self.map_share = map_share
        period_slots = checks.whole_number(
            "tdd_period_slots", tdd_period_slots, 1, MAX_PERIOD_SLOTS
        )
        tuning = bundle.tuning
        self.link_model = LinkModel.of(as_record(tuning.numbers), tuning.hypotheses, period_slots)
        self.entries = [model.entry for model in models]  # of the enabled detectors
        self._entries = {model.name: model.entry for model in models}
        self.usable_detectors = lru_cache(_CACHED_CHOICES)(
            partial(_usable_detectors, self._entries, self.fixed_detector)
        )

    def max_layers(self, named: Sequence[str]) -> int:
        """That every named detector serves, or with none named, any enabled one."""
        each = [self._entries[name].max_layers for name in named or self._entries]
        return min(each) if named and self.fixed_detector is None else max(each)


def _with_common_order(bundle: Bundle) -> Bundle:
    detectors = {
        name: replace(model, entry=model.entry.model_copy(update={"common_order": True}))
        for name, model in bundle.detectors.items()
    }
    return replace(bundle, detectors=detectors)


def _usable_detectors(
    enabled: Mapping[str, DetectorEntry],
    fixed: FixedDetector | None,
    field: str,
    named: tuple[str, ...],
    layers: int,
    shared_orders: int,
    has_transform_precoding: bool,
    is_rank_open: bool = False,
) -> tuple[int, ...]:
    """The places of the named detectors, or with none named, of each that can serve the group.

    `shared_orders` has a bit for the index of each modulation that every UE may use. If the rank
    is open, `layers` are the fewest that the group may have.
    """
    names = checks.known_names(field, named, list(enabled), "those enabled are")
    if fixed is not None:
        names = _run_by_receiver(
            fixed, field, names or tuple(enabled), layers, shared_orders, is_rank_open
        )
    usable = []
    refusals = []
    for name in names or enabled:
        entry = enabled[name]
        if layers > entry.max_layers:
            refusals.append(f"{name} serves up to {entry.max_layers} layers, not {layers}")
        elif entry.common_order and not shared_orders:
            refusals.append(f"{name} needs one modulation order that every UE may use")
        elif has_transform_precoding and not entry.is_linear:
            refusals.append(f"{name} cannot serve transform precoding, which needs lmmse or zf")
        else:
            usable.append(list(enabled).index(name))
    needed = names if named else [name for name in names if fixed and name == fixed.name]
    if not usable or any(list(enabled).index(name) not in usable for name in needed):
        raise InvalidInputError(field, "; ".join(refusals))
    return tuple(usable)


def _run_by_receiver(
    fixed: FixedDetector,
    field: str,
    names: tuple[str, ...],
    layers: int,
    shared_orders: int,
    is_rank_open: bool,
) -> tuple[str, ...]:
    """Those of `names` that the receiver would run for some grant of the group."""
    if is_rank_open and layers <= fixed.num_layers:
        if fixed.name not in names or len(names) == 1:
            cause = f"{fixed} and on nothing else, so srs.codebook needs it and another detector"
            raise InvalidInputError(field, cause)
        return names
    if layers != fixed.num_layers:
        shared_orders = -1  # all of them: the fixed detector has no say in this group
    elif not shared_orders:
        raise InvalidInputError(field, f"{fixed}, with one modulation order that every UE may use")
    run = tuple(
        name
        for name in names
        if any(shared_orders >> index & 1 for index in fixed.order_indices(name, layers))
    )
    if not run:
        cause = f"{fixed} and on nothing else, so {', '.join(names)} cannot serve this group"
        raise InvalidInputError(field, cause)
    return run
