"""Starts and stops the gRPC server and its metrics endpoint."""

import logging
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server

from linkadapt import wire
from linkadapt.adapt.adapter import LinkAdapter
from linkadapt.adapt.types import Ue
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.server import handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.servicer import Servicer
from linkadapt.server.settings import Settings, split_address
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import add_LinkAdaptationServiceServicer_to_server

SERVICE = pb.DESCRIPTOR.services_by_name["LinkAdaptationService"].full_name
_GRACE_SECONDS = 10
_log = logging.getLogger(__name__)


class Server:
    """Serving once it is made. `address` and `metrics_address` hold the ports that were bound."""

    def __init__(self, settings: Settings) -> None:
        self.adapter = settings.adapter()
        _warm_up(self.adapter)
        metrics = Metrics(self.adapter.model_version, self.adapter.detectors)
        self._grpc = grpc.server(
            ThreadPoolExecutor(settings.threads),
            options=[
                # Otherwise a second server would silently share the port.
                ("grpc.so_reuseport", 0),
                ("grpc.max_receive_message_length", wire.MAX_MESSAGE_BYTES),
            ],
        )
        self._health = health.HealthServicer()
        self._health.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        add_LinkAdaptationServiceServicer_to_server(Servicer(self.adapter, metrics), self._grpc)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._grpc)
        names = (SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self._grpc)

        host, port = split_address(settings.metrics_listen)
        try:
            self._http, _ = start_http_server(port, host.strip("[]"), metrics.registry)
        except OSError as error:
            cause = f"cannot listen on {settings.metrics_listen}: {error.strerror}"
            raise InvalidInputError("metrics_listen", cause) from error
        self.metrics_address = f"{host}:{self._http.server_port}"
        try:
            port = self._grpc.add_insecure_port(settings.listen)
        except RuntimeError as error:
            self._stop_metrics()
            cause = f"cannot listen on {settings.listen}: it is in use or not this machine's"
            raise InvalidInputError("listen", cause) from error
        self.address = f"{split_address(settings.listen)[0]}:{port}"
        self._grpc.start()

    def stop(self) -> None:
        """Takes no new calls, and answers the accepted ones."""
        self._health.enter_graceful_shutdown()
        self._grpc.stop(_GRACE_SECONDS).wait()
        self._stop_metrics()

    def _stop_metrics(self) -> None:
        self._http.shutdown()
        self._http.server_close()


def _warm_up(adapter: LinkAdapter) -> None:
    """Compiles every kernel through the real request path, before the first caller waits on it."""
    for layers in (1, 2):
        channel, ues = ChannelEstimate(np.ones((2, 2, layers)), 0.1), [Ue(i) for i in range(layers)]
        selection, link = pb.SelectMcsRequest(), pb.PredictLinkRequest()
        wire.fill_group(selection, channel, Allocation(4), ues)
        wire.fill_group(link, channel, Allocation(4), [replace(ue, fixed_mcs=0) for ue in ues])
        try:
            wire.write_decision(handlers.select_mcs(adapter, selection))
            handlers.predict_link(adapter, link)
            link.mapping = pb.MAPPING_MIESM
            handlers.predict_link(adapter, link)
        except InvalidInputError:  # a bundle may serve single layers only
            if layers == 1:
                raise


def serve(settings: Settings) -> None:
    """Runs until SIGINT or SIGTERM."""
    logging.basicConfig(level=settings.log_level.upper(), format="%(asctime)s %(message)s")
    server, stopping = Server(settings), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    _log.info(
        "serving on %s, metrics on http://%s/metrics, detectors %s, model %s",
        server.address,
        server.metrics_address,
        ",".join(server.adapter.detectors),
        server.adapter.model_version,
    )
    stopping.wait()
    server.stop()
    _log.info("stopped")
