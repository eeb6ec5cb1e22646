import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.slot import count_block_errors

ALLOCATION, TABLE = Allocation(12), STANDARD_TABLES["qam256"]
TOP = 4 * TABLE[-1].spectral_efficiency


@pytest.fixture(scope="module")
def both():
    return LinkAdapter(costs={"lmmse": 1, "kbest32": 2})


def groups(adapter, weight):
    """4 × 4, in which the first UE is weak or has a fixed MCS."""
    for seed in range(120):
        h, first = (
            rayleigh(seed, 12, 4, 4, 10 + seed % 8),
            Ue(0, mcs_table="qam256", fixed_mcs=seed % 20),
        )
        if seed % 2:
            h, first = h * np.float32([0.12, 1, 1, 1]), Ue(0, mcs_table="qam256")
        ues = [first, *(Ue(ue, mcs_table="qam256") for ue in (1, 2, 3))]
        channel = ChannelEstimate(h, 1.0)
        yield h, adapter.select_mcs(channel, ALLOCATION, ues, efficiency_weight=weight)


def met(candidate):
    return sum(grant.target_met for grant in candidate.grants)


def rate_within_target(candidate):
    return sum(g.modulation_order * g.code_rate for g in candidate.grants if g.target_met)


def test_at_weight_1_targets_met_come_first(both):
    against_the_rate = 0
    for _, decision in groups(both, 1.0):
        best = max(
            decision.candidates, key=lambda one: (met(one), round(rate_within_target(one), 9))
        )
        assert decision.detector == best.detector
        fastest = max(one.spectral_efficiency for one in decision.candidates)
        against_the_rate += best.spectral_efficiency < fastest - 1e-9
    assert against_the_rate >= 5


@pytest.mark.parametrize("weight", [0.8, 0.999])
def test_below_1_a_grant_that_misses_its_target_adds_no_rate(both, weight):
    costs, chosen = {"lmmse": 0.5, "kbest32": 1.0}, set()
    for _, decision in groups(both, weight):
        best = max(
            decision.candidates,
            key=lambda one: (
                weight * rate_within_target(one) / TOP - (1 - weight) * costs[one.detector]
            ),
        )
        assert decision.detector == best.detector
        chosen.add(best.detector)
    assert len(chosen) == 2


def test_the_ue_that_the_faster_detector_would_fail_decodes(both):
    h, decision = next(
        (h, one)
        for h, one in groups(both, 1.0)
        if one.detector == "kbest32"
        and one.candidates[0].spectral_efficiency > one.candidates[1].spectral_efficiency
        and one.candidates[0].grants[0].predicted_bler > 0.99
    )
    rng, errors = np.random.default_rng(0), []
    for candidate in decision.candidates:
        sent = [(TABLE[grant.mcs_index], 1) for grant in candidate.grants]
        detect = find_detector(candidate.detector).detect
        errors.append(count_block_errors(detect, h, ALLOCATION, sent, 16, rng)[0])
    assert errors[0] >= 14
    assert errors[1] <= 3
