"""One slot, from top to bottom. A single call is a slot of one group."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.channel.batch import in_batches
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.srs import SrsReport, UnscaledReport
from linkadapt.channel.whitening import whiten_groups
from linkadapt.decision.candidates import CandidateCache
from linkadapt.decision.decide import decide
from linkadapt.decision.grants import Choices, GrantRecord, as_grants
from linkadapt.decision.plan import BatchPlan
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.request.feedback import FeedbackEntry
from linkadapt.request.group import (
    Estimate,
    Group,
    GroupRequest,
    measured_estimate,
    sounded_estimate,
)
from linkadapt.tracking.tracker import Applied, Tracker
from linkadapt.values import Candidate, Decision


class NewReport(NamedTuple):
    field: str  # where it stood in its message, for an error
    ue_id: int
    report: SrsReport | UnscaledReport


class SlotFeedback(NamedTuple):
    entries: Sequence[FeedbackEntry]
    candidates: CandidateCache  # to size the blocks that were not sent as granted


class Slot(NamedTuple):
    # An error in place of a group, from reading it, is passed on as that group's result.
    groups: Sequence[GroupRequest | Exception]
    cell_id: int = 0  # of the next three
    feedback: SlotFeedback | None = None
    released_ue_ids: Sequence[int] = ()
    reports: Sequence[NewReport] = ()
    dry_run: bool = False  # the groups change no state, and get no decision ids
    # Called before each batch. What it raises is the result of that batch's groups.
    check_in_time: Callable[[], None] = lambda: None


class DetectorGrants(NamedTuple):
    detector: str
    grants: Records[GrantRecord]  # [UEs]
    out_of_range: bool

    @property
    def spectral_efficiency(self) -> float:
        return float(sum(self.grants["spectral_efficiency"].tolist()))


class Decided(NamedTuple):
    """One group's result."""

    ue_ids: Sequence[int]
    chosen: DetectorGrants
    candidates: Sequence[DetectorGrants]  # in the order of the group's detectors
    decision_id: int

    def as_decision(self, model_version: str) -> Decision:
        candidates = {
            one.detector: Candidate(
                one.detector,
                one.spectral_efficiency,
                as_grants(self.ue_ids, one.grants),
                one.out_of_range,
            )
            for one in self.candidates
        }
        return Decision(
            detector=self.chosen.detector,
            grants=candidates[self.chosen.detector].grants,
            candidates=tuple(candidates.values()),
            decision_id=self.decision_id,
            model_version=model_version,
            out_of_range=self.chosen.out_of_range,
        )


class SlotResult(NamedTuple):
    groups: list[Decided | Exception]  # in the order of the slot's
    applied: Applied | None  # None if there was no feedback
    refusals: list[InvalidInputError]  # of the feedback and the reports

    def only_group(self) -> Decided:
        (result,) = self.groups
        if isinstance(result, Exception):
            raise result
        return result


class Engine:
    """Serves any number of threads."""

    def __init__(self, tracker: Tracker, receiver: ReceiverLaw) -> None:
        self.tracker, self._receiver = tracker, receiver

    def run(self, slot: Slot) -> SlotResult:
        """A part that is refused costs only itself. docs/architecture.md has the picture."""
        applied, refusals = self._take_in(slot)
        admitted = [self._admit(request, slot.dry_run) for request in slot.groups]
        served = [one for one in admitted if isinstance(one, Group)]
        results: list[Decided | Exception] = []
        for groups in in_batches(served, lambda group: group.estimate.channel.source.shape):
            try:
                slot.check_in_time()
                plan = BatchPlan.of([group.request.plan for group in groups])
                channels = whiten_groups(
                    [group.estimate.channel for group in groups], self._receiver
                )
                known = self.tracker.steer(groups, plan, channels, dry_run=slot.dry_run)
                choices = decide(plan, channels, known.offsets, known.beliefs)
                first_id = (
                    0 if slot.dry_run else self.tracker.remember(groups, plan, known, choices)
                )
                results += _by_group(groups, plan, choices, first_id)
            except Exception as error:
                results += [error] * len(groups)
        in_order = iter(results)
        by_group = [next(in_order) if isinstance(one, Group) else one for one in admitted]
        return SlotResult(by_group, applied, refusals)

    def _take_in(self, slot: Slot) -> tuple[Applied | None, list[InvalidInputError]]:
        """The feedback, then the released UEs, then the reports."""
        applied, refusals = None, list[InvalidInputError]()
        if slot.feedback and slot.feedback.entries:
            applied = self.tracker.learn(slot.cell_id, *slot.feedback)
            refusals += [applied.refusal.within("feedback")] if applied.refusal else []
        if slot.released_ue_ids:
            self.tracker.release(slot.cell_id, slot.released_ue_ids)
        for new in slot.reports:
            try:
                report = self.scaled(slot.cell_id, new)
                try:
                    self.tracker.store_reports(slot.cell_id, [(new.ue_id, report)])
                except LimitError as error:
                    raise error.within(new.field) from None
            except InvalidInputError as error:
                refusals.append(error)
        return applied, refusals

    def scaled(self, cell_id: int, new: NewReport) -> SrsReport:
        """A report with no SNR takes its scale from the mean of its UE's measured SINRs."""
        if isinstance(new.report, SrsReport):
            return new.report
        try:
            if (measured := self.tracker.measured_sinr(cell_id, new.ue_id, 1)) is None:
                cause = "is missing, and the UE has no measured SINR to scale the matrix by"
                raise InvalidInputError("snr_db", cause)
            return new.report.at_sinr(measured.mean_db)
        except InvalidInputError as error:
            raise error.within(new.field) from None

    def _admit(self, request: GroupRequest | Exception, dry_run: bool) -> Group | Exception:
        """Finds the group's channel, and room for its UEs' histories."""
        if isinstance(request, Exception):
            return request
        try:
            group = Group(request, self._estimate(request))
            if group.is_ageing and not dry_run:
                self.tracker.keep(request.cell_id, request.ue_ids)
        except InvalidInputError as error:
            return error
        return group

    def _estimate(self, request: GroupRequest) -> Estimate:
        """The request's channel, or else its UEs' reports, or else a lone UE's measured SINR."""
        channel, cell_id, ue_ids = request.channel, request.cell_id, request.ue_ids
        if isinstance(channel, Estimate):
            return channel
        reports = self.tracker.stored_reports(cell_id, ue_ids)
        for index, source in enumerate(channel.sources):
            if source.report is not None:
                given = NewReport(f"ues[{index}].srs.report", ue_ids[index], source.report)
                reports[index] = (self.scaled(cell_id, given),)
        if reports == [()] and channel.noise is None:
            (layers,) = request.plan.mcs.layers_per_ue
            if measured := self.tracker.measured_sinr(cell_id, ue_ids[0], layers):
                return measured_estimate(measured.newest_db, measured.newest_slot, layers)
        return sounded_estimate(request, channel, reports)


def _by_group(
    groups: Sequence[Group], plan: BatchPlan, choices: Choices, first_id: int
) -> list[Decided]:
    """Decision ids count up from `first_id`, unless that is 0."""
    results, first_ue = [], 0
    out_of_range, chosen = choices.out_of_range.tolist(), choices.chosen.tolist()
    for index, detectors in enumerate(plan.detectors.of_group.tolist()):
        ue_ids = groups[index].request.ue_ids
        ues, first_ue = slice(first_ue, first_ue + len(ue_ids)), first_ue + len(ue_ids)
        candidates = {
            one: DetectorGrants(
                plan.detectors.each[one].name, choices.grants[one, ues], out_of_range[one][index]
            )
            for one in detectors
            if one >= 0
        }
        decision_id = first_id + index if first_id else 0
        results.append(
            Decided(ue_ids, candidates[chosen[index]], list(candidates.values()), decision_id)
        )
    return results
