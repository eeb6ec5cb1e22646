"""Options that several commands share."""

import math
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

from typer import Option

from linkadapt.errors import InvalidInputError, quoted

if TYPE_CHECKING:
    import grpc

    from linkadapt.offline.runner import Runner

_T = TypeVar("_T", int, float)
WORK_DIR = Path(".linkadapt-work")

Models = Annotated[Path | None, Option(help="A bundle's folder. [default: the shipped bundle]")]
Out = Annotated[Path, Option(help="The bundle's folder to write.")]
Base = Annotated[
    Path | None, Option(help="The bundle to start from. [default: --out, or else the shipped one]")
]
Config = Annotated[Path | None, Option(envvar="LINKADAPT_CONFIG", help="A TOML file of settings.")]
Preset = Annotated[
    Literal["ocudu", "oai"] | None,
    Option(help="A stack's receiver. Other settings go over it."),
]
Detectors = Annotated[str | None, Option(help="Names, with commas. [default: lmmse,kbest32]")]
SearchName = Annotated[
    Literal["joint", "algorithm2"] | None, Option(help="The modulation search. [default: joint]")
]
McsTable = Annotated[str, Option(help="qam64, qam256 or qam64_low_se.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
TlsCa = Annotated[Path | None, Option(help="The server's CA, in PEM form, for TLS.")]
TlsCert = Annotated[Path | None, Option(help="This client's certificate.")]
TlsKey = Annotated[Path | None, Option(help="Its key.")]

Channels = Annotated[
    Path | None, Option(help="A .npy, .npz, MATLAB or HDF5 file, in place of TR 38.901 channels.")
]
Variable = Annotated[str | None, Option(help="The channel's variable in the file.")]
Axes = Annotated[
    str | None, Option(help="Its axis order. [default: [snapshot,]sample,antenna,layer]")
]
Layout = Annotated[
    str | None, Option(help="matlab, sionna or quadriga: the axis order that this program saves.")
]
NoisePower = Annotated[float | None, Option(help="Linear noise power, in place of the file's.")]

Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
WorkDir = Annotated[Path, Option(help="Where finished tasks are kept, so that a job resumes.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler's address. [default: local]")]
Workers = Annotated[
    int | None, Option(min=0, help="Local worker processes; 0 for none. [default: one a core]")
]


def names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))


def numbers(option: str, text: str, kind: Callable[[str], _T]) -> list[_T]:
    try:
        values = [kind(part) for part in text.split(",")]
        if all(map(math.isfinite, values)):
            return values
    except (ValueError, OverflowError):
        pass
    raise InvalidInputError(option, f"{quoted(text)} is not a list of numbers with commas")


def runner(work_dir: Path, scheduler: str | None, workers: int | None) -> "Runner":
    from linkadapt.offline.runner import Runner

    return Runner(work_dir, scheduler, workers)


def command_line() -> str:
    return shlex.join(["linkadapt", *sys.argv[1:]])


def credentials(
    ca: Path | None, cert: Path | None, key: Path | None
) -> "grpc.ChannelCredentials | None":
    import grpc

    if (cert is None) != (key is None):
        raise InvalidInputError(
            "--tls-key" if cert else "--tls-cert", "is missing: give both or neither"
        )
    if ca is None and cert is None:
        return None
    return grpc.ssl_channel_credentials(
        *(path.read_bytes() if path else None for path in (ca, key, cert))
    )
