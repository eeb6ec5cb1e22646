"""The gRPC methods: admission, status codes and metrics around the handlers."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import grpc

from linkadapt.server.admission import Admission
from linkadapt.server.entry_limits import EntryLimits
from linkadapt.server.handlers import Handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.scanning.slot import outline_of
from linkadapt.server.status import Refused, as_message, expired, status_of
from linkadapt.server.streaming import replies
from linkadapt.v1 import link_adaptation_pb2 as pb

DESCRIPTOR = pb.DESCRIPTOR.services_by_name["LinkAdaptationService"]
_STREAM = "StreamSlots"
_BULKY, _BULKY_BYTES = ("ScoreGroups", "GetCellState", "SetCellState"), 256 << 10


class Servicer:
    """Messages come and go as bytes, so that one that does not parse gets a status of ours."""

    def __init__(self, handlers: Handlers, admission: Admission, metrics: Metrics) -> None:
        self._handlers, self._admission, self._metrics = handlers, admission, metrics
        max_ues = {"linkadapt.v1.CellState.ues": handlers.engine.tracker.limits.max_ues}
        self._limits = {
            one.name: EntryLimits(one.input_type, max_ues) for one in DESCRIPTOR.methods
        }
        self.stopping = False

    def add_to(self, server: grpc.Server, pool: Executor) -> None:
        """The calls run in `pool`, so that the server's own stays free for health checks."""
        methods: dict[str, Any] = {}
        for method in DESCRIPTOR.methods:
            behaviour: Any
            if method.name == _STREAM:
                behaviour = lambda contents, context: self._stream(contents, context)  # noqa: E731
                methods[method.name] = grpc.stream_stream_rpc_method_handler(behaviour)
            else:
                behaviour = self._unary(method.name, getattr(pb, method.input_type.name).FromString)
                methods[method.name] = grpc.unary_unary_rpc_method_handler(behaviour)
            behaviour.experimental_thread_pool = pool
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(DESCRIPTOR.full_name, methods)]
        )

    def _unary(self, name: str, parse: Callable[[bytes], Any]) -> Callable[..., bytes]:
        handle, admission = getattr(self._handlers, name), self._admission

        def call(content: bytes, context: grpc.ServicerContext) -> bytes:
            start, bulky = time.perf_counter(), name in _BULKY or len(content) > _BULKY_BYTES
            try:
                self._limits[name].check(content)
                admission.enter_call(bulky)
                try:
                    if not (context.is_active() and context.time_remaining() > 0):
                        raise expired()
                    reply: bytes = handle(parse(content), context.is_active).SerializeToString()
                finally:
                    admission.leave_call(bulky)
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

        def answer(content: bytes) -> bytes:
            stream.idle_since = None
            reply = self._one_slot(content, context)
            stream.idle_since = time.monotonic()
            return reply

        try:
            yield from replies(contents, context, answer, lambda: self.stopping)
        finally:
            self._admission.close_stream(stream)

    def _one_slot(self, content: bytes, context: grpc.ServicerContext) -> bytes:
        start = time.perf_counter()
        try:
            reply = self._handlers.StreamSlots(content, context.is_active)
        except Exception as error:  # an abort would end the stream
            outline = outline_of(content)
            return pb.SlotResponse(
                slot=int(outline.slot) if outline.has_slot else None,
                errors=[as_message(*self._failed(_STREAM, error, start))],
                draining=self._handlers.draining,
            ).SerializeToString()
        self._metrics.count_call(_STREAM, "OK", time.perf_counter() - start)
        return reply

    def _failed(self, name: str, error: Exception, start: float) -> tuple[grpc.StatusCode, str]:
        code, details = status_of(error, self._metrics)
        self._metrics.count_call(name, code.name, time.perf_counter() - start)
        return code, details
