"""`linkadapt study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from linkadapt.cli import options
from linkadapt.cli.output import print_line, print_table


def study(
    scenario: Annotated[Path | None, Argument(help="A TOML file. [default: the paper's]")] = None,
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("study"),
    quick: Annotated[bool, Option("--quick", help="A small run, to see that it works.")] = False,
    drops: Annotated[int | None, Option(help="In place of the scenario's.")] = None,
    slots: Annotated[int | None, Option(help="In place of the scenario's.")] = None,
    models: options.Models = None,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Run the paper's multi-cell study, by real decoding and by PHY abstraction."""
    from linkadapt.model.bundle.loading import PackedBundle, load_bundle
    from linkadapt.model.stored import Provenance
    from linkadapt.offline.study import report
    from linkadapt.offline.study.run import run_study
    from linkadapt.offline.study.scenario import QUICK, load_scenario

    sizes = {name: size for name, size in (("drops", drops), ("slots", slots)) if size is not None}
    given, bundle = load_scenario(scenario, (QUICK if quick else {}) | sizes), load_bundle(models)
    out.mkdir(parents=True, exist_ok=True)
    with options.runner(work_dir, scheduler, workers) as runner:
        measured = run_study(runner, given, PackedBundle.of(bundle))
    made = Provenance.now(options.command_line(), given.seed, "sionna-no-rt")
    rows = report.write_results(out, measured, bundle, made)
    print_table(report.HEADINGS, map(report.cells, rows))
    print_line(f"wrote {out / 'report.html'}")
