"""The one mapping from errors to gRPC status codes."""

import logging
import time

from google.protobuf.message import DecodeError
from grpc import StatusCode

from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.server.metrics import Metrics
from linkadapt.v1 import link_adaptation_pb2 as pb

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_TRACEBACKS = 10
_logged_at = -float("inf")


class Refused(Exception):
    """A call or a group that is not computed. `reason` is a label of the metrics."""

    def __init__(self, code: StatusCode, reason: str, details: str) -> None:
        super().__init__(details)
        self.code = code
        self.reason = reason


def status_of(error: Exception, metrics: Metrics) -> tuple[StatusCode, str]:
    """It also counts the error if it is shed work."""
    global _logged_at
    if isinstance(error, Refused):
        metrics.count_shed(error.reason)
        return error.code, str(error)
    if isinstance(error, LimitError):
        return StatusCode.RESOURCE_EXHAUSTED, str(error)
    if isinstance(error, InvalidInputError):
        return StatusCode.INVALID_ARGUMENT, str(error)
    if isinstance(error, DecodeError):
        return StatusCode.INVALID_ARGUMENT, "request: is not a valid protobuf message of its type"
    if time.monotonic() - _logged_at > _SECONDS_BETWEEN_TRACEBACKS:
        _logged_at = time.monotonic()
        _log.error("a call failed", exc_info=error)
    return StatusCode.INTERNAL, "the server's log has the cause"


def as_message(code: StatusCode, details: str) -> pb.Error:
    return pb.Error(code=code.value[0], message=details)


def expired() -> Refused:
    return Refused(
        StatusCode.DEADLINE_EXCEEDED, "expired", "the deadline passed before the work began"
    )
