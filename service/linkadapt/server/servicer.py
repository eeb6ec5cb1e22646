"""The gRPC methods: admission, status codes and metrics around the handlers."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from linkadapt.maps.following import Following
from linkadapt.server.admission import LARGE_BYTES, Admission
from linkadapt.server.entry_limits import EntryLimits
from linkadapt.server.handlers import Handlers, Wanted
from linkadapt.server.metrics import Metrics
from linkadapt.server.recording import Frame, Kind
from linkadapt.server.status import Refused, as_message, expired, status_of
from linkadapt.v1 import link_adaptation_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["LinkAdaptationService"]
_REQUEST_TYPES = {method.name: getattr(pb, method.input_type.name) for method in DESCRIPTOR.methods}
_STREAM = "StreamSlots"
_BULKY = ("ScoreGroups", "GetCellState", "SetCellState", "Inspect")


class Servicer:
    """Messages come and go as bytes, so that one that does not parse gets a status of ours."""

    def __init__(
        self,
        handlers: Handlers,
        admission: Admission,
        metrics: Metrics,
        record: Callable[[Frame], None] | None,
    ) -> None:
        self._handlers = handlers
        self._admission = admission
        self._metrics = metrics
        self._record = record
        self._stream_numbers = count(1)
        max_ues = {"linkadapt.v1.CellState.ues": handlers.engine.cells.limits.max_ues}
        self._limits = {
            method.name: EntryLimits(method.input_type, max_ues) for method in DESCRIPTOR.methods
        }
        self.stopping = False

    def add_to(self, server: grpc.Server) -> None:
        methods: dict[str, Any] = {
            name: grpc.unary_unary_rpc_method_handler(self._unary(name))
            for name in _REQUEST_TYPES.keys() - {_STREAM}
        }
        methods[_STREAM] = grpc.stream_stream_rpc_method_handler(self._stream)
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(DESCRIPTOR.full_name, methods)]
        )

    def _unary(self, name: str) -> Callable[..., bytes]:
        def call(content: bytes, context: grpc.ServicerContext) -> bytes:
            start = time.perf_counter()
            bulky = name in _BULKY or len(content) > LARGE_BYTES
            try:
                with self._room_for(name, content):
                    self._admission.enter_call(bulky)
                    try:
                        if not (context.is_active() and context.time_remaining() > 0):
                            raise expired()
                        wanted: Wanted = context.is_active
                        if bulky:
                            wanted = self._admission.giving_way(wanted)
                        reply = self._answer(name, content, wanted)
                    finally:
                        self._admission.leave_call(bulky)
            except Exception as error:
                context.abort(*self._failed(name, error, start))
            self._metrics.count_call(name, "OK", time.perf_counter() - start)
            return reply

        return call

    def _stream(self, contents: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        try:
            stream = self._admission.open_stream(context)
        except Refused as error:
            context.abort(*self._failed(_STREAM, error, time.perf_counter()))
        following = Following()
        number = next(self._stream_numbers)
        try:
            for content in contents:
                stream.idle_since = None
                reply = self._one_slot(content, context, following, number)
                del content  # which may be large, while the next one is awaited
                stream.idle_since = time.monotonic()
                yield reply
                if self.stopping:
                    context.abort(grpc.StatusCode.UNAVAILABLE, "the server is stopping")
        finally:
            self._admission.close_stream(stream)
            if self._record:
                self._record(Frame(Kind.STREAM_CLOSED, number))

    def _one_slot(
        self, content: bytes, context: grpc.ServicerContext, following: Following, number: int
    ) -> bytes:
        start = time.perf_counter()
        try:
            with self._room_for(_STREAM, content):
                began_at = time.monotonic()
                request = pb.SlotRequest.FromString(content)
                answer = self._handlers.StreamSlots(request, context.is_active, following)
                reply = answer.SerializeToString()
        except Exception as error:  # an abort would end the stream
            return pb.SlotResponse(
                slot=_slot_of(content),
                errors=[as_message(*self._failed(_STREAM, error, start))],
                draining=self._handlers.draining,
            ).SerializeToString()
        if self._record:
            self._record(Frame(Kind.StreamSlots, number, began_at, content, reply))
        self._metrics.count_call(_STREAM, "OK", time.perf_counter() - start)
        return reply

    def _room_for(self, name: str, content: bytes) -> AbstractContextManager[None]:
        """Refuses a message whose lists are too long before it takes any."""
        self._limits[name].check(content)
        is_large = len(content) > LARGE_BYTES
        return self._admission.room_for(len(content)) if is_large else nullcontext()

    def _answer(self, name: str, content: bytes, wanted: Wanted) -> bytes:
        began_at = time.monotonic()
        request = _REQUEST_TYPES[name].FromString(content)
        reply: bytes = getattr(self._handlers, name)(request, wanted).SerializeToString()
        if self._record and name in Kind.__members__:
            self._record(Frame(Kind[name], 0, began_at, content, reply))
        return reply

    def _failed(self, name: str, error: Exception, start: float) -> tuple[grpc.StatusCode, str]:
        code, details = status_of(error, self._metrics)
        self._metrics.count_call(name, code.name, time.perf_counter() - start)
        return code, details


def _slot_of(content: bytes) -> int | None:
    """Of a `SlotRequest` that was refused whole. An `SrsReport` has its slot in the same field, and
    no lists, so protobuf passes over the rest as unknown."""
    try:
        message = pb.SrsReport.FromString(content)
    except DecodeError:
        return None
    return message.slot if message.HasField("slot") else None
