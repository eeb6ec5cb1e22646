"""Link adaptation and PHY abstraction as plain Python calls. The server runs this same code."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path

from numpy.typing import ArrayLike

from linkadapt import checks
from linkadapt.channel.estimate import ChannelEstimate, many_in_white_noise
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.receiver import Receiver
from linkadapt.channel.whitening import whitened_grams
from linkadapt.decision.decide import decide_alike
from linkadapt.engine import Engine, Slot
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.nr.tbs import Allocation
from linkadapt.request import links
from linkadapt.request.configuration import Configuration
from linkadapt.request.feedback import entry_of
from linkadapt.request.group import (
    FromReports,
    GroupRequest,
    SrsSource,
    check_layers,
    given_estimate,
)
from linkadapt.tracking.tracker import Tracker
from linkadapt.tracking.ue_table import StateLimits
from linkadapt.values import (
    DEFAULT_DETECTORS,
    Decision,
    Decisions,
    Feedback,
    LinkMapping,
    LinkPrediction,
    LinkPredictions,
    Search,
    Ue,
)

_FEEDBACK_FIELDS = tuple(field.name for field in fields(Feedback))


class LinkAdapter:
    """Loads a model bundle once, and then serves any number of threads.

    `models` is a bundle's folder, by default the shipped one. `mcs_tables` adds tables by name,
    as rows of (modulation order, code rate × 1024). `costs` overrides the manifest's. `receiver`
    counts for a channel that has a source. Every method raises `InvalidInputError` for bad input.
    """

    def __init__(
        self,
        models: Path | str | None = None,
        detectors: Sequence[str] = DEFAULT_DETECTORS,
        *,
        search: Search = "joint",
        mcs_tables: Mapping[str, Sequence[tuple[int, float]]] | None = None,
        costs: Mapping[str, float] | None = None,
        receiver: Receiver | None = None,
    ) -> None:
        self._configuration = Configuration(
            load_bundle(models), detectors, mcs_tables or {}, costs or {}, search, receiver
        )
        self._engine = Engine(Tracker(StateLimits()), self._configuration.receiver)

    @property
    def detectors(self) -> tuple[str, ...]:
        return self._configuration.detectors

    @property
    def model_version(self) -> str:
        return self._configuration.bundle.version

    def select_mcs(
        self,
        channel: ChannelEstimate | None,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detectors: Sequence[str] = (),
        efficiency_weight: float = 1.0,
        search: Search | None = None,
        cell_id: int = 0,
        slot: int | None = None,
    ) -> Decision:
        """An MCS for each UE and one detector for the group, for a transmission in `slot`.

        A UE that is alone in its group needs no `channel`, once it has had a measured SINR.
        """
        cell_id, slot = checks.check_cell_and_slot(cell_id, slot)
        plan = self._configuration.plan(allocation, ues, detectors, efficiency_weight, search)
        ue_ids, offsets = checks.identities(ues)
        pilots = Pilots.of(allocation)
        request = GroupRequest(
            plan=plan,
            cell_id=cell_id,
            slot=slot,
            start_prb=int(allocation.start_prb),
            pilots=pilots,
            ue_ids=ue_ids,
            bmdr_offsets=offsets,
            channel=FromReports([SrsSource()] * len(ues))
            if channel is None
            else given_estimate(channel, plan, pilots, slot),
        )
        return self._engine.run(Slot([request])).only_group().as_decision(self.model_version)

    def report_feedback(self, feedback: Sequence[Feedback], *, cell_id: int = 0) -> int:
        """Takes CRCs and measured SINRs. Returns how many entries were learnt from."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_feedback(feedback)
        entries = [entry_of(*[getattr(one, name) for name in _FEEDBACK_FIELDS]) for one in feedback]
        candidates = self._configuration.candidates
        applied = self._engine.tracker.learn(cell_id, list(filter(None, entries)), candidates)
        return applied.count_or_refusal()

    def release_ues(self, ue_ids: Sequence[int], *, cell_id: int = 0) -> int:
        """Forgets these UEs. Returns how many of them were known."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_count("ue_ids", len(ue_ids), checks.MAX_ITEMS)
        ids = [checks.whole_number("ue_ids", ue_id, 0, checks.MAX_UINT32) for ue_id in ue_ids]
        return self._engine.tracker.release(cell_id, ids)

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
        plan = self._configuration.plan(allocation, ues, detectors, efficiency_weight, search)
        _, requested = checks.identities(ues)
        channels, noise_powers = many_in_white_noise(h, noise_power)
        check_layers("h", channels.shape[-1], plan.mcs.layers_per_ue)
        return decide_alike(plan, channels, noise_powers, [offset or 0.0 for offset in requested])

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
        return links.predict_group(self._configuration, channel, allocation, ues, detector, mapping)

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
        gram = whitened_grams(*many_in_white_noise(h, noise_power))
        given = links.checked_links(
            self._configuration, gram, allocation, mcs, layers_per_ue, mcs_table
        )
        return links.predict(self._configuration, given, detector, mapping)
