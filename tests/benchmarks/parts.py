"""What each learnt part is worth: the bits that are lost without it, by family of traces.

    python tests/benchmarks/parts.py

The traces are of the kinds that `linkadapt tune` fits on, with another seed. A part is switched off
by its numbers, and the others are not fitted again. Bits beyond the target BLER count as in the
job.
"""

from pathlib import Path

from linkadapt.learning.link_model import LinkModel
from linkadapt.model.tuning import NUM_HYPOTHESES, as_record
from linkadapt.offline.runner import Runner
from linkadapt.offline.tuning.corpus import draw_corpus
from linkadapt.offline.tuning.fit import scores_of
from linkadapt.server.settings import Settings

EFFECTS = ("sinr", "spread", "decoding")
FEATURES = ("layers", "age", "place", "subband", "width")


def context(effects=EFFECTS, features=FEATURES):
    return {f"context.{effect}.{feature}_std": 0.0 for effect in effects for feature in features}


PARTS = {
    "Fading towards the covariance": {"ageing.subband_power": 0.0, "ageing.share_power": 0.0},
    "Fading of the unevenness": {"ageing.shape_power": 0.0},
    **{f"Context: effect on {effect}": context([effect]) for effect in EFFECTS},
    **{f"Context: {feature}": context(features=[feature]) for feature in FEATURES},
    "Context: level": {"context.level_std_db": 0.0},
    "Context: a UE's own weights": {f"context.{effect}.ue_share": 0.0 for effect in EFFECTS},
    "Context: finding a change": {
        f"context.{effect}_change.trend_limit": 1e9 for effect in ("sinr", "decoding")
    },
    "Outer loop: losses": {"loop.loss_rate": 0.0, "loop.first_loss_share": 0.0},
    "Outer loop: outages": {"loop.outage_rate": 0.0},
    "Outer loop: ceilings": {"loop.ceiling_odds": 0.0},
    "Probes": {"probe.horizon_blocks": 0.0},
}

if __name__ == "__main__":
    configuration = Settings(detectors=("lmmse",)).configuration()
    with Runner(Path(".linkadapt-work")) as runner:
        corpus = draw_corpus(runner, configuration, 1.0, seed=2)
    tuning, model = configuration.bundle.tuning, configuration.link_model
    first = tuning.hypotheses[16:17] * NUM_HYPOTHESES  # the one that serves all UEs best
    models = {
        "Forecast: all hypotheses but one": LinkModel.of(model.tuning, first, model.period_slots)
    }
    models |= {
        name: model.with_tuning(as_record(tuning.numbers | off)) for name, off in PARTS.items()
    }
    whole = scores_of(corpus, model)
    print("| Without |", " | ".join(whole), "|")
    for name, lacking in models.items():
        scores = scores_of(corpus, lacking)
        lost = [f"{whole[family].merit - scores[family].merit:.1%}" for family in whole]
        print(f"| {name} |", " | ".join(lost), "|", flush=True)
