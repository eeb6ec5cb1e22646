"""The tuning that the job starts from."""

from dataclasses import replace

from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.stored import Provenance
from linkadapt.model.tuning import NUM_HYPOTHESES, FadingHypothesis, StoredTuning, ranges

# A level that never moves is always among the hypotheses, so that a UE which keeps still loses nothing.
STILL = FadingHypothesis(
    doppler=0,
    fading_slots=1e7,
    flat_share=0,
    interference_share=0.5,
    interference_slots=3000,
    noise_share=0.01,
    estimate_noise=1e-5,
)


def untuned(bundle: Bundle) -> Bundle:
    """With the values that a search starts from, so that no earlier tuning bears on a new one."""
    tuning = StoredTuning(
        provenance=Provenance(command=""),
        numbers={name: fit.start for name, fit in ranges()},
        hypotheses=(STILL,) * NUM_HYPOTHESES,
    )
    return replace(bundle, manifest=bundle.manifest.model_copy(update={"tuning": tuning}))
