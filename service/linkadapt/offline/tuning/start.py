"""The tuning that the job starts from."""

from dataclasses import replace

import numpy as np

from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.stored import Provenance
from linkadapt.model.tuning import NUM_HYPOTHESES, FadingHypothesis, StoredTuning, ranges

# A level that never moves is the first hypothesis, so that a UE which keeps still loses nothing.
# It is also the running mean that the context learns against, and so takes no notice of PRBs.
STILL = FadingHypothesis(
    doppler=0,
    fading_slots=1e7,
    flat_share=1,
    interference_share=0.5,
    interference_slots=3000,
    step_db=1e3,
    noise_share=0.01,
    estimate_noise=1e-5,
)
# The next are Rayleigh fading alone, whose power can be followed only at nearly the right Doppler.
LADDER = tuple(
    FadingHypothesis(
        is_linear=True,
        doppler=round(doppler, 5),
        fading_slots=1e7,
        flat_share=1,
        interference_share=0,
        interference_slots=1,
        step_db=1e3,
        noise_share=3e-5,
        estimate_noise=3e-5,
    )
    for doppler in np.geomspace(0.006, 0.2, 15).tolist()
)


def untuned(bundle: Bundle) -> Bundle:
    """With the values that a search starts from, so that no earlier tuning bears on a new one."""
    tuning = StoredTuning(
        provenance=Provenance(command=""),
        numbers={name: fit.start for name, fit in ranges()},
        hypotheses=(STILL,) * NUM_HYPOTHESES,
    )
    return replace(bundle, manifest=bundle.manifest.model_copy(update={"tuning": tuning}))
