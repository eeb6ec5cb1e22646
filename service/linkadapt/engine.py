"""One slot, from top to bottom. A single call is a slot of one group."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.channel.batch import in_batches
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.hops import Hops
from linkadapt.channel.pieces import Piece
from linkadapt.channel.srs import UnscaledReport
from linkadapt.decided import Decided, DecidedBatch
from linkadapt.decision.candidates import CandidateCache
from linkadapt.decision.decide import decide
from linkadapt.decision.retransmission import Resend
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.request.feedback import FeedbackEntry
from linkadapt.request.group import (
    Estimate,
    Group,
    GroupRequest,
    measured_estimate,
    sounded_estimate,
)
from linkadapt.request.open_request import Openings
from linkadapt.request.patterns import UNKNOWN
from linkadapt.request.prepared import Prepared
from linkadapt.request.usual import Usual
from linkadapt.shaping.codebooks import Codebooks
from linkadapt.shaping.shaper import OpenGroup, Shaper
from linkadapt.tracking.tracker import Applied, OnlyGroup, Tracker


class NewReport(NamedTuple):
    field: str  # where it stood in its message, for an error
    ue_id: int
    report: Records[Piece] | UnscaledReport


class SlotFeedback(NamedTuple):
    entries: Records[FeedbackEntry]
    candidates: CandidateCache  # to size the blocks that were not sent as granted


class Slot(NamedTuple):
    # An error in place of a group, from reading it, is passed on as that group's result.
    groups: Sequence[GroupRequest | Exception]
    cell_id: int = 0  # of the next three
    feedback: SlotFeedback | None = None
    released_ue_ids: Sequence[int] = ()
    reports: Sequence[NewReport] = ()
    dry_run: bool = False  # the groups change no state, and get no decision ids
    with_candidates: bool = True  # or else only the chosen detector's grants are sure to be filled
    # Called before each batch. What it raises is the result of that batch's groups.
    check_in_time: Callable[[], None] = lambda: None
    # Further reports, which come before `reports`, and further groups, which say where they stand
    # among `groups`. A slot that has this has `feedback` too, if only with no entries.
    usual: Usual | None = None


class SlotResult(NamedTuple):
    groups: list[Decided | Exception]  # in the order of the slot's
    applied: Applied | None  # None if there was no feedback
    refusals: list[InvalidInputError]  # of the feedback and the reports
    whole: DecidedBatch | None = None  # in place of `groups`, if all were usual and are served

    def only_group(self) -> Decided:
        (result,) = self.groups
        if isinstance(result, Exception):
            raise result
        return result


class _Variant(NamedTuple):
    request: GroupRequest
    decided: Decided


class Engine:
    """Serves any number of threads."""

    def __init__(self, tracker: Tracker, receiver: ReceiverLaw) -> None:
        self.tracker, self._receiver = tracker, receiver

    def run(self, slot: Slot) -> SlotResult:
        """A part that is refused costs only itself. docs/architecture.md has the picture."""
        applied, refusals = self._take_in(slot)
        if (usual := slot.usual) is None or not usual.patterns:
            return SlotResult(self._serve_each(slot.groups, slot), applied, refusals)
        served = self._serve_usual(usual, slot)
        if isinstance(served, DecidedBatch):
            if not slot.groups:
                return SlotResult([], applied, refusals, served)
            served = [*served.by_group(usual.likes())]
        of_usual, of_others = iter(served), iter(self._serve_each(slot.groups, slot))
        results = [next(of_others if one == UNKNOWN else of_usual) for one in usual.by_group]
        return SlotResult(results, applied, refusals)

    def _serve_usual(self, usual: Usual, slot: Slot) -> DecidedBatch | list[Decided | Exception]:
        try:
            slot.check_in_time()
            detectors = usual.detectors()
            if begun := self.tracker.steer_usual(usual, detectors, self._receiver):
                cell_ids = [usual.cell_id] * len(usual.patterns)
                return self._serve(Prepared(*begun, detectors, {}, cell_ids), slot)
        except Exception as error:
            return [error] * len(usual.patterns)
        return self._serve_each(usual.requests(), slot)

    def _serve_each(
        self, requests: Sequence[GroupRequest | Exception], slot: Slot
    ) -> list[Decided | Exception]:
        admitted = [self._admit(request, slot.dry_run) for request in requests]
        results: list[Decided | Exception] = []
        for groups in _in_batches([one for one in admitted if isinstance(one, Group)]):
            try:
                batch = self._serve(self._steer(groups, slot), slot)
                results += batch.by_group([one.request for one in groups])
            except Exception as error:
                results += [error] * len(groups)
        in_order = iter(results)
        each: list[Decided | Exception] = []
        for one in admitted:
            if isinstance(one, OpenGroup):
                each.append(self._shape(one, slot))
            else:
                each.append(next(in_order) if isinstance(one, Group) else one)
        return each

    def _steer(self, groups: Sequence[Group], slot: Slot) -> Prepared:
        slot.check_in_time()
        prepared = Prepared.of(groups, self._receiver)
        self.tracker.steer(prepared, dry_run=slot.dry_run)
        return prepared

    def _serve(self, steered: Prepared, slot: Slot) -> DecidedBatch:
        decide(steered.batch, steered.detectors, steered.precoded, slot.with_candidates)
        return DecidedBatch(steered, 0 if slot.dry_run else self.tracker.remember(steered))

    def _shape(self, group: OpenGroup, slot: Slot) -> Decided | Exception:
        """Each round's variants are decided as a batch. Only the best of all is remembered."""
        try:
            slot.check_in_time()
            shaper = Shaper[_Variant](group, self._receiver)
            while variants := shaper.proposals():
                told = [one for groups in _in_batches(variants) for one in self._try(groups, slot)]
                shaper.tell([(one.decided.grants_of(one.decided.chosen), one) for one in told])
            request, decided = shaper.best.result
            prepared, only = decided.batch.prepared, OnlyGroup(decided.place, request.resends)
            first_id = 0 if slot.dry_run else self.tracker.remember(prepared, only)
        except Exception as error:
            return error
        batch = DecidedBatch(prepared, first_id)
        return decided._replace(batch=batch, tpmis=shaper.best.precoding.tpmis)

    def _try(self, variants: Sequence[Group], slot: Slot) -> Iterator[_Variant]:
        steered, requests = self._steer(variants, slot), [one.request for one in variants]
        decide(steered.batch, steered.detectors, steered.precoded, slot.with_candidates)
        return map(_Variant, requests, DecidedBatch(steered, 0).by_group(requests))

    def resends(
        self, cell_id: int, openings: Openings, ue_ids: Sequence[int]
    ) -> list[Resend | None]:
        """Each UE's retransmission, if it has one, with its earlier rounds looked up."""
        resends: list[Resend | None] = [None] * len(ue_ids)
        for index, (ue_id, needs) in enumerate(zip(ue_ids, openings.needs, strict=True)):
            if needs.resend is not None:
                (earlier, rv, orders), candidates = (
                    needs.resend,
                    openings.basis.configuration.candidates,
                )
                if isinstance(earlier, int):
                    try:
                        earlier = self.tracker.harq_history(cell_id, ue_id, earlier, candidates)
                    except InvalidInputError as error:
                        raise error.within(f"ues[{index}].retransmission") from None
                resends[index] = Resend(earlier, rv, orders)
        return resends

    def _take_in(self, slot: Slot) -> tuple[Applied | None, list[InvalidInputError]]:
        """The feedback, then the released UEs, then the reports."""
        applied, reports = self._learn(slot)
        refusals = [applied.refusal.within("feedback")] if applied and applied.refusal else []
        if slot.released_ue_ids:
            self.tracker.release(slot.cell_id, slot.released_ue_ids)
        for new in reports:
            try:
                report = self.scaled(slot.cell_id, new)
                try:
                    self.tracker.store_reports(slot.cell_id, [(new.ue_id, report)])
                except LimitError as error:
                    raise error.within(new.field) from None
            except InvalidInputError as error:
                refusals.append(error)
        return applied, refusals

    def _learn(self, slot: Slot) -> tuple[Applied | None, Sequence[NewReport]]:
        """Also returns the reports that are still to be stored. With no release before them, the
        short cut stores the usual ones together with the feedback."""
        usual, feedback, taken = slot.usual, slot.feedback, None
        if feedback is None:
            return None, slot.reports
        if usual and not slot.released_ue_ids:
            taken = self.tracker.take_usual(usual, feedback.entries)
        applied, num_stored = taken or (self.tracker.learn(slot.cell_id, *feedback), 0)
        if usual is None or num_stored == usual.num_reports:
            return applied, slot.reports
        left = range(num_stored, usual.num_reports)
        usual_reports = [NewReport(f"srs_reports[{index}]", *usual.report(index)) for index in left]
        return applied, [*usual_reports, *slot.reports]

    def scaled(self, cell_id: int, new: NewReport) -> Records[Piece]:
        """A report with no SNR takes its scale from the mean of its UE's measured SINRs."""
        if not isinstance(new.report, UnscaledReport):
            return new.report
        try:
            if (measured := self.tracker.measured_sinr(cell_id, new.ue_id, 1)) is None:
                cause = "is missing, and the UE has no measured SINR to scale the matrix by"
                raise InvalidInputError("snr_db", cause)
            return new.report.at_sinr(measured.mean_db)
        except InvalidInputError as error:
            raise error.within(new.field) from None

    def _admit(
        self, request: GroupRequest | Exception, dry_run: bool
    ) -> Group | OpenGroup | Exception:
        """Finds the group's channel, and room for its UEs' histories."""
        if isinstance(request, Exception):
            return request
        try:
            group = Group(request, self._estimate(request))
            admitted: Group | OpenGroup = group
            if (openings := request.openings) is not None:
                resends = self.resends(request.cell_id, openings, request.ue_ids)
                admitted = OpenGroup(group, openings, resends, Codebooks(group, openings))
            if group.is_ageing and not dry_run:
                self.tracker.keep(request.cell_id, request.ue_ids)
        except InvalidInputError as error:
            return error
        return admitted

    def _estimate(self, request: GroupRequest) -> Estimate:
        """The request's channel, or else its UEs' reports, or else a lone UE's measured SINR."""
        channel, cell_id, ue_ids = request.channel, request.cell_id, request.ue_ids
        if isinstance(channel, Estimate):
            return channel
        reports = self.tracker.stored_reports(cell_id, ue_ids)
        for index, source in enumerate(channel.sources):
            if source.report is not None:
                given = NewReport(f"ues[{index}].srs.report", ue_ids[index], source.report)
                reports[index] = Hops(self.scaled(cell_id, given))
        if reports == [None] and channel.noise is None:
            (layers,) = request.plan.mcs.layers_per_ue
            if measured := self.tracker.measured_sinr(cell_id, ue_ids[0], layers):
                return measured_estimate(measured.newest_db, measured.newest_slot, layers)
        return sounded_estimate(request, channel, reports)


def _in_batches(groups: Sequence[Group]) -> Iterator[list[Group]]:
    return in_batches(groups, lambda group: group.estimate.channel.source.shape)
