"""The HTTP port: /metrics, and /live and /ready for probes, which cannot speak gRPC over TLS."""

import socket
import threading
from collections.abc import Callable, Iterable
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, make_wsgi_app

from linkadapt.errors import InvalidInputError
from linkadapt.server.addresses import split_address


class _QuietHandler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        """Nothing is logged for a request."""


class _Http(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, host: str, port: int) -> None:
        """As in gRPC, :: stands for every address of either family that the machine has."""
        if host == "::" and not socket.has_dualstack_ipv6():
            host = "0.0.0.0"
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _QuietHandler)

    def server_bind(self) -> None:
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is no fault of the server's."""


class Monitoring:
    def __init__(
        self, address: str, registry: CollectorRegistry, is_ready: Callable[[], bool]
    ) -> None:
        metrics = make_wsgi_app(registry)
        (host, port) = split_address(address)

        def app(environ: dict[str, Any], respond: Any) -> Iterable[bytes]:
            if environ["PATH_INFO"] not in ("/live", "/ready"):
                return list(metrics(environ, respond))
            ok = environ["PATH_INFO"] == "/live" or is_ready()
            respond("200 OK" if ok else "503 Service Unavailable", [("Content-Type", "text/plain")])
            return [b"ok\n" if ok else b"not ready\n"]

        try:
            self._http = _Http(host.strip("[]"), port)
        except OSError as error:
            raise InvalidInputError(
                "metrics_listen", f"cannot listen on {address}: {error.strerror}"
            ) from error
        self._http.set_app(app)
        self.address = f"{host}:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.2,), daemon=True).start()

    def stop(self) -> None:
        self._http.shutdown()
        self._http.server_close()
