"""`linkadapt models`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from linkadapt.cli import cases, options
from linkadapt.cli.output import percent, print_json, print_line, print_table

if TYPE_CHECKING:
    from linkadapt.model.bundle.loading import Bundle
    from linkadapt.model.bundle.manifest import DetectorEntry


def inspect(
    folder: Annotated[Path | None, Argument(help="[default: the shipped bundle]")] = None,
    plot: Annotated[Path | None, Option(help="Also draw it: a .png, .svg or .pdf file.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Print a bundle's coverage, accuracy and provenance."""
    from linkadapt.model.bundle.loading import load_bundle

    bundle = load_bundle(folder)
    if plot is not None:
        from linkadapt.offline.bundle_plot import plot_bundle

        plot_bundle(bundle, plot)
    if as_json:
        document = bundle.manifest.model_dump(mode="json")
        document["table"] |= bundle.table.stored.model_dump(mode="json", exclude={"curves"})
        print_json({"model_version": bundle.version, **document})
        return
    print_line(f"model version {bundle.version}, format {bundle.manifest.format_version}")
    for show in (
        _print_coverage,
        lambda b: print_accuracy(b.manifest.detectors),
        _print_provenance,
    ):
        print_line("")
        show(bundle)


def _print_coverage(bundle: "Bundle") -> None:
    table = bundle.table.stored
    rates, bits = [c.grid_rate for c in table.curves], [c.grid_info_bits for c in table.curves]
    trials = sum(point[2] for curve in table.curves for point in curve.points)
    print_line(
        f"table: {len(table.curves)} codes, rates {min(rates)} to {max(rates)}, {min(bits)} to "
        f"{max(bits)} bits, {trials:,} trials; {table.decoder}; "
        f"{len(table.corrections)} measured curves"
    )
    print_table(
        ("detector", "cost", "layers up to", "modulations", "SNR dB", "LMMSE SINR dB", "rows"),
        (
            (
                *(
                    name,
                    f"{entry.cost:g}",
                    net.max_layers,
                    "common" if entry.common_order else "any",
                ),
                *("{:.0f} to {:.0f}".format(*ends) for ends in (net.snr_db, net.lmmse_sinr_db)),
                f"{net.training_rows:,}",
            )
            for name, entry in bundle.manifest.detectors.items()
            for net in entry.networks
        ),
    )


def print_accuracy(entries: "Mapping[str, DetectorEntry]") -> None:
    print_table(
        ("detector", "layers up to", "held-out", "count", "mean error", "p99", "within 2 std"),
        (
            (
                *(name, network.max_layers, kind, held.count),
                *(f"{held.mean:.4f}", f"{held.p99:.4f}", percent(held.within_2_std)),
            )
            for name, entry in entries.items()
            for network in entry.networks
            for kind, held in network.held_out.items()
        ),
    )


def _print_provenance(bundle: "Bundle") -> None:
    table = bundle.table.stored
    made = [("table", table.provenance), ("measured curves", table.corrections_provenance)]
    made += [("eesm", eesm.provenance)] if (eesm := bundle.manifest.eesm) else []
    made += [(name, entry.provenance) for name, entry in bundle.manifest.detectors.items()]
    for name, how in made:
        if how is not None:
            versions = ", ".join(f"{library} {number}" for library, number in how.versions.items())
            seed = "" if how.seed is None else f"seed {how.seed}; "
            print_line(f"{name}: {how.command} ({seed}{versions})")


def evaluate(
    models: options.Models = None,
    detectors: options.Detectors = None,
    callables: cases.Callables = None,
    preset: options.Preset = None,
    target_bler: Annotated[float, Option(help="For every UE.")] = 0.01,
    draws: Annotated[int, Option(min=2, help="Monte Carlo draws for each group.")] = 49_152,
    mcs_table: options.McsTable = "qam256",
    arrays: cases.Arrays = "16x4",
    scenario: cases.Scenario = "umi",
    channels: options.Channels = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    layout: options.Layout = None,
    noise_power: options.NoisePower = None,
    snr_db: cases.SnrRange = None,
    groups: cases.Groups = 10,
    prbs: cases.Prbs = None,
    as_json: options.AsJson = False,
    seed: options.Seed = 1,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Compare predicted with Monte Carlo BMDR, and the joint with an exhaustive search."""
    from linkadapt.offline.verification.accuracy import measure_accuracy
    from linkadapt.server.settings import load_settings

    settings = load_settings(preset=preset)
    chosen = cases.CaseOptions(
        arrays, scenario, channels, variable, axes, layout, noise_power, snr_db, groups, prbs
    )
    with options.runner(work_dir, scheduler, workers) as runner:
        drawn = chosen.draw(runner, seed)
        subject = cases.load_subject(models, detectors, callables, mcs_table, drawn, settings)
        rows = measure_accuracy(runner, subject, drawn, target_bler, draws, seed)
    if as_json:
        print_json(rows)
        return
    print_table(
        (
            *("channels", "detector", "UEs", "mean error", "p99", "bias", "label noise"),
            *("within 2 std", "out of range", "of exhaustive"),
        ),
        (
            (
                *(row.setup, row.detector, row.ues),
                *(f"{v:.4f}" for v in (row.mean_error, row.p99_error, row.bias, row.label_noise)),
                *(percent(row.within_2_std), row.out_of_range_groups),
                row.share_of_exhaustive and f"{row.share_of_exhaustive:.2%}",
            )
            for row in rows
        ),
    )


COMMANDS: dict[str, Callable[..., None]] = {"inspect": inspect, "evaluate": evaluate}
