"""One slot, from top to bottom. A single call is a slot of one group."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from linkadapt.admission import admit, scaled_report
from linkadapt.arrays import Records, from_bytes, zeros
from linkadapt.cell.cell import AppliedFeedback, Cell, DecidedBatch
from linkadapt.cell.cells import Cells
from linkadapt.cell.feedback import Tables
from linkadapt.channel.receiving import receive
from linkadapt.columns import NONE, ReportRow
from linkadapt.configuration import Configuration
from linkadapt.decided import DecidedGroup, decided_groups
from linkadapt.decision.decide import decide
from linkadapt.errors import InvalidInputError
from linkadapt.learning.estimates import describe_puschs
from linkadapt.learning.pusch import SentBlock
from linkadapt.maps.following import Following
from linkadapt.maps.making import McsMap, make_maps
from linkadapt.planner.planning import PlannedSlot, plan_slot
from linkadapt.slot.batching import SlotColumns, in_batches
from linkadapt.slot.links import predict_group
from linkadapt.slot.rows import FeedbackRequest, FollowRequest, GroupRequest, PlanRequest
from linkadapt.transmissions import sent_groups
from linkadapt.values import LinkMapping, LinkPrediction
from linkadapt.variants.rows import Rows
from linkadapt.variants.variants import Variants

_NO_BLOCKS = zeros(SentBlock, 0)


class Slot(NamedTuple):
    """Its parts take effect in this order."""

    cell_id: int
    feedback: Sequence[FeedbackRequest] = ()
    released_ue_ids: Sequence[int] = ()
    reports: Sequence[tuple[str, ReportRow]] = ()  # each with its field's name, for an error
    # An error in place of a group, from reading it, is passed on as that group's result.
    groups: Iterable[GroupRequest | Exception] = ()
    dry_run: bool = False  # The groups change no state, and get no decision ids.
    with_candidates: bool = True
    # Called before each batch. What it raises is the result of that batch's groups.
    check_in_time: Callable[[], None] = lambda: None
    # Of a stream: its followed UEs, those that it adds, and the slot after which maps are needed.
    following: Following | None = None
    follows: Sequence[tuple[str, FollowRequest]] = ()  # each with its field's name
    number: int = NONE
    plan: PlanRequest | None = None


class SlotResult(NamedTuple):
    applied: AppliedFeedback
    refusals: list[InvalidInputError]  # of the feedback, the followed UEs and the reports
    groups: list[DecidedGroup | Exception]  # in the order of the slot's
    maps: Sequence[McsMap] = ()
    plan: PlannedSlot | Exception | None = None

    def only_group(self) -> DecidedGroup:
        (result,) = self.groups
        if isinstance(result, Exception):
            raise result
        return result

    def only_plan(self) -> PlannedSlot:
        assert self.plan is not None
        if isinstance(self.plan, Exception):
            raise self.plan
        return self.plan


class Engine(NamedTuple):
    """Serves any number of threads. After a reload, a new one takes over the same cells."""

    configuration: Configuration
    cells: Cells

    def run(self, slot: Slot) -> SlotResult:
        """A part that is refused costs only itself. docs/architecture.md has the picture."""
        with self.cells.open(slot.cell_id) as cell:
            applied = self._learn(cell, slot)
            refusals = [applied.refusal.within("feedback")] if applied.refusal else []
            if slot.released_ue_ids:
                cell.release(slot.released_ue_ids)
            if slot.following is not None:
                refusals += self._follow(slot.following, slot)
            for field, report in slot.reports:
                try:
                    cell.store([(report.ue_id, scaled_report(report, report.ue_id, cell))])
                except InvalidInputError as error:
                    refusals.append(error.within(field))
            errors: list[Exception | None] = []
            served: list[DecidedGroup | Exception] = []
            for requests in in_batches(self._admitted(cell, slot, errors)):
                try:
                    slot.check_in_time()
                    served += self._serve(cell, SlotColumns.of(requests), slot)
                except Exception as error:
                    served += [error] * len(requests)
            plan = self._plan(cell, slot.plan, slot.check_in_time) if slot.plan else None
            maps = self._map(cell, slot, refusals)
        in_order = iter(served)
        groups = [error or next(in_order) for error in errors]
        return SlotResult(applied, refusals, groups, maps, plan)

    def _plan(
        self, cell: Cell, request: PlanRequest, check_in_time: Callable[[], None]
    ) -> PlannedSlot | Exception:
        try:
            check_in_time()
            decide_rows = partial(self._decide, cell, with_candidates=False)
            return plan_slot(request, cell, self.configuration, decide_rows)
        except Exception as error:
            return error

    def _follow(self, following: Following, slot: Slot) -> list[InvalidInputError]:
        refusals = []
        if following.is_of(slot.cell_id):
            following.release(slot.released_ue_ids)
        for field, request in slot.follows:
            try:
                following.follow(request, slot.cell_id, self.configuration)
            except InvalidInputError as error:
                refusals.append(error.within(field))
        return refusals

    def _map(self, cell: Cell, slot: Slot, refusals: list[InvalidInputError]) -> list[McsMap]:
        if slot.following is None or not slot.following.is_of(slot.cell_id):
            return []
        decide_rows = partial(self._decide, cell, with_candidates=False)
        return make_maps(
            slot.following, cell, slot.number, self.configuration, decide_rows, refusals
        )

    def _serve(
        self, cell: Cell, requested: SlotColumns, slot: Slot
    ) -> list[DecidedGroup | Exception]:
        # A group with nothing to choose is its own only variant.
        variants = Variants[DecidedBatch](requested, self.configuration)
        while rows := variants.next_round():  # one round, unless ranks or PRBs are open
            batch = self._decide(cell, requested, rows, slot.with_candidates)
            variants.tell(batch.choices, batch)
        results: dict[int, DecidedGroup | Exception] = {}
        for batch, winners in variants.winners():
            chosen = batch.choices.chosen.tolist()
            granted = [index for index in winners if chosen[index] != NONE]
            first_id = 0
            if granted and not slot.dry_run:
                first_id = cell.commit(batch, granted, self.configuration.link_model)
            results |= decided_groups(batch, winners, first_id, slot.with_candidates)
        return [results[request] for request in range(len(requested.requests))]

    def _decide(
        self, cell: Cell, requested: SlotColumns, rows: Rows, with_candidates: bool
    ) -> DecidedBatch:
        """It changes no state."""
        configuration = self.configuration
        detectors = configuration.detectors
        model = configuration.link_model
        plan = requested.plan(*rows, configuration)
        channels = receive(plan.groups, plan.ues, requested.sources, configuration.receiver)
        puschs = describe_puschs(plan.groups, plan.ues, requested.sources, channels, model.tuning)
        budgets = cell.budgets(plan, puschs, detectors, model)
        choices = decide(plan, channels, budgets, detectors, with_candidates)
        return DecidedBatch(plan, puschs, requested.resends, detectors, budgets, choices)

    def _admitted(
        self, cell: Cell, slot: Slot, errors: list[Exception | None]
    ) -> Iterator[GroupRequest]:
        """The groups that can be served. For each of the slot's, `errors` gets None or why not."""
        for group in slot.groups:
            if isinstance(group, Exception):
                errors.append(group)
                continue
            try:
                admit(group, cell, self.configuration.mcs_tables)
                if group.slot != NONE and group.measured_at != NONE and not slot.dry_run:
                    cell.keep([ue.ue_id for ue in group.ues])  # for their histories
            except Exception as error:
                errors.append(error)
            else:
                errors.append(None)
                yield group

    def _learn(self, cell: Cell, slot: Slot) -> AppliedFeedback:
        feedback = slot.feedback
        if not feedback:
            return AppliedFeedback()
        configuration = self.configuration
        tables = Tables(configuration.mcs_tables.records, configuration.tables.cer)
        described = self._describe(cell, slot)
        return cell.learn(
            feedback, described, configuration.detectors, tables, configuration.link_model
        )

    def _describe(self, cell: Cell, slot: Slot) -> Records[SentBlock]:
        """The blocks of the entries that have no grant, but a map or reports. Tells each where its
        own lies."""
        blocks = []
        if slot.following is not None and slot.following.is_of(slot.cell_id):
            blocks = slot.following.promised_blocks(slot.feedback)
        num_promised = len(blocks)
        groups = sent_groups(slot.feedback, cell, self.configuration)
        if not groups and not blocks:
            return _NO_BLOCKS
        for requests in in_batches(group.request for group in groups):
            requested = SlotColumns.of(requests)
            batch = self._decide(cell, requested, (requested.groups, requested.ues), False)
            blocks.append(cell.blocks_of(batch).tobytes())
        described = from_bytes(SentBlock, blocks)
        entries = [entry for group in groups for entry in group.entries]
        for place, entry in enumerate(entries, num_promised):
            if entry is not None and described[place].modulation_order:  # if a detector served it
                entry.described = place
        return described

    def store_reports(self, cell_id: int, reports: Sequence[ReportRow]) -> int:
        """All of them, or none and an error. Returns how many UEs got a new one."""
        with self.cells.open(cell_id) as cell:
            smoothed = []
            for index, report in enumerate(reports):
                try:
                    smoothed.append((report.ue_id, scaled_report(report, report.ue_id, cell)))
                except InvalidInputError as error:
                    raise error.within(f"reports[{index}]") from None
            return cell.store(smoothed)

    def predict_link(
        self, cell_id: int, group: GroupRequest, detector: str, mapping: LinkMapping
    ) -> tuple[LinkPrediction, ...]:
        """For a group of `read_links`. It changes no state."""
        with self.cells.open(cell_id) as cell:
            admit(group, cell, self.configuration.mcs_tables)
        return predict_group(self.configuration, group, detector, mapping)

    def release(self, cell_id: int, ue_ids: Iterable[int]) -> int:
        """Returns how many of the UEs were known."""
        with self.cells.open(cell_id) as cell:
            return cell.release(ue_ids)
