"""The command tree, and the one place where errors become messages and exit codes.

Commands import what they need when they run, so that each needs only its own dependencies.
"""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from linkadapt.cli import (
    bench,
    inspect,
    models,
    replay,
    select,
    serve,
    study,
    tables,
    train,
    tune,
    verify,
)
from linkadapt.cli.output import note
from linkadapt.errors import InvalidInputError, LinkAdaptError

_OFFLINE_MODULES = {"cma", "dask", "distributed", "matplotlib", "onnx", "scipy", "sionna", "torch"}


def _group(text: str) -> typer.Typer:
    return typer.Typer(
        help=text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


app = _group("Uplink MU-MIMO link adaptation for any detector.")
app.command()(serve.serve)
app.command()(replay.replay)
app.command()(inspect.inspect)
app.command()(select.select)
app.command()(bench.bench)
app.command()(verify.verify)
app.command()(train.train)
app.command()(tune.tune)
app.command()(study.study)
for _name, _text, _commands in (
    ("tables", "The map from BMDR to code block error rate.", tables.COMMANDS),
    (
        "models",
        "Look into a model bundle, or calibrate it.",
        models.COMMANDS | train.MODEL_COMMANDS,
    ),
    ("stimulus", "Train for a receiver that Python cannot call.", train.STIMULUS_COMMANDS),
):
    app.add_typer(_typer := _group(_text), name=_name)
    for _verb, _command in _commands.items():
        _typer.command(_verb)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("linkadapt"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    # Our matrices are small: threads inside a library only fight over the cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def main() -> None:
    try:
        app(prog_name="linkadapt")
    except LinkAdaptError as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, InvalidInputError) else 1)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _OFFLINE_MODULES:
            raise
        note(f"error: this needs {error.name}: install linkadapt with its `offline` extra")
        sys.exit(1)
    except OSError as error:
        if error.filename is None:
            raise
        note(f"error: {error.filename}: {error.strerror}")
        sys.exit(1)
