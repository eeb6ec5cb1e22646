"""Link adaptation and PHY abstraction as plain Python calls. The server runs this same code."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from linkadapt import checks
from linkadapt.cell.cells import Cells
from linkadapt.cell.quota import StateLimits
from linkadapt.channel.estimate import ChannelEstimate, many_in_white_noise
from linkadapt.channel.gram import whitened_grams
from linkadapt.channel.receiver import Receiver
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.decision.decide import decide_alike
from linkadapt.engine import Engine, Slot
from linkadapt.errors import InvalidInputError, LinkAdaptError
from linkadapt.kernels.loading import compile_missing_kernels
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.nr.tbs import Allocation
from linkadapt.presets import PresetName, find_preset
from linkadapt.slot import links
from linkadapt.slot.batching import plan_of
from linkadapt.slot.feedback import read_feedback
from linkadapt.slot.fields import SRS_REPORT
from linkadapt.slot.given_channel import check_layers
from linkadapt.slot.groups import read_group
from linkadapt.slot.many_links import checked_links
from linkadapt.slot.plans import read_plan
from linkadapt.slot.rows import GroupRequest
from linkadapt.values import (
    DEFAULT_DETECTORS,
    Decision,
    Decisions,
    Feedback,
    Group,
    GroupScore,
    LinkMapping,
    LinkPrediction,
    LinkPredictions,
    PlannedGroup,
    Search,
    SlotDemand,
    SlotPlan,
    SrsReport,
    Transmission,
    Ue,
    WeightedUe,
)


class LinkAdapter:
    """Loads a model bundle once, and then serves any number of threads.

    `models` is a bundle's folder, by default the shipped one. `mcs_tables` adds tables by name,
    as rows of (modulation order, code rate × 1024). `costs` overrides the manifest's. `receiver`
    counts for a channel that has a source, and `tdd_period_slots` is the setting of that name.
    With `common_order`, a group's UEs share one modulation. A `preset` describes a stack's
    receiver, and gives the `detectors`, `receiver` and `common_order` that are left out here.
    Every method raises `InvalidInputError` for bad input.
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
        tdd_period_slots: int = MAX_PERIOD_SLOTS,
        common_order: bool | None = None,
        preset: PresetName | None = None,
    ) -> None:
        stack = find_preset(preset)
        self._configuration = Configuration(
            load_bundle(models),
            stack.detectors if detectors is DEFAULT_DETECTORS else detectors,
            mcs_tables or {},
            costs or {},
            search,
            stack.receiver if receiver is None else receiver,
            tdd_period_slots,
            stack.common_order if common_order is None else common_order,
            stack,
        )
        self._engine = Engine(self._configuration, Cells(StateLimits()))
        compile_missing_kernels()

    @property
    def detectors(self) -> tuple[str, ...]:
        return self._configuration.detectors.names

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
        max_layers: int | None = None,
    ) -> Decision:
        """An MCS for each UE and one detector for the group, for a transmission in `slot`.

        With no `channel`, it comes from the UEs' SRS reports, or from a lone UE's measured SINR.
        """
        cell_id = checks.check_cell_id(cell_id)
        slot = NONE if slot is None else checks.whole_number("slot", slot, 0, checks.MAX_SLOT)
        given = Group(
            allocation, ues, channel, detectors, efficiency_weight, search, min_prbs, max_layers
        )
        result = self._engine.run(
            Slot(cell_id, groups=[read_group(given, self._configuration, slot)])
        )
        return result.only_group().as_decision(self.model_version)

    def score_groups(
        self, groups: Sequence[Group], *, cell_id: int = 0, slot: int | None = None
    ) -> tuple[GroupScore, ...]:
        """What `select_mcs` would grant each candidate group. It changes no state, and a group that
        cannot be served has its own `error`."""
        checks.check_count("groups", len(groups), checks.MAX_GROUPS)
        slot = NONE if slot is None else checks.whole_number("slot", slot, 0, checks.MAX_SLOT)
        requests = (self._read_or_refuse(group, slot) for group in groups)
        result = self._engine.run(
            Slot(checks.check_cell_id(cell_id), groups=requests, dry_run=True)
        )
        scores = []
        for decided in result.groups:
            if isinstance(decided, LinkAdaptError):
                scores.append(GroupScore(None, decided, 0.0))
            elif isinstance(decided, Exception):
                raise decided
            else:
                decision = decided.as_decision(self.model_version)
                scores.append(GroupScore(decision, None, decided.expected_bits))
        return tuple(scores)

    def plan_slot(
        self,
        allocation: Allocation,
        ues: Sequence[WeightedUe],
        *,
        detectors: Sequence[str] = (),
        cell_id: int = 0,
        slot: int | None = None,
        max_layers: int | None = None,
        max_grants: int | None = None,
        max_nonlinear_prbs: int | None = None,
    ) -> SlotPlan:
        """Who shares which of the allocation's PRBs, with which detector and MCS, for the largest
        weighted sum of delivered bits. Its groups are granted as by `select_mcs`."""
        cell_id = checks.check_cell_id(cell_id)
        slot = NONE if slot is None else checks.whole_number("slot", slot, 0, checks.MAX_SLOT)
        demand = SlotDemand(allocation, ues, detectors, max_layers, max_grants, max_nonlinear_prbs)
        request = read_plan(demand, self._configuration, slot)
        planned = self._engine.run(Slot(cell_id, plan=request)).only_plan()
        groups = [
            PlannedGroup(start_prb, decided.as_decision(self.model_version))
            for start_prb, decided in planned.groups
        ]
        return SlotPlan(tuple(groups), tuple(planned.refusals))

    def _read_or_refuse(self, group: Group, slot: int) -> GroupRequest | InvalidInputError:
        try:
            return read_group(group, self._configuration, slot)
        except InvalidInputError as error:
            return error

    def report_feedback(self, feedback: Sequence[Feedback], *, cell_id: int = 0) -> int:
        """Takes CRCs and measured SINRs. Returns how many entries were learnt from."""
        entries = read_feedback(feedback, self._configuration)
        return self._engine.run(
            Slot(checks.check_cell_id(cell_id), entries)
        ).applied.count_or_refusal()

    def store_srs(self, reports: Sequence[SrsReport], *, cell_id: int = 0) -> int:
        """Keeps them for requests with no channel. Returns how many UEs got a new one."""
        rows = SRS_REPORT.read_each("reports", reports, checks.MAX_ITEMS)
        return self._engine.store_reports(checks.check_cell_id(cell_id), rows)

    def release_ues(self, ue_ids: Sequence[int], *, cell_id: int = 0) -> int:
        """Forgets these UEs. Returns how many of them were known."""
        checks.check_count("ue_ids", len(ue_ids), checks.MAX_ITEMS)
        ids = [checks.whole_number("ue_ids", ue_id, 0, checks.MAX_UINT32) for ue_id in ue_ids]
        return self._engine.release(checks.check_cell_id(cell_id), ids)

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
        configuration = self._configuration
        given = Group(allocation, ues, None, detectors, efficiency_weight, search)
        group = read_group(given, configuration)
        for index, ue in enumerate(ues):
            for name in ("srs", "power_headroom", "buffer_bytes", "retransmission"):
                if getattr(ue, name) is not None:
                    raise InvalidInputError(f"ues[{index}].{name}", "is not for select_batch")
        channels, noise_powers = many_in_white_noise(h, noise_power)
        check_layers("h", channels.shape[-1], group.num_layers)
        return decide_alike(
            plan_of([group], configuration), configuration.detectors, channels, noise_powers
        )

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
        group = links.read_links(Group(allocation, ues, channel), self._configuration)
        return self._engine.predict_link(checks.check_cell_id(cell_id), group, detector, mapping)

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
