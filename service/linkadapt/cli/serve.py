"""`linkadapt serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from linkadapt.cli import options


def serve(
    listen: Annotated[
        str | None,
        Option(help="HOST:PORT or unix:PATH, or several with commas. [default: 127.0.0.1:50051]"),
    ] = None,
    metrics_listen: Annotated[
        str | None, Option(help="HOST:PORT for Prometheus. [default: 127.0.0.1:9464]")
    ] = None,
    preset: options.Preset = None,
    detectors: options.Detectors = None,
    models: options.Models = None,
    search: options.SearchName = None,
    allow_plaintext: Annotated[
        bool, Option("--allow-plaintext", help="Listen beyond loopback without TLS.")
    ] = False,
    record: Annotated[
        Path | None, Option(help="A folder in which to keep what it is told, for `replay`.")
    ] = None,
    config: options.Config = None,
) -> None:
    """Run the gRPC service."""
    from linkadapt.server import app
    from linkadapt.server.settings import load_settings

    settings = load_settings(
        config,
        listen=listen,
        metrics_listen=metrics_listen,
        preset=preset,
        detectors=detectors,
        models=models,
        search=search,
        record=record,
        allow_plaintext=allow_plaintext or None,
    )
    app.serve(settings)
