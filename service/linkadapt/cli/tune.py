"""`linkadapt tune`."""

from typing import Annotated, Literal

from typer import Option

from linkadapt.cli import options
from linkadapt.cli.output import note, print_table

# The share of the full traces, and the generations of each search.
_SIZES = {"quick": (0.02, 1), "full": (1.0, 30)}


def tune(
    out: options.Out,
    size: Annotated[Literal["quick", "full"], Option(help="quick is only for tests.")] = "full",
    base: options.Base = None,
    seed: options.Seed = 1,
    work_dir: options.WorkDir = options.WORK_DIR,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Fit the closed loop's numbers on simulated cells, and write them into a bundle."""
    from linkadapt.configuration import Configuration
    from linkadapt.model.stored import Provenance
    from linkadapt.model.tuning import StoredTuning
    from linkadapt.offline.bundle_writer import starting_bundle, write_tuning
    from linkadapt.offline.tuning.corpus import draw_corpus
    from linkadapt.offline.tuning.first_grants import FirstGrants
    from linkadapt.offline.tuning.fit import fit_tuning, scores_of
    from linkadapt.offline.tuning.floor import FloorErrors
    from linkadapt.offline.tuning.start import untuned

    share, generations = _SIZES[size]
    configuration = Configuration(untuned(starting_bundle(out, base)), ["lmmse"], {}, {})
    with options.runner(work_dir, scheduler, workers) as runner:
        corpus = draw_corpus(runner, configuration, share, seed)
        first_grants = FirstGrants.draw(runner, configuration, share, seed)
        floors = FloorErrors.draw(runner, share, seed)
    fitted = fit_tuning(corpus, first_grants, floors, generations, seed, note)
    made = Provenance.now(options.command_line(), seed, "sionna-no-rt", "cma")
    stored = StoredTuning(
        provenance=made, numbers=fitted.numbers, hypotheses=tuple(fitted.hypotheses)
    )
    write_tuning(out, base, stored)
    print_table(
        ("traces", "share of the best MCS's bits", "BLER", "over the predicted"),
        (
            (name, f"{score.share:.3f}", f"{score.bler:.1%}", f"{score.mispredicted_bler:+.1%}")
            for name, score in scores_of(corpus, fitted.model).items()
        ),
    )
