"""Link adaptation and PHY abstraction as plain Python calls. The server runs this same code."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from linkadapt import checks
from linkadapt.channel.estimate import ChannelEstimate, many_in_white_noise
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.gram import whitened_grams
from linkadapt.channel.receiver import Receiver
from linkadapt.decision.decide import decide_alike
from linkadapt.engine import Engine, NewReport, Slot
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.nr.tbs import Allocation
from linkadapt.request import links
from linkadapt.request.configuration import Configuration
from linkadapt.request.feedback import as_records, entry_of
from linkadapt.request.group import (
    FromReports,
    GroupRequest,
    check_layers,
    given_estimate,
)
from linkadapt.request.many_links import checked_links
from linkadapt.request.open_request import check_openings, has_needs
from linkadapt.request.sources import CheckedSource, check_report, check_source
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
    SrsReport,
    Transmission,
    Ue,
)

_STORED_REPORT = CheckedSource()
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
        min_prbs: int | None = None,
    ) -> Decision:
        """An MCS for each UE and one detector for the group, for a transmission in `slot`.

        With no `channel`, it comes from the UEs' SRS reports, or from a lone UE's measured SINR.
        """
        cell_id, slot = checks.check_cell_and_slot(cell_id, slot)
        choice, openings = (detectors, efficiency_weight, search), None
        checks.check_group_size(len(ues))
        sources = _checked_sources(ues, has_channel=channel is not None)
        if min_prbs is not None or any(map(has_needs, ues)) or any(one.codebook for one in sources):
            openings = check_openings(self._configuration, allocation, ues, min_prbs, *choice)
        plan = (
            openings.stand_in() if openings else self._configuration.plan(allocation, ues, *choice)
        )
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
            channel=FromReports(sources, None)
            if channel is None
            else given_estimate(channel, plan, pilots, slot),
            openings=openings,
        )
        return self._engine.run(Slot([request])).only_group().as_decision(self.model_version)

    def report_feedback(self, feedback: Sequence[Feedback], *, cell_id: int = 0) -> int:
        """Takes CRCs and measured SINRs. Returns how many entries were learnt from."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_feedback(feedback)
        entries = [entry_of(*[getattr(one, name) for name in _FEEDBACK_FIELDS]) for one in feedback]
        candidates = self._configuration.candidates
        applied = self._engine.tracker.learn(cell_id, as_records(entries), candidates)
        return applied.count_or_refusal()

    def store_srs(self, reports: Sequence[SrsReport], *, cell_id: int = 0) -> int:
        """Keeps them for requests with no channel. Returns how many UEs got a new one."""
        cell_id, _ = checks.check_cell_and_slot(cell_id, None)
        checks.check_count("reports", len(reports), checks.MAX_ITEMS)
        scaled = []
        for index, one in enumerate(reports):
            report = check_report(field := f"reports[{index}]", one)
            ue_id = checks.whole_number(f"{field}.ue_id", one.ue_id, 0, checks.MAX_UINT32)
            scaled.append((ue_id, self._engine.scaled(cell_id, NewReport(field, ue_id, report))))
        return self._engine.tracker.store_reports(cell_id, scaled)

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
        for index, ue in enumerate(ues):
            for name in ("srs", "power_headroom", "buffer_bytes", "retransmission"):
                if getattr(ue, name) is not None:
                    raise InvalidInputError(f"ues[{index}].{name}", "is not for select_batch")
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
        cell_id: int = 0,
    ) -> tuple[LinkPrediction, ...]:
        """The error rates of one group. Each UE has its `fixed_mcs`, or is a retransmission."""
        resends_of = partial(self._engine.resends, checks.check_cell_and_slot(cell_id, None)[0])
        return links.predict_group(
            self._configuration, channel, allocation, ues, detector, mapping, resends_of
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
        rv: int = 0,
        earlier: Sequence[Transmission] = (),
    ) -> LinkPredictions:
        """The error rates of many groups at once, for a system simulator.

        `h` is [groups, samples, antennas, layers] with white noise, `noise_power` is one linear
        value or one for each group, and `mcs` is [groups, UEs]. By default each UE has one layer.

        With `earlier` rounds that failed, these are retransmissions, and `mcs` names a modulation.
        """
        gram = whitened_grams(*many_in_white_noise(h, noise_power))
        given = checked_links(
            self._configuration, gram, allocation, mcs, layers_per_ue, mcs_table, rv, earlier
        )
        return links.predict(self._configuration, given, detector, mapping)


def _checked_sources(ues: Sequence[Ue], has_channel: bool) -> list[CheckedSource]:
    sources = [_STORED_REPORT] * len(ues)
    for index, ue in enumerate(ues):
        if ue.srs is not None:
            if has_channel:
                raise InvalidInputError(f"ues[{index}].srs", "cannot be set with channel")
            sources[index] = check_source(f"ues[{index}].srs", ue.srs)
    return sources
