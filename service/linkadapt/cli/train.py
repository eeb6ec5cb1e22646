"""`linkadapt train` and `linkadapt stimulus`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from linkadapt.cli import options
from linkadapt.cli.output import note_llr_scales, print_line
from linkadapt.errors import InvalidInputError, quoted

if TYPE_CHECKING:
    from linkadapt.arrays import Complex
    from linkadapt.offline.runner import Runner
    from linkadapt.offline.training.train import Training

Size = Annotated[
    Literal["quick", "small", "medium", "full", "lean"],
    Option(help="quick is only for tests; lean is full with a faster network."),
]
MaxLayers = Annotated[int | None, Option(min=1, help="[default: 4 for your own detector, or all]")]
CommonOrder = Annotated[
    bool, Option("--common-order", help="The detector takes one modulation for all layers.")
]
Antennas = Annotated[int | None, Option(min=1, max=256, help="Send only this many antennas.")]
_NAME_HELP = "The detector's name in the bundle."


def train(
    detector: Annotated[str, Option(help="lmmse, zf, ep, ml, kbestK[-plain], or module:name.")],
    out: options.Out,
    name: Annotated[str | None, Option(help=_NAME_HELP)] = None,
    size: Size = "medium",
    max_layers: MaxLayers = None,
    common_order: CommonOrder = False,
    antennas: Antennas = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    layout: options.Layout = None,
    base: options.Base = None,
    seed: options.Seed = 1,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Label, train and calibrate a detector's predictor, and add it to a bundle."""
    from linkadapt.offline.link.detectors import find_detector
    from linkadapt.offline.training.plans import SIZES, plan_networks
    from linkadapt.offline.training.probe import check_detector, measure_cost
    from linkadapt.offline.training.train import CalledDetector, Training

    found = find_detector(detector)
    name = _checked_name(name or detector.rpartition(":")[2].strip("_"), detector)
    layers = _checked_layers(
        max_layers or (found.max_layers if found.built_in else 4), found.max_layers
    )
    pool = _read_pool(channels, variable, axes, layout)
    probed = antennas or (16 if pool is None else pool.shape[2])
    checked = check_detector(detector, layers, probed, common_order)
    note_llr_scales(detector, checked.llr_scales)
    job = Training(
        name=name,
        source=detector,
        llrs=CalledDetector(checked),
        features=found.features,
        common_order=common_order,
        cost=measure_cost(found.detect, layers, probed),
        plans=plan_networks(
            found.features, layers, SIZES[size], seed, common_order, pool, antennas
        ),
        seed=seed,
        command=options.command_line(),
    )
    _run(job, out, base, options.runner(work_dir, scheduler, workers))


def calibrate(
    detector: Annotated[str, Option(help="As it was given to `train`.")],
    out: options.Out,
    size: Size = "medium",
    base: options.Base = None,
    seed: options.Seed = 1,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Fit the law of a predictor's error again, without training it."""
    from linkadapt.cli.models import print_accuracy
    from linkadapt.model.stored import Provenance
    from linkadapt.offline.bundle_writer import starting_bundle, write_detector
    from linkadapt.offline.training.plans import SIZES
    from linkadapt.offline.training.probe import check_detector
    from linkadapt.offline.training.train import CalledDetector, calibrate_again

    trained = starting_bundle(out, base).detectors.values()
    if not (models := [model for model in trained if model.entry.source == detector]):
        raise InvalidInputError(
            "--detector", f"the bundle has nothing trained for {quoted(detector)}"
        )
    entry = models[0].entry
    checked = check_detector(detector, entry.max_layers, 16, entry.common_order)
    note_llr_scales(detector, checked.llr_scales)
    llrs = CalledDetector(checked)
    made = Provenance.now(options.command_line(), seed, "sionna-no-rt")
    with options.runner(work_dir, scheduler, workers) as runner:
        entry = calibrate_again(runner, models[0], llrs, SIZES[size], made)
    write_detector(out, base, models[0].name, entry, {})
    print_accuracy({models[0].name: entry})


def export(
    folder: Annotated[Path, Argument(help="Where the stimulus files go.")],
    size: Size = "medium",
    max_layers: MaxLayers = None,
    common_order: CommonOrder = False,
    antennas: Antennas = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    layout: options.Layout = None,
    seed: options.Seed = 1,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Write received samples and channels for your receiver to detect."""
    from linkadapt.model.stored import Provenance
    from linkadapt.offline.link.detectors import MAX_OWN_LAYERS
    from linkadapt.offline.training.plans import SIZES, plan_networks
    from linkadapt.offline.training.stimulus import export_stimulus

    layers, pool = (
        _checked_layers(max_layers or 4, MAX_OWN_LAYERS),
        _read_pool(channels, variable, axes, layout),
    )
    plans = plan_networks("tree", layers, SIZES[size], seed, common_order, pool, antennas)
    with options.runner(work_dir, scheduler, workers) as runner:
        count = export_stimulus(runner, plans, folder, Provenance.now(options.command_line(), seed))
    print_line(f"wrote {count} .stim files to {folder}; answer each with a .llr file beside it")


def import_(
    folder: Annotated[Path, Argument(help="The stimulus folder, with its .llr files.")],
    name: Annotated[str, Option(help=_NAME_HELP)],
    cost: Annotated[float, Option(help="The detector's cost, where lmmse costs 1.")],
    out: options.Out,
    llr_type: Annotated[
        Literal["float32", "int8", "int16"], Option(help="Little-endian.")
    ] = "float32",
    llr_scale: Annotated[
        float, Option(help="-1 if a positive LLR means a 0. The size of the scale is found.")
    ] = 1.0,
    base: options.Base = None,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Train on the LLRs that your receiver returned, and add it to a bundle."""
    from linkadapt.checks import number
    from linkadapt.offline.training.stimulus import ReturnedLlrs
    from linkadapt.offline.training.stimulus_index import read_index
    from linkadapt.offline.training.train import Training

    index = read_index(folder)
    llrs = ReturnedLlrs(folder, llr_type, number("--llr-scale", llr_scale, -1e6, 1e6))
    llrs.check_complete(index.plans())
    llrs = llrs.with_found_scales(index.plans())
    note_llr_scales(str(folder), llrs.llr_scales, llrs.scale)
    job = Training(
        name=_checked_name(name, "stimulus"),
        source="stimulus",
        llrs=llrs,
        features="tree",
        common_order=index.common_order,
        cost=number("--cost", cost, 0, math.inf, ends=False),
        plans=index.plans(),
        seed=index.seed,
        command=f"{index.provenance.command} && {options.command_line()}",
    )
    _run(job, out, base, options.runner(work_dir, scheduler, workers))


def _run(job: "Training", out: Path, base: Path | None, runner: "Runner") -> None:
    from linkadapt.cli.models import print_accuracy
    from linkadapt.offline.bundle_writer import starting_bundle, write_detector
    from linkadapt.offline.training.train import train

    with runner:
        entry, files = train(runner, job, starting_bundle(out, base))
    write_detector(out, base, job.name, entry, files)
    print_accuracy({job.name: entry})
    print_line(f"wrote {job.name} to {out}")


def _checked_name(name: str, source: str) -> str:
    from linkadapt.model.bundle.manifest import NAME_PATTERN
    from linkadapt.offline.link.detectors import is_built_in

    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInputError("--name", f"{quoted(name)} must be 1 to 40 of A-Z a-z 0-9 _ . -")
    if is_built_in(name) and name != source:
        raise InvalidInputError("--name", f"{name} means a built-in detector: choose another")
    return name


def _checked_layers(layers: int, limit: int) -> int:
    if layers > limit:
        raise InvalidInputError("--max-layers", f"is at most {limit} for this detector")
    return layers


def _read_pool(
    channels: Path | None, variable: str | None, axes: str | None, layout: str | None
) -> "Complex | None":
    from linkadapt.files.channels import read_channels

    if channels is None:
        return None
    h = read_channels(channels, variable, axes, layout).h
    if not h.any():
        raise InvalidInputError(str(channels), "holds only zeros")
    return h / float(abs(h).max())


MODEL_COMMANDS: dict[str, Callable[..., None]] = {"calibrate": calibrate}
STIMULUS_COMMANDS: dict[str, Callable[..., None]] = {"export": export, "import": import_}
