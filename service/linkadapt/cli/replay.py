"""`linkadapt replay`."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn
from typer import Argument, Option

from linkadapt.cli import options
from linkadapt.cli.output import note, print_json, print_line
from linkadapt.errors import InvalidInputError

_SECONDS_BETWEEN_NOTES = 10
_NOTED_BYTES = 1 << 20  # A smaller file is slow only while kernels compile.


def replay(
    file: Annotated[
        Path,
        Argument(
            help="A log of OCUDU, srsRAN or OpenAirInterface, a CSV file of transmissions, or a "
            "recording or its folder. It may be gzipped."
        ),
    ],
    report: Annotated[
        Path | None, Option(help="The HTML report. [default: the file's name and .html, here]")
    ] = None,
    grants: Annotated[
        Path | None, Option(help="A CSV file for each new block's line and our MCS.")
    ] = None,
    settings: Annotated[
        Path | None, Option(help="A TOML file for settings that fit this receiver.")
    ] = None,
    config: options.Config = None,
    as_json: options.AsJson = False,
) -> None:
    """Run the service in shadow over a log, and tell what it would have delivered."""
    from linkadapt.files.storage import replacing
    from linkadapt.replay import verdict
    from linkadapt.replay.fitted_settings import fitted_settings
    from linkadapt.replay.grants_file import GrantsFile
    from linkadapt.replay.report import report_html
    from linkadapt.replay.run import replay_file
    from linkadapt.server.recorder import newest_recording

    if file.is_dir():
        file = newest_recording(file)
        note(f"replaying the newest recording, {file}")
    report = report or Path(f"{file.name.removesuffix('.gz')}.html")
    outputs = {"--report": report, "--grants": grants, "--settings": settings}
    _check_distinct({"FILE": file, "--config": config, **outputs})
    with ExitStack() as stack:
        opened = {
            name: stack.enter_context(replacing(path)) for name, path in outputs.items() if path
        }
        with _progress() as show_progress:
            result = replay_file(file, config, GrantsFile(opened.get("--grants")), show_progress)
        opened["--report"].write(report_html(result, file.name))
        if settings:
            opened["--settings"].write(fitted_settings(result, options.command_line()))
    if as_json:
        print_json(verdict.as_json(result))
    else:
        for sentence in verdict.verdict(result):
            print_line(sentence)
    sys.stdout.flush()
    note(f"The report is in {report}")


def _check_distinct(paths: Mapping[str, Path | None]) -> None:
    names: dict[Path, str] = {}
    for name, path in paths.items():
        if path and (other := names.setdefault(path.resolve(), name)) != name:
            raise InvalidInputError(name, f"is the same file as {other}")


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and otherwise a line now and then."""
    if sys.stderr.isatty():
        columns = BarColumn(), DownloadColumn(), TimeRemainingColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("")
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    noted_at = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal noted_at
        if total > _NOTED_BYTES and time.monotonic() - noted_at > _SECONDS_BETWEEN_NOTES:
            noted_at = time.monotonic()
            note(f"{done / total:.0%} of {total / 1e6:,.0f} MB read")

    yield show
