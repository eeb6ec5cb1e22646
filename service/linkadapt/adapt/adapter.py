"""Link adaptation and PHY abstraction as plain Python calls. The server runs this same code."""

import itertools
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.adapt import abstraction, checks
from linkadapt.adapt.abstraction import LinkPredictions
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.detector_choice import choose_detector
from linkadapt.adapt.search import choose_orders, shared_orders
from linkadapt.adapt.trials import Trials
from linkadapt.adapt.types import Decision, LinkMapping, LinkPrediction, Search, Ue
from linkadapt.channel.estimate import ChannelEstimate, whitened_gram, whitened_grams
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle import load_bundle
from linkadapt.nr.tbs import Allocation

DEFAULT_DETECTORS = ("lmmse", "kbest32")


class LinkAdapter:
    """Loads a model bundle once, and then serves any number of threads.

    `models` is a bundle's folder, by default the shipped one. `mcs_tables` adds tables by name,
    as rows of (modulation order, code rate × 1024). `costs` overrides the manifest's. Every method
    raises `InvalidInputError` for bad input.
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
        self._catalogue = Catalogue(load_bundle(models), detectors, mcs_tables or {}, costs or {})
        self._search = checks.one_of("search", search, Search)
        # A random start keeps the ids of a restarted server apart from its earlier ones.
        self._decision_ids = itertools.count(1 + (secrets.randbits(20) << 32))

    @property
    def detectors(self) -> tuple[str, ...]:
        return self._catalogue.detectors

    @property
    def model_version(self) -> str:
        return self._catalogue.bundle.version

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
        """An MCS for each UE and one detector for the group."""
        gram = whitened_gram(channel)
        layers = gram.shape[-1]
        ladders, offsets = self._catalogue.group(allocation, ues, layers)
        weight = checks.number("efficiency_weight", efficiency_weight, 0, 1)
        search = self._search if search is None else checks.one_of("search", search, Search)
        can_share = bool(shared_orders(ladders.orders))
        receivers = self._catalogue.receivers("detectors", detectors, layers, can_share)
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

    def predict_link(
        self,
        channel: ChannelEstimate,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detector: str = "",
        mapping: LinkMapping = "bmdr",
    ) -> tuple[LinkPrediction, ...]:
        """The error rates of one group, each of whose UEs has its `fixed_mcs` set."""
        gram = whitened_gram(channel)
        ladders, offsets = self._catalogue.group(allocation, ues, gram.shape[-1])
        for place, ue in enumerate(ues):
            if ue.fixed_mcs is None:
                raise InvalidInputError(f"ues[{place}].fixed_mcs", "is missing")
        groups = abstraction.Groups(
            gram[None], ladders.rungs[None], ladders.layer_starts, np.array(offsets)
        )
        links = abstraction.predict(self._catalogue, groups, detector, mapping)
        columns = (links.bmdr, links.code_block_error_rate, links.bler, links.tbs_bits)
        return tuple(
            LinkPrediction(int(ue.ue_id), bmdr, cer, bler, tbs_bits, bool(links.out_of_range[0]))
            for ue, bmdr, cer, bler, tbs_bits in zip(
                ues, *(c[0].tolist() for c in columns), strict=True
            )
        )

    def predict_links(
        self,
        h: ArrayLike,
        allocation: Allocation,
        mcs: ArrayLike,
        *,
        noise_power: ArrayLike = 1.0,
        layers_per_ue: Sequence[int] | None = None,
        mcs_table: str = "qam64",
        detector: str = "",
        mapping: LinkMapping = "bmdr",
    ) -> LinkPredictions:
        """The error rates of many groups at once, for a system simulator.

        `h` is [groups, samples, antennas, layers] with white noise, `noise_power` is one linear
        value or one for each group, and `mcs` is [groups, UEs]. By default each UE has one layer.
        """
        gram = whitened_grams(h, noise_power)
        groups = abstraction.checked_groups(
            self._catalogue, gram, allocation, mcs, layers_per_ue, mcs_table
        )
        return abstraction.predict(self._catalogue, groups, detector, mapping)
