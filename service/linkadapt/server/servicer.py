"""The gRPC methods: status codes and metrics around the handlers."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from linkadapt import wire
from linkadapt.adapt.adapter import LinkAdapter
from linkadapt.errors import InvalidInputError
from linkadapt.server import handlers
from linkadapt.server.metrics import Metrics
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceServicer

_log = logging.getLogger(__name__)


class Servicer(LinkAdaptationServiceServicer):
    def __init__(self, adapter: LinkAdapter, metrics: Metrics) -> None:
        self._adapter, self._metrics = adapter, metrics

    def SelectMcs(
        self, request: pb.SelectMcsRequest, context: grpc.ServicerContext
    ) -> pb.SelectMcsResponse:
        with self._call("SelectMcs", context):
            decision = handlers.select_mcs(self._adapter, request)
            self._metrics.count_decision(decision)
            return wire.write_decision(decision)

    def PredictLink(
        self, request: pb.PredictLinkRequest, context: grpc.ServicerContext
    ) -> pb.PredictLinkResponse:
        with self._call("PredictLink", context):
            return handlers.predict_link(self._adapter, request)

    def ReportFeedback(
        self, request: pb.ReportFeedbackRequest, context: grpc.ServicerContext
    ) -> pb.ReportFeedbackResponse:
        context.abort(grpc.StatusCode.UNIMPLEMENTED, "this release has no outer loop")

    @contextmanager
    def _call(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        """The one place where errors become status codes."""
        start, code, details = time.perf_counter(), grpc.StatusCode.OK, ""
        try:
            yield
        except InvalidInputError as error:
            code, details = grpc.StatusCode.INVALID_ARGUMENT, str(error)
        except Exception:
            _log.exception("%s failed", method)
            code, details = grpc.StatusCode.INTERNAL, "the server's log has the cause"
        self._metrics.count_call(method, code.name, time.perf_counter() - start)
        if code != grpc.StatusCode.OK:
            context.abort(code, details)
