"""Link adaptation and PHY abstraction as plain Python calls. The server runs this same code."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.adapt import abstraction, checks, grants, steering
from linkadapt.adapt.abstraction import LinkPredictions
from linkadapt.adapt.catalogue import Catalogue, check_layers
from linkadapt.adapt.decide import decide_all
from linkadapt.adapt.engine import Engine
from linkadapt.adapt.group import Estimate, Group
from linkadapt.adapt.state import StateLimits
from linkadapt.adapt.types import (
    Decision,
    Decisions,
    Feedback,
    LinkMapping,
    LinkPrediction,
    Search,
    Ue,
)
from linkadapt.channel.estimate import ChannelEstimate, whitened_gram, whitened_grams
from linkadapt.model.bundle.loading import load_bundle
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
        self._catalogue = Catalogue(
            load_bundle(models), detectors, mcs_tables or {}, costs or {}, search
        )
        self._engine = Engine(StateLimits())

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
        cell_id: int = 0,
        slot: int | None = None,
    ) -> Decision:
        """An MCS for each UE and one detector for the group, for a transmission in `slot`."""
        cell_id, slot = checks.check_cell_and_slot(cell_id, slot)
        plan = self._catalogue.plan(allocation, ues, detectors, efficiency_weight, search)
        ue_ids, offsets = checks.identities(ues)
        estimate = Estimate.of(channel, allocation, plan, slot)
        result = self._engine.select(Group(plan, estimate, cell_id, ue_ids, offsets, slot))
        return result.as_decision(self.model_version)

    def report_feedback(self, feedback: Sequence[Feedback], *, cell_id: int = 0) -> int:
        """Tells the outer loop of CRC results. Returns how many entries reached it."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_feedback(feedback)
        crcs = [
            (int(one.decision_id), int(one.ue_id), one.outcome == "ack", one.used_mcs)
            for one in feedback
            if one.harq_round == 0 and one.outcome != "dtx"
        ]
        return len(self._engine.learn(cell_id, crcs))

    def release_ues(self, ue_ids: Sequence[int], *, cell_id: int = 0) -> int:
        """Forgets these UEs. Returns how many of them were known."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_count("ue_ids", len(ue_ids), checks.MAX_ITEMS)
        ids = [checks.whole_number("ue_ids", ue_id, 0, checks.MAX_ID) for ue_id in ue_ids]
        return self._engine.release(cell_id, ids)

    def select_batch(
        self,
        h: ArrayLike,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        noise_power: ArrayLike = 1.0,
        detectors: Sequence[str] = (),
        efficiency_weight: float = 1.0,
        search: Search | None = None,
    ) -> Decisions:
        """Decides for many groups at once, each with the same `ues`. It uses and keeps no state.

        `h` and `noise_power` are as in `predict_links`.
        """
        plan = self._catalogue.plan(allocation, ues, detectors, efficiency_weight, search)
        offsets, gram = checks.identities(ues)[1], whitened_grams(h, noise_power)
        check_layers("h", gram.shape[-1], plan.ladders)
        steered = plan.no_steering(len(gram))
        steered[..., steering.OFFSET] = [offset or 0.0 for offset in offsets]
        tables, out_of_range, chosen = decide_all(plan, gram, steered)
        own = chosen, np.arange(len(gram))
        table = tables[own]
        return Decisions(
            detector=tuple(plan.receivers[place].name for place in chosen.tolist()),
            out_of_range=out_of_range[own],
            mcs_index=table[..., grants.MCS_INDEX].astype(np.int64),
            tbs_bits=table[..., grants.TBS_BITS].astype(np.int64),
            bmdr=table[..., grants.BMDR],
            predicted_bler=table[..., grants.PREDICTED_BLER],
            target_met=table[..., grants.TARGET_MET] > 0,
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
        return abstraction.predict_group(self._catalogue, gram, allocation, ues, detector, mapping)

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
