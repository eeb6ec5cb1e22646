"""TLS, and the rule that plaintext stays on loopback unless a setting says otherwise."""

import ssl
from pathlib import Path

import grpc

from linkadapt.errors import InvalidInputError
from linkadapt.server.addresses import is_local, split_list
from linkadapt.server.settings import Settings

_MAX_PEM_BYTES = 1 << 20


class Tls:
    """A server's credentials. A new connection gets the certificates that are `current` then."""

    def __init__(self, settings: Settings) -> None:
        self.current = read_certificates(settings)
        self._needs_client_certificate = settings.tls_client_ca is not None

    def new_credentials(self) -> grpc.ServerCredentials | None:
        """For one address: gRPC hands their first certificates out only once."""
        if (in_use := self.current) is None:
            return None

        def newly_current() -> grpc.ServerCertificateConfiguration | None:
            """gRPC asks for each connection. With None it keeps its own, and its TLS sessions."""
            nonlocal in_use
            before = in_use
            in_use = self.current
            return None if in_use is before else in_use

        return grpc.dynamic_ssl_server_credentials(
            in_use,
            newly_current,  # type: ignore[arg-type]
            require_client_authentication=self._needs_client_certificate,
        )


def read_certificates(settings: Settings) -> grpc.ServerCertificateConfiguration | None:
    """None for plaintext. It refuses settings that would expose plaintext unasked."""
    cert = settings.tls_cert
    key = settings.tls_key
    client_ca = settings.tls_client_ca
    if not (
        is_local(settings.metrics_listen)
        or settings.allow_plaintext
        or settings.allow_plaintext_metrics
    ):
        cause = "is beyond loopback, and metrics are plain HTTP: set allow_plaintext_metrics"
        raise InvalidInputError("metrics_listen", cause)
    if cert is None and key is None and client_ca is None:
        if not (all(map(is_local, split_list(settings.listen))) or settings.allow_plaintext):
            cause = "is beyond loopback: set tls_cert and tls_key, or else allow_plaintext"
            raise InvalidInputError("listen", cause)
        return None
    if cert is None or key is None:
        raise InvalidInputError(
            "tls_key" if cert else "tls_cert",
            "is missing: TLS needs both a certificate and its key",
        )
    pair = _read_pem("tls_key", key), _read_pem("tls_cert", cert)
    roots = _read_pem("tls_client_ca", client_ca) if client_ca else None
    # gRPC would only say that it cannot listen.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    field = "tls_cert"
    try:
        context.load_verify_locations(cert)
        field = "tls_key"
        context.load_cert_chain(cert, key, password="")
        if client_ca:
            field = "tls_client_ca"
            context.load_verify_locations(client_ca)
    except ssl.SSLError as error:
        wanted = "the unencrypted key of tls_cert" if field == "tls_key" else "a certificate"
        raise InvalidInputError(field, f"does not hold {wanted} in PEM form") from error
    return grpc.ssl_server_certificate_configuration([pair], roots)


def _read_pem(field: str, path: Path) -> bytes:
    try:
        if not path.is_file() or path.stat().st_size > _MAX_PEM_BYTES:
            raise InvalidInputError(field, f"{path} is not a file of at most 1 MiB")
        return path.read_bytes()
    except OSError as error:
        raise InvalidInputError(field, f"{path} cannot be read: {error.strerror}") from error
