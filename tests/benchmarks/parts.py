"""What each learnt part is worth: the job's merit that is lost without it, by family of traces.

    python tests/benchmarks/parts.py

The traces are of the kinds that `linkadapt tune` fits on, with another seed. A part is switched off
by its numbers, and the others are not fitted again. The merit is the logarithm of the bits, less
the penalties of `corpus.Score`. Two more families hold the faults that those mix with many others:
a ceiling, and a fault of one UE in a cell of several.
"""

from pathlib import Path

import numpy as np

from linkadapt.arrays import from_bytes
from linkadapt.learning.link_model import LinkModel
from linkadapt.model.tuning import NUM_HYPOTHESES, as_record
from linkadapt.offline.runner import Runner
from linkadapt.offline.tuning.corpus import FAMILIES, Score, draw_corpus
from linkadapt.offline.tuning.faults import draw_mixed_faults
from linkadapt.offline.tuning.replay import Replayable, replay
from linkadapt.offline.tuning.start import LADDER
from linkadapt.offline.tuning.trace import Recorded, Trace, mark_feedback
from linkadapt.server.settings import Settings

FADING = [name for name, family in FAMILIES.items() if not family.is_flat]
EFFECTS = ("sinr", "spread", "decoding")
FEATURES = ("layers", "age", "place", "subband", "width")


def context(effects=EFFECTS, features=FEATURES):
    return {f"context.{effect}.{feature}_std": 0.0 for effect in effects for feature in features}


PARTS = {
    "Fading towards the covariance": {"ageing.subband_power": 0.0, "ageing.share_power": 0.0},
    **{f"Context: effect on {effect}": context([effect]) for effect in EFFECTS},
    **{f"Context: {feature}": context(features=[feature]) for feature in FEATURES},
    "Context: level": {"context.level_std_db": 0.0},
    "Context: a UE's own weights": {f"context.{effect}.ue_share": 0.0 for effect in EFFECTS},
    "Context: a change in SINRs": {"context.sinr_change.trend_limit": 1e9},
    "Context: a change in CRCs": {
        f"context.decoding_change.{way}_rate": 0.0 for way in ("worse", "better")
    },
    "Outer loop: losses": {"loop.loss_rate": 0.0, "loop.first_loss_share": 0.0},
    "Outer loop: outages": {"loop.outage_rate": 0.0},
    "Outer loop: ceilings": {"loop.ceiling_odds": 0.0, "loop.new_ceiling_share": 0.0},
    "Probes": {"probe.horizon_blocks": 0.0},
}


def under_ceilings(corpus):
    """The flat links whose estimates lie far above their SINRs."""
    return [
        cell
        for cell in corpus["plain faults"]
        if np.mean(cell.trace.rows["pusch"]["level"]["value_db"] - cell.trace.rows["true_db"].T) > 6
    ]


def with_own_faults(configuration, rng):
    """One cell of four flat links, each with faults of its own."""
    ues = [draw_mixed_faults(configuration, 1.0, rng).rows for _ in range(4)]
    for ue, rows in enumerate(ues):
        rows["ue"] = ue
    joined = from_bytes(Recorded, [rows.tobytes() for rows in ues])
    by_slot = np.argsort(joined["pusch"]["slot"], kind="stable")
    rows = from_bytes(Recorded, [joined[index].tobytes() for index in by_slot])
    mark_feedback(rows, rows["pusch"]["slot"], 6, rng)
    return Replayable.of(Trace(rows, "qam64", 0.1), configuration)


def merits_of(corpus, model):
    return {
        name: Score.mean(
            Score.of(cell, replay(cell, model)[0], name not in FADING) for cell in cells
        ).merit
        for name, cells in corpus.items()
    }


if __name__ == "__main__":
    configuration = Settings(detectors=("lmmse",)).configuration()
    with Runner(Path(".linkadapt-work")) as runner:
        corpus = draw_corpus(runner, configuration, 1.0, seed=2)
    rng = np.random.default_rng(2)
    corpus["ceilings"] = under_ceilings(corpus)
    corpus["own faults"] = [with_own_faults(configuration, rng) for _ in range(20)]
    tuning, model = configuration.bundle.tuning, configuration.link_model
    by_hypotheses = {
        # The first that the job chose is the one that serves all UEs best.
        "Forecast: all hypotheses but one": tuning.hypotheses[1 + len(LADDER) :][:1]
        * NUM_HYPOTHESES,
        "Forecast: steps": [one.model_copy(update={"step_db": 1e3}) for one in tuning.hypotheses],
    }
    models = {
        name: LinkModel.of(model.tuning, hypotheses, model.period_slots)
        for name, hypotheses in by_hypotheses.items()
    }
    models |= {
        name: model.with_tuning(as_record(tuning.numbers | off)) for name, off in PARTS.items()
    }
    whole = merits_of(corpus, model)
    print("| Without |", " | ".join(whole), "|")
    for name, lacking in models.items():
        scores = merits_of(corpus, lacking)
        lost = [f"{whole[family] - scores[family]:.1%}" for family in whole]
        print(f"| {name} |", " | ".join(lost), "|", flush=True)
