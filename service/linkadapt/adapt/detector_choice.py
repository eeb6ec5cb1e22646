"""Which detector to use: equations (11) and (12) of the paper."""

from collections.abc import Sequence

from linkadapt.adapt.types import Candidate


def choose_detector(
    candidates: Sequence[Candidate], costs: Sequence[float], top_efficiency: float, weight: float
) -> Candidate:
    """Maximises weight × efficiency / top_efficiency − (1 − weight) × cost / highest cost.

    A tie goes to the detector with which more UEs meet their targets, and then to the cheaper.
    """

    def merit(place: int) -> tuple[float, int, float]:
        candidate = candidates[place]
        gain = weight * candidate.spectral_efficiency / top_efficiency
        value = round(gain - (1 - weight) * costs[place] / max(costs), 12)
        return value, sum(grant.target_met for grant in candidate.grants), -costs[place]

    return candidates[max(range(len(candidates)), key=merit)]
