"""Starts, reloads and stops the server."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc

from linkadapt import wire
from linkadapt.cell.cells import Cells
from linkadapt.engine import Engine
from linkadapt.errors import InvalidInputError
from linkadapt.server import logs
from linkadapt.server.addresses import bind, split_list
from linkadapt.server.admission import Admission
from linkadapt.server.handlers import Handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.monitoring import Monitoring
from linkadapt.server.recorder import Recorder
from linkadapt.server.recording import Frame, Header, Kind
from linkadapt.server.security import Tls, read_certificates
from linkadapt.server.servicer import DESCRIPTOR, Servicer
from linkadapt.server.settings import DECIDING, Settings
from linkadapt.server.warm_up import warm_up

SERVICE = DESCRIPTOR.full_name
OPTIONS = (
    ("grpc.so_reuseport", 0),  # or else a second server would silently share the port
    ("grpc.max_receive_message_length", wire.MAX_MESSAGE_BYTES),
    # A scheduler that vanishes without closing its stream must not keep the stream's place.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    # A scheduler may watch the server in the same way, as often as it likes, even while idle.
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
)
_GRACE_SECONDS = 10
_IDLE_SECONDS = 0.5
# A slot gives up the GIL at each kernel, and must get it back from any thread that runs Python, as
# for another cell's hand-over or a reload. It then waits this long, in place of Python's 5 ms.
_SWITCH_SECONDS = 5e-5
_WORK_SECONDS = 5e-4  # a reload works for one slot at a time,
_REST_SECONDS = 3e-3  # and then sleeps long enough for a call to finish
_SPARE_THREADS = 6  # for health checks, and to refuse with, when all others are taken
_MAX_REFLECTION_STREAMS = 4
_log = logging.getLogger(__name__)


class Server:
    """Serving once it is made. `address` and `metrics_address` hold the ports that were bound."""

    def __init__(self, settings: Settings) -> None:
        self._tls = Tls(settings)
        configuration = settings.configuration()
        warm_up()
        cells = Cells(settings.state_limits())
        self._admission = Admission(settings)
        self._metrics = Metrics(
            lambda: (*cells.usage(), len(self._admission.streams)),
            (
                settings.max_cells,
                settings.max_ues,
                settings.max_srs_mib << 20,
                settings.max_streams,
            ),
            cells.learnt_offsets,
        )
        self._settings = settings
        self._ready = False
        self.handlers = Handlers(Engine(configuration, cells), self._metrics)
        # Each call and each open stream holds a thread.
        threads = settings.max_calls + settings.max_streams + _MAX_REFLECTION_STREAMS
        self._grpc = grpc.server(ThreadPoolExecutor(threads + _SPARE_THREADS), options=OPTIONS)
        self._health = _add_health_and_reflection(self._grpc)
        self._monitoring = Monitoring(
            settings.metrics_listen, self._metrics.registry, lambda: self._ready
        )
        self.metrics_address = self._monitoring.address
        try:
            addresses = split_list(settings.listen)
            bound = [
                bind(self._grpc, address, self._tls.new_credentials()) for address in addresses
            ]
            self._recorder = self._start_recording(settings.record) if settings.record else None
        except InvalidInputError:
            self._monitoring.stop()
            raise
        self.address = ",".join(bound)
        record = self._recorder.add if self._recorder else None
        self._servicer = Servicer(self.handlers, self._admission, self._metrics, record)
        self._servicer.add_to(self._grpc)
        self._grpc.start()
        self._ready = True

    def _start_recording(self, folder: Path) -> Recorder:
        deciding = self._settings.model_dump(mode="json", include=DECIDING)
        header = Header(model_version=self.model_version, settings=deciding)
        return Recorder(folder, self._settings.max_record_mib << 20, header, self._metrics)

    @property
    def recording(self) -> Path | None:
        return self._recorder.path if self._recorder else None

    @property
    def model_version(self) -> str:
        return self.handlers.engine.configuration.bundle.version

    def reload(self) -> None:
        """Loads the bundle and the certificates again, and then swaps them in. If either is bad,
        nothing changes."""
        try:
            with _in_the_background():
                certificates = read_certificates(self._settings)
                configuration = self._settings.configuration()
        except Exception as error:
            self._metrics.count_reload(False)
            fields = {"cause": str(error), "model_version": self.model_version}
            _log.error(
                "the reload failed, and the old bundle and certificates stay",
                extra={"fields": fields},
            )
            return
        self.handlers.use(configuration)
        if self._recorder:
            self._recorder.add(Frame(Kind.RELOADED, reply=self.model_version.encode()))
        self._tls.current = certificates
        self._metrics.count_reload(True)
        _log.info("reloaded", extra={"fields": {"model_version": self.model_version}})

    def stop(self) -> None:
        """Warns for `drain_seconds`, then takes no new calls and answers the accepted ones."""
        self._ready = False
        self.handlers.draining = True
        self._health.enter_graceful_shutdown()
        time.sleep(self._settings.drain_seconds)
        self._servicer.stopping = True
        stopped = self._grpc.stop(_GRACE_SECONDS)
        while not stopped.wait(0.05):
            self._admission.cancel_streams_idle_for(_IDLE_SECONDS)
        if self._recorder:
            self._recorder.close()
        self._monitoring.stop()


@contextmanager
def _in_the_background() -> Iterator[None]:
    """Lets calls go first. This thread mostly sleeps, so that they seldom wait for the GIL.

    The garbage collector rests too. It would hold the GIL to walk a table's many short-lived parts.
    """
    rested_at = time.perf_counter()

    def rest(*_: object) -> None:
        nonlocal rested_at
        if time.perf_counter() - rested_at > _WORK_SECONDS:
            time.sleep(_REST_SECONDS)
            rested_at = time.perf_counter()

    gc.disable()
    sys.setprofile(rest)  # which Python calls at each function of this thread
    try:
        yield
    finally:
        sys.setprofile(None)
        gc.enable()


class _Reflection(reflection.ReflectionServicer):  # type: ignore[misc]
    """Its streams cannot take the threads that calls and health checks need."""

    def __init__(self, services: Sequence[str]) -> None:
        super().__init__(services)
        self._places = threading.Semaphore(_MAX_REFLECTION_STREAMS)

    def ServerReflectionInfo(self, requests: Any, context: Any) -> Iterator[Any]:
        if not self._places.acquire(blocking=False):
            cause = f"{_MAX_REFLECTION_STREAMS} reflection streams are open"
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, cause)
        try:
            yield from super().ServerReflectionInfo(requests, context)
        finally:
            self._places.release()


def _add_health_and_reflection(server: grpc.Server) -> health.HealthServicer:
    servicer = health.HealthServicer()
    servicer.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    reflector = _Reflection((SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME))
    reflection_pb2_grpc.add_ServerReflectionServicer_to_server(reflector, server)
    return servicer


def serve(settings: Settings) -> None:
    """Runs until SIGINT or SIGTERM, and reloads the bundle and the certificates on SIGHUP."""
    logs.configure(settings.log_level)
    # Each signal's number goes into a pipe. A handler in Python runs only when this thread wakes,
    # so it would miss a signal that another thread gets, or that comes just before the wait.
    signals, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up)
    signal.signal(signal.SIGHUP, lambda *_: None)
    # As a container's first process, it would otherwise ignore a SIGTERM during its start.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    server = Server(settings)
    sys.setswitchinterval(_SWITCH_SECONDS)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    # A full collection would otherwise stall a call while it walks numba's many objects.
    gc.collect()
    gc.freeze()
    fields = {
        "address": server.address,
        "metrics_address": server.metrics_address,
        "preset": settings.preset,
        "detectors": settings.detectors,
        "model_version": server.model_version,
        "map_share": settings.map_share,
        "recording": server.recording and str(server.recording),
        "tls": settings.tls_cert is not None,
    }
    _log.info("serving on %s", server.address, extra={"fields": fields})
    while os.read(signals, 1)[0] == signal.SIGHUP:
        server.reload()
    _log.info("draining")
    server.stop()
    _log.info("stopped")
