"""What each call does, from its message to its reply, with no transport."""

from collections.abc import Callable, Sequence
from functools import partial

from linkadapt import checks, wire
from linkadapt.decided import Decided
from linkadapt.engine import Engine, Slot
from linkadapt.errors import InvalidInputError
from linkadapt.request import links
from linkadapt.request.configuration import Configuration
from linkadapt.request.feedback import NO_SLOT, as_records
from linkadapt.request.group import GroupRequest
from linkadapt.server import cell_state
from linkadapt.server.encoding import DecisionWriter, Head
from linkadapt.server.metrics import Metrics
from linkadapt.server.reading import GroupReader, read_feedback
from linkadapt.server.slots import new_report, read_slot
from linkadapt.server.status import as_message, expired, status_of
from linkadapt.v1 import link_adaptation_pb2 as pb

MAX_ERRORS = 64  # listed in one `SlotResponse`
# Whether the caller still waits. A call of many groups asks before each batch.
Wanted = Callable[[], bool]


class Handlers:
    """Each call's method has the name of its RPC."""

    def __init__(self, configuration: Configuration, engine: Engine, metrics: Metrics) -> None:
        self.engine, self.draining, self._metrics = engine, False, metrics
        self.use(configuration)

    def use(self, configuration: Configuration) -> None:
        """Calls under way finish with the one before."""
        self.reader = GroupReader(configuration)
        self._metrics.show_model(configuration.bundle.version, configuration.detectors)

    def SelectMcs(self, request: pb.SelectMcsRequest, wanted: Wanted) -> pb.SelectMcsResponse:
        reader, reply = self.reader, pb.SelectMcsResponse()
        decided = self.engine.run(Slot([reader.read(request, request.cell_id, None)])).only_group()
        self._metrics.tallies.count_decisions([decided])
        DecisionWriter(reader.configuration.bundle.version, True).write(decided, reply)
        return reply

    def StreamSlots(self, content: bytes, wanted: Wanted) -> bytes:
        """From the bytes of one `SlotRequest` to its reply's. A bad part costs only itself."""
        reader = self.reader
        slot, number, errors = read_slot(content, reader, wanted)
        result, tallies = self.engine.run(slot), self._metrics.tallies
        writer = DecisionWriter(reader.configuration.bundle.version, slot.with_candidates)
        applied, errors = 0, [*errors, *result.refusals]
        if result.applied is not None:
            applied = result.applied.num_entries
            tallies.count_feedback(result.applied)
        if result.whole is not None:
            tallies.count_batch(result.whole)
            head = Head(NO_SLOT if number is None else number, applied, self.draining)
            content = writer.whole_reply(result.whole, head)
            # Protobuf reads two messages, one after the other, as one.
            return content + self._with_errors(errors).SerializeToString() if errors else content
        reply = self._with_errors(errors)
        reply.MergeFrom(pb.SlotResponse(slot=number, applied=applied, draining=self.draining))
        tallies.count_decisions([one for one in result.groups if isinstance(one, Decided)])
        for one in result.groups:
            if isinstance(one, Decided):
                writer.write(one, reply.results.add().decision)
            else:
                reply.results.add(error=self._part_error(one))
        return reply.SerializeToString()

    def ScoreGroups(self, request: pb.ScoreGroupsRequest, wanted: Wanted) -> pb.ScoreGroupsResponse:
        checks.check_count("groups", len(request.groups), checks.MAX_GROUPS)
        reader, reply = self.reader, pb.ScoreGroupsResponse()

        def check_in_time() -> None:
            if not wanted():
                raise expired()

        groups: list[GroupRequest | Exception] = []
        for group in request.groups[:]:
            try:
                check_in_time()
                groups.append(reader.read(group, group.cell_id, None))
            except Exception as error:
                groups.append(error)
        results = self.engine.run(Slot(groups, dry_run=True, check_in_time=check_in_time)).groups
        check_in_time()
        writer = DecisionWriter(reader.configuration.bundle.version, True)
        for one in results:
            if isinstance(one, Decided):
                grants = one.grants_of(one.chosen)
                score = reply.scores.add(
                    expected_bits=float(grants["tbs_bits"] @ (1 - grants["predicted_bler"]))
                )
                writer.write(one, score.decision)
            else:
                reply.scores.add(error=self._part_error(one))
        return reply

    def PredictLink(self, request: pb.PredictLinkRequest, wanted: Wanted) -> pb.PredictLinkResponse:
        configuration = self.reader.configuration
        checks.check_group_size(len(request.ues))
        for index, ue in enumerate(request.ues):
            if ue.HasField("srs"):
                raise InvalidInputError(f"ues[{index}].srs", "is not for PredictLink: give channel")
        predicted = links.predict_group(
            configuration,
            wire.read_channel(request.channel),
            wire.read_allocation(request.allocation),
            [wire.read_ue(ue) for ue in request.ues],
            request.detector,
            wire.read_enum("mapping", request.mapping, wire.MAPPINGS),
            partial(self.engine.resends, request.cell_id),
        )
        return wire.write_links(predicted, configuration.bundle.version)

    def ReportFeedback(
        self, request: pb.ReportFeedbackRequest, wanted: Wanted
    ) -> pb.ReportFeedbackResponse:
        checks.check_count("feedback", len(request.feedback), checks.MAX_ITEMS)
        entries = [read_feedback(index, entry) for index, entry in enumerate(request.feedback)]
        applied = self.engine.tracker.learn(
            request.cell_id, as_records(entries), self.reader.configuration.candidates
        )
        self._metrics.tallies.count_feedback(applied)
        return pb.ReportFeedbackResponse(applied=applied.count_or_refusal())

    def StoreSrs(self, request: pb.StoreSrsRequest, wanted: Wanted) -> pb.StoreSrsResponse:
        checks.check_count("reports", len(request.reports), checks.MAX_ITEMS)
        read = [new_report(f"reports[{i}]", one) for i, one in enumerate(request.reports)]
        reports = [(new.ue_id, self.engine.scaled(request.cell_id, new)) for new in read]
        return pb.StoreSrsResponse(
            stored=self.engine.tracker.store_reports(request.cell_id, reports)
        )

    def ReleaseUes(self, request: pb.ReleaseUesRequest, wanted: Wanted) -> pb.ReleaseUesResponse:
        checks.check_count("ue_ids", len(request.ue_ids), checks.MAX_ITEMS)
        released = self.engine.tracker.release(request.cell_id, request.ue_ids)
        return pb.ReleaseUesResponse(released=released)

    def GetCellState(self, request: pb.GetCellStateRequest, wanted: Wanted) -> pb.CellState:
        return cell_state.write_cell(
            request.cell_id, self.engine.tracker.read_cell(request.cell_id)
        )

    def SetCellState(self, request: pb.CellState, wanted: Wanted) -> pb.SetCellStateResponse:
        tracker = self.engine.tracker
        tracker.write_cell(request.cell_id, cell_state.read_cell(request, tracker.limits.max_ues))
        return pb.SetCellStateResponse()

    def _with_errors(self, errors: Sequence[Exception]) -> pb.SlotResponse:
        return pb.SlotResponse(errors=[self._part_error(error) for error in errors][:MAX_ERRORS])

    def _part_error(self, error: Exception) -> pb.Error:
        code, details = status_of(error, self._metrics)
        self._metrics.count_part_error(code.name)
        return as_message(code, details)
