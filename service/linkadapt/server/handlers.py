"""What each call does, from its message to its reply, with no transport."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

from linkadapt import checks, wire
from linkadapt.cell.cell import AppliedFeedback
from linkadapt.cell.hand_over import write_cell
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.decided import DecidedGroup
from linkadapt.engine import Engine, Slot
from linkadapt.errors import InvalidInputError
from linkadapt.maps.following import Following
from linkadapt.planner.planning import PlannedSlot
from linkadapt.server import cell_state
from linkadapt.server.inspection import inspect_cells
from linkadapt.server.metrics import Metrics
from linkadapt.server.recent import RecentPuschs
from linkadapt.server.replies import write_decision, write_map
from linkadapt.server.status import as_message, expired, status_of
from linkadapt.slot.feedback import read_entry, read_feedback
from linkadapt.slot.fields import FOLLOW, SRS_REPORT
from linkadapt.slot.groups import read_group
from linkadapt.slot.links import read_links
from linkadapt.slot.plans import read_plan
from linkadapt.slot.rows import GroupRequest
from linkadapt.v1 import link_adaptation_pb2 as pb

MAX_ERRORS = 64  # listed in one `SlotResponse`
_MAPPINGS = {number: name for name, number in wire.MAPPINGS.items()}
# Whether the caller still waits. A long call asks before each group, batch or UE, and may then be
# held while slots go first.
Wanted = Callable[[], bool]


class Handlers:
    """Each call's method has the name of its RPC."""

    def __init__(self, engine: Engine, metrics: Metrics) -> None:
        self.engine = engine
        self.draining = False
        self._metrics = metrics
        self._recent = RecentPuschs()
        self.use(engine.configuration)

    def use(self, configuration: Configuration) -> None:
        """Calls under way finish with the one before."""
        self.engine = Engine(configuration, self.engine.cells)
        self._metrics.show_model(configuration.bundle.version, configuration.detectors.names)

    def SelectMcs(self, request: pb.SelectMcsRequest, wanted: Wanted) -> pb.SelectMcsResponse:
        engine = self.engine
        reply = pb.SelectMcsResponse()
        group = read_group(request, engine.configuration)
        decided = engine.run(Slot(group.cell_id, groups=[group])).only_group()
        self._metrics.tallies.count_decisions([decided])
        write_decision(decided, engine.configuration.bundle.version, reply)
        return reply

    def StreamSlots(
        self, request: pb.SlotRequest, wanted: Wanted, following: Following | None = None
    ) -> pb.SlotResponse:
        """For one message of the stream, which keeps `following`. A bad part costs itself."""
        engine = self.engine
        errors = list[Exception]()
        result = engine.run(_read_slot(request, engine.configuration, wanted, following, errors))
        if isinstance(result.plan, Exception):
            errors.append(result.plan)
        reply = pb.SlotResponse(applied=result.applied.num_entries, draining=self.draining)
        if request.HasField("slot"):
            reply.slot = request.slot
        if errors or result.refusals:
            reply.errors.extend(
                [self._part_error(error) for error in errors + result.refusals][:MAX_ERRORS]
            )
        for group in result.groups:
            if isinstance(group, DecidedGroup):
                write_decision(
                    group, engine.configuration.bundle.version, reply.results.add().decision
                )
            else:
                reply.results.add(error=self._part_error(group))
        if isinstance(result.plan, PlannedSlot):
            self._write_plan(result.plan, engine.configuration, reply.plan)
        for made in result.maps:
            write_map(made, engine.configuration.link_model.period_slots, reply.maps.add())
        self._metrics.tallies.count_maps(len(result.maps))
        self.note_feedback(request.cell_id, result.applied)
        self._metrics.tallies.count_decisions(
            [group for group in result.groups if isinstance(group, DecidedGroup)]
        )
        return reply

    def PlanSlot(self, request: pb.PlanSlotRequest, wanted: Wanted) -> pb.PlanSlotResponse:
        engine = self.engine
        reply = pb.PlanSlotResponse()
        plan = read_plan(request, engine.configuration)
        planned = engine.run(Slot(plan.cell_id, plan=plan)).only_plan()
        self._write_plan(planned, engine.configuration, reply)
        return reply

    def _write_plan(
        self, planned: PlannedSlot, configuration: Configuration, reply: pb.PlanSlotResponse
    ) -> None:
        reply.SetInParent()
        for start_prb, decided in planned.groups:
            decision = reply.groups.add(start_prb=start_prb).decision
            write_decision(decided, configuration.bundle.version, decision)
        reply.errors.extend(map(self._part_error, planned.refusals))
        self._metrics.tallies.count_decisions([decided for _, decided in planned.groups])

    def ScoreGroups(self, request: pb.ScoreGroupsRequest, wanted: Wanted) -> pb.ScoreGroupsResponse:
        checks.check_count("groups", len(request.groups), checks.MAX_GROUPS)
        engine = self.engine
        reply = pb.ScoreGroupsResponse()

        def check_in_time() -> None:
            if not wanted():
                raise expired()

        by_cell = defaultdict(list)
        for group in request.groups:
            by_cell[group.cell_id].append((group, reply.scores.add()))
        for cell_id, pairs in by_cell.items():
            messages, scores = zip(*pairs, strict=True)
            groups = _read_groups(messages, engine.configuration, cell_id, NONE, check_in_time)
            result = engine.run(
                Slot(cell_id, groups=groups, dry_run=True, check_in_time=check_in_time)
            )
            check_in_time()
            for decided, score in zip(result.groups, scores, strict=True):
                if isinstance(decided, Exception):
                    score.error.CopyFrom(self._part_error(decided))
                    continue
                write_decision(decided, engine.configuration.bundle.version, score.decision)
                score.expected_bits = decided.expected_bits
        return reply

    def PredictLink(self, request: pb.PredictLinkRequest, wanted: Wanted) -> pb.PredictLinkResponse:
        engine = self.engine
        if request.mapping not in _MAPPINGS:
            raise InvalidInputError("mapping", f"{request.mapping} is not a known value")
        as_group = pb.SelectMcsRequest(
            channel=request.channel, allocation=request.allocation, ues=request.ues
        )
        group = read_links(as_group, engine.configuration)
        mapping = _MAPPINGS[request.mapping]
        links = engine.predict_link(request.cell_id, group, request.detector, mapping)
        return pb.PredictLinkResponse(
            links=[pb.LinkPrediction(**asdict(link)) for link in links],
            model_version=engine.configuration.bundle.version,
        )

    def ReportFeedback(
        self, request: pb.ReportFeedbackRequest, wanted: Wanted
    ) -> pb.ReportFeedbackResponse:
        engine = self.engine
        feedback = read_feedback(request.feedback, engine.configuration)
        applied = engine.run(Slot(request.cell_id, feedback)).applied
        self.note_feedback(request.cell_id, applied)
        return pb.ReportFeedbackResponse(applied=applied.count_or_refusal())

    def StoreSrs(self, request: pb.StoreSrsRequest, wanted: Wanted) -> pb.StoreSrsResponse:
        reports = SRS_REPORT.read_each("reports", request.reports, checks.MAX_ITEMS)
        return pb.StoreSrsResponse(stored=self.engine.store_reports(request.cell_id, reports))

    def ReleaseUes(self, request: pb.ReleaseUesRequest, wanted: Wanted) -> pb.ReleaseUesResponse:
        checks.check_count("ue_ids", len(request.ue_ids), checks.MAX_ITEMS)
        return pb.ReleaseUesResponse(released=self.engine.release(request.cell_id, request.ue_ids))

    def GetCellState(self, request: pb.GetCellStateRequest, wanted: Wanted) -> pb.CellState:
        with self.engine.cells.open(request.cell_id) as cell:
            return cell_state.write_state(cell, request, pause=wanted)

    def SetCellState(self, request: pb.CellState, wanted: Wanted) -> pb.SetCellStateResponse:
        configuration, cells = self.engine
        learnt = cell_state.read_state(
            request, configuration.link_model, cells.limits.max_ues, pause=wanted
        )
        num_tables = len(learnt.shared.receivers) if learnt.shared else 0
        with cells.open(request.cell_id) as cell:
            cells.check_room_for_tables(num_tables - len(cell.priors.tables))
            write_cell(cell, learnt, configuration, pause=wanted)
        return pb.SetCellStateResponse()

    def Inspect(self, request: pb.InspectRequest, wanted: Wanted) -> pb.InspectResponse:
        return inspect_cells(request, self.engine, self._recent, wanted)

    def note_feedback(self, cell_id: int, applied: AppliedFeedback) -> None:
        self._metrics.tallies.count_feedback(applied)
        self._recent.add(cell_id, applied.reported)

    def _part_error(self, error: Exception) -> pb.Error:
        code, details = status_of(error, self._metrics)
        self._metrics.count_part_error(code.name)
        return as_message(code, details)


def _read_slot(
    request: pb.SlotRequest,
    configuration: Configuration,
    wanted: Wanted,
    following: Following | None,
    errors: list[Exception],
) -> Slot:
    """`errors` gets those of its feedback, followed UEs, reports and plan."""
    checks.check_count("groups", len(request.groups), checks.MAX_GROUPS)
    for field in ("feedback", "released_ue_ids", "srs_reports"):
        checks.check_count(field, len(getattr(request, field)), checks.MAX_ITEMS)
    checks.check_count("follow", len(request.follow), checks.MAX_FOLLOWED)
    deadline_ns = 1000 * request.deadline_unix_micros

    def check_in_time() -> None:
        if (deadline_ns and time.time_ns() > deadline_ns) or not wanted():
            raise expired()

    feedback = []
    reports = []
    for index, entry in enumerate(request.feedback[:]):
        try:
            feedback.append(read_entry(entry, index, configuration))
        except InvalidInputError as error:
            errors.append(error)
    for index, report in enumerate(request.srs_reports[:]):
        try:
            reports.append((field := f"srs_reports[{index}]", SRS_REPORT.read(report)))
        except InvalidInputError as error:
            errors.append(error.within(field))
    follows = []
    for index, follow in enumerate(request.follow[:]):
        try:
            follows.append((field := f"follow[{index}]", FOLLOW.read(follow)))
        except InvalidInputError as error:
            errors.append(error.within(field))
    slot = number = request.slot if request.HasField("slot") else NONE
    if not NONE < number <= checks.MAX_SLOT:
        told = [entry.slot for entry in feedback] + [report.slot for _, report in reports]
        number = max(told, default=NONE)
    plan = None
    if request.HasField("plan"):
        try:
            plan = read_plan(request.plan, configuration, slot)
            _check_cell(request.plan.cell_id, request.cell_id)
        except InvalidInputError as error:
            plan = None
            errors.append(error.within("plan"))
    return Slot(
        cell_id=request.cell_id,
        feedback=feedback,
        released_ue_ids=request.released_ue_ids,
        reports=reports,
        groups=_read_groups(request.groups[:], configuration, request.cell_id, slot, check_in_time),
        with_candidates=request.with_candidates,
        check_in_time=check_in_time,
        following=following,
        follows=follows,
        number=number,
        plan=plan,
    )


def _read_groups(
    messages: Iterable[pb.SelectMcsRequest],
    configuration: Configuration,
    cell_id: int,
    slot: int,
    check_in_time: Callable[[], None],
) -> Iterator[GroupRequest | Exception]:
    """As the engine asks for them, so that only a batch of them is in memory."""
    for message in messages:
        try:
            check_in_time()
            group: GroupRequest | Exception = read_group(message, configuration, slot)
            _check_cell(message.cell_id, cell_id)
        except Exception as error:
            group = error
        yield group


def _check_cell(of_part: int, of_message: int) -> None:
    if of_part not in (0, of_message):
        raise InvalidInputError("cell_id", f"is not the message's, {of_message}")
