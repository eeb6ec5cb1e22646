"""`linkadapt verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from linkadapt.cli import cases, options
from linkadapt.cli.output import note, percent, print_json, print_table
from linkadapt.errors import InvalidInputError, quoted

if TYPE_CHECKING:
    from linkadapt.offline.verification.summary import Row

_HEADINGS = (
    *("channels", "detector", "target", "grants", "UEs", "blocks", "errors", "promised"),
    *("measured", "95% interval", "UEs above", "significantly", "bits/RE"),
)


def verify(
    models: options.Models = None,
    detectors: options.Detectors = None,
    callables: cases.Callables = None,
    targets: Annotated[str, Option(help="Target BLERs, with commas.")] = "0.1,0.01",
    slots: Annotated[str, Option(help="Slots for each group: one count, or one a target.")] = "96",
    compare: Annotated[
        str, Option(help="Also: hindsight, two-higher, algorithm2, monte-carlo; with commas.")
    ] = "",
    receiver: Annotated[
        str, Option(help="What decodes: a wiener or ls channel estimator, or the ideal receiver.")
    ] = "wiener",
    config: Annotated[
        Path | None,
        Option(envvar="LINKADAPT_CONFIG", help="Settings that describe the receiver."),
    ] = None,
    preset: options.Preset = None,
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
    """Send first grants through a real PUSCH receiver, and count the errors.

    Exits with 1 if a pooled BLER is significantly above its target.
    """
    from linkadapt.checks import number, whole_number
    from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
    from linkadapt.offline.verification import verify as job
    from linkadapt.offline.verification.cases import on_every_subcarrier
    from linkadapt.offline.verification.judge import JUDGES, MAX_DMRS_PORTS, Judge
    from linkadapt.server.settings import load_settings

    blers = [
        number("--targets", t, 0, 1, ends=False)
        for t in options.numbers("--targets", targets, float)
    ]
    counts = [whole_number("--slots", n, 1, 10**7) for n in options.numbers("--slots", slots, int)]
    if len(counts) not in (1, len(blers)):
        raise InvalidInputError("--slots", "must be one count, or one for each target")
    for option, names, known in (
        ("--compare", options.names(compare), job.COMPARISONS),
        ("--receiver", [receiver], JUDGES),
    ):
        for name in names:
            if name not in known:
                raise InvalidInputError(option, f"{quoted(name)} is not {', '.join(known)}")
    settings = load_settings(config, preset=preset)
    judge = Judge(receiver, settings.receiver.evm_percent)
    chosen = cases.CaseOptions(
        arrays, scenario, channels, variable, axes, layout, noise_power, snr_db, groups, prbs
    )
    with options.runner(work_dir, scheduler, workers) as runner:
        drawn = chosen.draw(runner, seed, SUBCARRIERS_PER_PRB if judge.is_real else 1)
        if judge.is_real and drawn[0].channel.h.shape[-1] > MAX_DMRS_PORTS:
            note(f"no DMRS has over {MAX_DMRS_PORTS} ports, so the receiver is the ideal one")
            judge = Judge()
        if judge.is_real:
            drawn = [on_every_subcarrier(case) for case in drawn]
        subject = cases.load_subject(
            models, detectors, callables, mcs_table, drawn, settings, judge
        )
        by_target = dict(zip(blers, counts * len(blers), strict=False))
        rows = job.verify(runner, subject, drawn, by_target, options.names(compare), seed)
    if as_json:
        print_json(rows)
    else:
        print_table(_HEADINGS, map(_cells, rows))
    if any(row.breaks_promise for row in rows):
        note("a pooled BLER is significantly above its target")
        raise Exit(1)


def _cells(row: "Row") -> tuple[object, ...]:
    interval = row.interval and " to ".join(str(percent(end)) for end in row.interval)
    return (
        *(row.setup, row.detector, percent(row.target_bler), row.scheme, row.ues, row.blocks),
        *(row.errors, percent(row.promised_bler), percent(row.measured_bler), interval),
        *(row.ues_above_target, row.ues_significantly_above, f"{row.delivered_bits_per_re:.2f}"),
    )
