"""The link adaptation decision as a plain Python call. The server runs this same code."""

import itertools
import math
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from linkadapt.adapt import checks
from linkadapt.adapt.detector_choice import choose_detector
from linkadapt.adapt.ladder import LadderCache, Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.search import choose_orders, shared_orders
from linkadapt.adapt.trials import Trials
from linkadapt.adapt.types import Decision, Search, Ue
from linkadapt.channel.estimate import ChannelEstimate, whitened_gram
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.model.bundle import load_bundle
from linkadapt.nr.tbs import Allocation

DEFAULT_DETECTORS = ("lmmse", "kbest32")


class LinkAdapter:
    """Loads a model bundle once, and then decides for any number of threads.

    `models` is a bundle's folder, by default the shipped one. `mcs_tables` adds tables by name,
    as rows of (modulation order, code rate × 1024). `costs` overrides the manifest's.
    """

    def __init__(
        self,
        models: Path | str | None = None,
        detectors: Sequence[str] = DEFAULT_DETECTORS,
        *,
        search: Search = "joint",
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]] | None = None,
        costs: Mapping[str, float] | None = None,
    ) -> None:
        self._bundle = load_bundle(models)
        held = self._bundle.detectors
        self._detectors = _names("detectors", detectors, list(held), "the bundle has")
        if not self._detectors:
            raise InvalidInputError("detectors", "is empty")
        self._costs = {name: model.entry.cost for name, model in held.items()}
        for name in _names("costs", list(costs or ()), list(held), "the bundle has"):
            given = (costs or {})[name]
            self._costs[name] = checks.number(f"costs.{name}", given, 0, math.inf, ends=False)
        self._search = _checked_search(search)
        self._mcs_tables = checks.with_custom_tables(mcs_tables or {})
        self._ladders = LadderCache(self._bundle.table, self._mcs_tables)
        # A random start keeps the ids of a restarted server apart from its earlier ones.
        self._decision_ids = itertools.count(1 + (secrets.randbits(20) << 32))

    @property
    def detectors(self) -> tuple[str, ...]:
        return self._detectors

    @property
    def model_version(self) -> str:
        return self._bundle.version

    def select_mcs(
        self,
        channel: ChannelEstimate,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detectors: Sequence[str] = (),
        efficiency_weight: float = 1.0,
        search: Search | None = None,
    ) -> Decision:
        """An MCS for each UE and one detector for the group. Raises `InvalidInputError`."""
        gram = whitened_gram(channel)
        allocation = checks.check_allocation(allocation)
        needs, offsets = checks.check_ues(ues, self._mcs_tables)
        weight = checks.number("efficiency_weight", efficiency_weight, 0, 1)
        search = self._search if search is None else _checked_search(search)
        if (layers := sum(need.num_layers for need in needs)) != gram.shape[-1]:
            raise InvalidInputError(
                "channel.h",
                f"has {gram.shape[-1]} layers, but num_layers of ues adds up to {layers}",
            )
        ladders = self._ladders.for_group(allocation, needs)
        receivers = self._receivers(detectors, ladders)
        ue_ids, candidates = [ue.ue_id for ue in ues], []
        for receiver in receivers:
            trials = Trials(receiver, gram, ladders, np.array(offsets))
            candidates.append(trials.candidate(choose_orders(trials, search), ue_ids))
        costs = [receiver.cost for receiver in receivers]
        chosen = choose_detector(candidates, costs, ladders.top_efficiency, weight)
        return Decision(
            detector=chosen.detector,
            grants=chosen.grants,
            candidates=tuple(candidates),
            decision_id=next(self._decision_ids),
            model_version=self.model_version,
            out_of_range=chosen.out_of_range,
        )

    def _receivers(self, wanted: Sequence[str], ladders: Ladders) -> list[Receiver]:
        names = _names("detectors", wanted, self._detectors, "those enabled are")
        layers, receivers, refusals = len(ladders.ue_of_layer), [], []
        for name in names or self._detectors:
            entry = self._bundle.detectors[name].entry
            if layers > entry.max_layers:
                refusals.append(f"{name} serves up to {entry.max_layers} layers, not {layers}")
            elif entry.common_order and not shared_orders(ladders.orders):
                refusals.append(f"{name} needs one modulation order that every UE may use")
            else:
                receivers.append(
                    Receiver.of(self._bundle.detectors[name], layers, self._costs[name])
                )
        if refusals and (names or not receivers):
            raise InvalidInputError("detectors", "; ".join(refusals))
        return receivers


def _names(field: str, wanted: Sequence[str], known: Sequence[str], lead: str) -> tuple[str, ...]:
    names = (wanted,) if isinstance(wanted, str) else tuple(dict.fromkeys(wanted))
    for name in names:
        if name not in known:
            listed = ", ".join(known) or "none"
            raise InvalidInputError(field, f"{quoted(name)} is unknown; {lead} {listed}")
    return names


def _checked_search(search: Search) -> Search:
    if search not in get_args(Search):
        raise InvalidInputError("search", f"{quoted(search)} is neither joint nor algorithm2")
    return search
