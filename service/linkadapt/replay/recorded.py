"""Serves a recording's messages again, at their own times and with their own decision ids."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import grpc
from google.protobuf.message import DecodeError
from pydantic import ValidationError

from linkadapt.cell.cell import AppliedFeedback
from linkadapt.cell.cells import Cells
from linkadapt.cell.in_flight import MAX_GRANTS
from linkadapt.configuration import Configuration
from linkadapt.diagnosis.puschs import Puschs
from linkadapt.engine import Engine
from linkadapt.errors import InvalidInputError
from linkadapt.maps.following import Following
from linkadapt.server.handlers import Handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.recording import FORMAT_VERSION, Frame, Header, Kind, read_frames
from linkadapt.server.servicer import DESCRIPTOR
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb

_MOST_HEADER_BYTES = 1 << 20
_TOO_LATE = grpc.StatusCode.DEADLINE_EXCEEDED.value[0]


class RecordedGrant(NamedTuple):
    message: int  # its number in the recording, from 1
    cell_id: int
    ue_id: int
    recorded_mcs: int
    mcs_index: int | None  # in the replay


@dataclass
class RecordingCounts:
    messages: int = 0
    grants: int = 0
    maps: int = 0
    other_grants: int = 0  # these two differ in the replay
    other_maps: int = 0
    gaps: int = 0
    is_cut: bool = False
    has_other_model: bool = False


def read_header(content: IO[bytes]) -> Header:
    """From the line after MAGIC."""
    try:
        fields = json.loads(content.readline(_MOST_HEADER_BYTES))
        if (version := fields["format_version"]) > FORMAT_VERSION:
            raise InvalidInputError("", f"has format {version}, and needs a newer linkadapt")
        return Header.model_validate(fields)
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, ValidationError):
        raise InvalidInputError("", "is a recording whose header is cut or damaged") from None


class Replayer(Handlers):
    """It fills `counts`. `on_feedback` gets each message's cell and its transmissions."""

    def __init__(
        self,
        settings: Settings,
        configuration: Configuration,
        counts: RecordingCounts,
        on_feedback: Callable[[int, Puschs], None],
        on_grant: Callable[[RecordedGrant], None],
    ) -> None:
        self._counts = counts
        self._on_feedback = on_feedback
        self._on_grant = on_grant
        self._seconds = 0.0
        self._recorded_ids = list[int]()
        self._unused_id = 1
        self._streams = defaultdict[int, Following](Following)
        self._sent_mcs: dict[tuple[int, int], int] = {}  # where it differs, by decision and UE
        cells = Cells(settings.state_limits(), lambda: self._seconds, self._take_ids)
        super().__init__(Engine(configuration, cells), Metrics())

    def play(self, content: IO[bytes]) -> None:
        try:
            for frame in read_frames(content):
                if frame.kind == Kind.STREAM_CLOSED:
                    self._streams.pop(frame.stream, None)
                elif frame.kind == Kind.GAP:
                    self._counts.gaps += 1
                elif frame.kind == Kind.RELOADED:
                    version = self.engine.configuration.bundle.version
                    self._counts.has_other_model |= frame.reply != version.encode()
                else:
                    self._serve(frame)
        except (EOFError, DecodeError):
            self._counts.is_cut = True

    def note_feedback(self, cell_id: int, applied: AppliedFeedback) -> None:
        reported = applied.reported
        if len(reported):
            self._on_feedback(cell_id, reported[reported["num_prbs"] > 0])

    def _take_ids(self, count: int) -> int:
        """Those of the message, as long as the replay makes no more decisions than it did."""
        first = self._recorded_ids[0] if self._recorded_ids else self._unused_id
        self._unused_id = max(self._unused_id, first + count)
        del self._recorded_ids[:count]
        return first

    def _serve(self, frame: Frame) -> None:
        method = DESCRIPTOR.methods_by_name[frame.kind.name]
        request = getattr(pb, method.input_type.name).FromString(frame.request)
        recorded = getattr(pb, method.output_type.name).FromString(frame.reply)
        self._counts.messages += 1
        self._seconds = max(frame.seconds, self._seconds + 1e-9)
        decisions = list(_decisions_of(recorded))
        self._recorded_ids = sorted(decision.decision_id for decision in decisions)
        for entry in getattr(request, "feedback", ()) if self._sent_mcs else ():
            sent_mcs = self._sent_mcs.get((entry.decision_id, entry.ue_id))
            if sent_mcs is not None and not entry.HasField("used_mcs"):
                entry.used_mcs = sent_mcs
        try:
            if frame.kind == Kind.StreamSlots:
                _leave_out_late_parts(request, recorded)
                reply = self.StreamSlots(request, lambda: True, self._streams[frame.stream])
                self._compare_maps(recorded.maps, reply.maps)
            else:
                reply = getattr(self, frame.kind.name)(request, lambda: True)
        except InvalidInputError:  # as after a gap
            reply = None
        self._compare_grants(request.cell_id, decisions, list(_decisions_of(reply)))

    def _compare_grants(
        self,
        cell_id: int,
        recorded: Sequence[pb.SelectMcsResponse],
        replayed: Sequence[pb.SelectMcsResponse],
    ) -> None:
        """Where a grant differs, its feedback is still about the recorded one."""
        again = {
            (decision.decision_id, grant.ue_id): grant
            for decision in replayed
            for grant in decision.grants
        }
        for decision in recorded:
            for grant in decision.grants:
                ours = again.get(key := (decision.decision_id, grant.ue_id))
                mcs_index = ours.mcs_index if ours else None
                self._counts.grants += 1
                if not ours or (mcs_index, ours.tbs_bits) != (grant.mcs_index, grant.tbs_bits):
                    self._counts.other_grants += 1
                    self._sent_mcs[key] = grant.mcs_index
                    if len(self._sent_mcs) > MAX_GRANTS:
                        del self._sent_mcs[next(iter(self._sent_mcs))]
                message = self._counts.messages
                self._on_grant(
                    RecordedGrant(message, cell_id, grant.ue_id, grant.mcs_index, mcs_index)
                )

    def _compare_maps(self, recorded: Sequence[pb.McsMap], replayed: Sequence[pb.McsMap]) -> None:
        again = {made.ue_id: _mcs_of(made) for made in replayed}
        self._counts.maps += len(recorded)
        self._counts.other_maps += sum(again.get(made.ue_id) != _mcs_of(made) for made in recorded)


def _mcs_of(made: pb.McsMap) -> list[int]:
    return [entry.mcs_index for entry in made.entries]


def _decisions_of(reply: Any) -> Iterator[pb.SelectMcsResponse]:
    if isinstance(reply, pb.SelectMcsResponse):
        yield reply
    elif isinstance(reply, pb.PlanSlotResponse):
        yield from (group.decision for group in reply.groups)
    elif isinstance(reply, pb.SlotResponse):
        yield from (result.decision for result in reply.results if result.HasField("decision"))
        yield from _decisions_of(reply.plan)


def _leave_out_late_parts(request: pb.SlotRequest, recorded: pb.SlotResponse) -> None:
    """Those whose deadline had passed. It binds no other."""
    request.ClearField("deadline_unix_micros")
    for index in reversed(range(min(len(request.groups), len(recorded.results)))):
        if recorded.results[index].error.code == _TOO_LATE:
            del request.groups[index]
    if not recorded.HasField("plan"):
        request.ClearField("plan")
