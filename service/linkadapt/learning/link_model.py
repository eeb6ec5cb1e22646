"""The bundle's tuning and the settings, as the accounts' kernels take them."""

from collections.abc import Sequence
from typing import NamedTuple

from linkadapt.arrays import Records, Singles3D
from linkadapt.checks import MAX_DETECTORS
from linkadapt.learning.context import prior_variances
from linkadapt.learning.kriging import Hypotheses
from linkadapt.model.tuning import FadingHypothesis, Tuning


class LinkModel(NamedTuple):
    tuning: Records[Tuning]  # an array of one
    hypotheses: Hypotheses
    prior_variances: Singles3D  # of the context
    period_slots: int

    @classmethod
    def of(
        cls, tuning: Records[Tuning], hypotheses: Sequence[FadingHypothesis], period_slots: int
    ) -> "LinkModel":
        variances = prior_variances(tuning[0].context, MAX_DETECTORS)
        return cls(tuning, Hypotheses.of(hypotheses), variances, period_slots)

    def with_tuning(self, tuning: Records[Tuning]) -> "LinkModel":
        variances = prior_variances(tuning[0].context, MAX_DETECTORS)
        return self._replace(tuning=tuning, prior_variances=variances)
