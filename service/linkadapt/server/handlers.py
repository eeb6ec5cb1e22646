"""What each call does, from a message to the bytes of its reply, with no transport."""

import time
from collections.abc import Callable, Iterable

from grpc import StatusCode

from linkadapt import wire
from linkadapt.adapt import abstraction, checks, grants
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.engine import Crc, Engine
from linkadapt.channel.estimate import whitened_gram
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.server import cell_state, encoding
from linkadapt.server.metrics import Metrics
from linkadapt.server.reading import GroupReader, read_crc, read_report
from linkadapt.server.status import Refused, as_message, status_of
from linkadapt.v1 import link_adaptation_pb2 as pb

MAX_GROUPS = 1024  # in one message
MAX_ERRORS = 64  # listed in one `SlotResponse`
# Whether the caller still waits. A call of many groups asks before each.
Wanted = Callable[[], bool]
_DECISION = pb.GroupResult.DECISION_FIELD_NUMBER


class Handlers:
    """Each call's method has the name of its RPC."""

    def __init__(self, catalogue: Catalogue, engine: Engine, metrics: Metrics) -> None:
        self.engine, self.draining, self._metrics = engine, False, metrics
        self.use(catalogue)

    def use(self, catalogue: Catalogue) -> None:
        """Calls under way finish with the one before."""
        self.reader = GroupReader(catalogue, self.engine.stored_report)
        self._metrics.show_model(catalogue.bundle.version, catalogue.detectors)

    def SelectMcs(self, request: pb.SelectMcsRequest, wanted: Wanted) -> bytes:
        return self._select(request, request.cell_id, None, True)

    def _select(
        self, request: pb.SelectMcsRequest, cell_id: int, slot: int | None, with_candidates: bool
    ) -> bytes:
        reader = self.reader
        result = self.engine.select(reader.read(request, cell_id, slot))
        self._metrics.count_decision(result)
        return encoding.decision(result, reader.catalogue.bundle.version, with_candidates)

    def PredictLink(self, request: pb.PredictLinkRequest, wanted: Wanted) -> bytes:
        catalogue = self.reader.catalogue
        checks.check_group_size(len(request.ues))
        for place, ue in enumerate(request.ues):
            if ue.HasField("srs"):
                raise InvalidInputError(f"ues[{place}].srs", "is not for PredictLink: give channel")
        links = abstraction.predict_group(
            catalogue,
            whitened_gram(wire.read_channel(request.channel)),
            wire.read_allocation(request.allocation),
            [wire.read_ue(ue) for ue in request.ues],
            request.detector,
            wire.read_enum("mapping", request.mapping, wire.MAPPINGS),
        )
        return wire.write_links(links, catalogue.bundle.version).SerializeToString()

    def ReportFeedback(self, request: pb.ReportFeedbackRequest, wanted: Wanted) -> bytes:
        checks.check_count("feedback", len(request.feedback), checks.MAX_ITEMS)
        crcs = [read_crc(place, entry) for place, entry in enumerate(request.feedback)]
        return pb.ReportFeedbackResponse(
            applied=self._learn(request.cell_id, crcs)
        ).SerializeToString()

    def _learn(self, cell_id: int, crcs: Iterable[Crc | None]) -> int:
        applied = self.engine.learn(cell_id, filter(None, crcs))
        self._metrics.count_feedback(applied)
        return len(applied)

    def StoreSrs(self, request: pb.StoreSrsRequest, wanted: Wanted) -> bytes:
        checks.check_count("reports", len(request.reports), checks.MAX_ITEMS)
        reports = [
            (one.ue_id, read_report(f"reports[{i}]", one)) for i, one in enumerate(request.reports)
        ]
        stored = self.engine.store_reports(request.cell_id, reports)
        return pb.StoreSrsResponse(stored=stored).SerializeToString()

    def ScoreGroups(self, request: pb.ScoreGroupsRequest, wanted: Wanted) -> bytes:
        checks.check_count("groups", len(request.groups), MAX_GROUPS)
        reader, parts = self.reader, []
        for group in request.groups:
            if not wanted():
                raise expired()
            try:
                result = self.engine.score(reader.read(group, group.cell_id, None))
                table = result.tables[result.chosen]
                bits = float(table[:, grants.TBS_BITS] @ (1 - table[:, grants.PREDICTED_BLER]))
                decision = encoding.decision(result, reader.catalogue.bundle.version, True)
                score = pb.GroupScore(expected_bits=bits).SerializeToString()
                score += encoding.delimited(pb.GroupScore.DECISION_FIELD_NUMBER, decision)
            except Exception as error:
                score = pb.GroupScore(error=self._part_error(error)).SerializeToString()
            parts.append(encoding.delimited(pb.ScoreGroupsResponse.SCORES_FIELD_NUMBER, score))
        return b"".join(parts)

    def ReleaseUes(self, request: pb.ReleaseUesRequest, wanted: Wanted) -> bytes:
        checks.check_count("ue_ids", len(request.ue_ids), checks.MAX_ITEMS)
        released = self.engine.release(request.cell_id, request.ue_ids)
        return pb.ReleaseUesResponse(released=released).SerializeToString()

    def GetCellState(self, request: pb.GetCellStateRequest, wanted: Wanted) -> bytes:
        ues = self.engine.read_cell(request.cell_id)
        return cell_state.write_cell(request.cell_id, ues).SerializeToString()

    def SetCellState(self, request: pb.CellState, wanted: Wanted) -> bytes:
        self.engine.write_cell(
            request.cell_id, cell_state.read_cell(request, self.engine.limits.max_ues)
        )
        return b""

    def StreamSlots(self, request: pb.SlotRequest, wanted: Wanted) -> bytes:
        """One message of the stream."""
        groups, cell_id = request.groups, request.cell_id
        checks.check_count("groups", len(groups), MAX_GROUPS)
        slot = request.slot if request.HasField("slot") else None
        reply = pb.SlotResponse(slot=slot, draining=self.draining)
        self._take_in(request, reply)
        parts, deadline = [reply.SerializeToString()], request.deadline_unix_micros
        for place, group in enumerate(groups[:]):
            try:
                if (deadline and time.time_ns() > 1000 * deadline) or (place and not wanted()):
                    raise expired()
                if group.cell_id not in (0, cell_id):
                    raise InvalidInputError("cell_id", f"is not the message's, {cell_id}")
                decision = self._select(group, cell_id, slot, request.with_candidates)
                result = encoding.delimited(_DECISION, decision)
            except Exception as error:
                result = pb.GroupResult(error=self._part_error(error)).SerializeToString()
            parts.append(encoding.delimited(pb.SlotResponse.RESULTS_FIELD_NUMBER, result))
        return b"".join(parts)

    def _take_in(self, request: pb.SlotRequest, reply: pb.SlotResponse) -> None:
        """All of a slot's message but its groups. A bad part costs only itself."""
        cell_id, feedback = request.cell_id, request.feedback
        released, reports = request.released_ue_ids, request.srs_reports
        for field, entries in (
            ("feedback", feedback),
            ("released_ue_ids", released),
            ("srs_reports", reports),
        ):
            checks.check_count(field, len(entries), checks.MAX_ITEMS)
        crcs, errors = [], []
        for place in range(len(feedback)):
            try:
                crcs.append(read_crc(place, feedback[place]))
            except InvalidInputError as error:
                errors.append(error)
        try:
            reply.applied = self._learn(cell_id, crcs)
        except LimitError as error:
            errors.append(error.within("feedback"))
        if released:
            self.engine.release(cell_id, released)
        for place in range(len(reports)):
            message, field = reports[place], f"srs_reports[{place}]"
            try:
                self.engine.store_reports(cell_id, [(message.ue_id, read_report(field, message))])
            except InvalidInputError as error:
                errors.append(error.within(field) if isinstance(error, LimitError) else error)
        if errors:
            reply.errors.extend([self._part_error(error) for error in errors][:MAX_ERRORS])

    def _part_error(self, error: Exception) -> pb.Error:
        code, details = status_of(error, self._metrics)
        self._metrics.count_part_error(code.name)
        return as_message(code, details)


def expired() -> Refused:
    return Refused(
        StatusCode.DEADLINE_EXCEEDED, "expired", "the deadline passed before the work began"
    )
