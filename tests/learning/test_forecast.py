import numba
import numpy as np
import pytest
from scipy.special import j0

from helpers import fading, rayleigh
from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
from linkadapt.arrays import zeros
from linkadapt.learning import kriging


@pytest.fixture
def ageing():
    return LinkAdapter()


def grant(adapter, h, measured_at, slot, ue_ids=(0,), start_prb=0, **ue):
    channel, ues = ChannelEstimate(h, 1.0, slot=measured_at), [Ue(i, **ue) for i in ue_ids]
    return adapter.select_mcs(
        channel, Allocation(len(h), start_prb=start_prb), ues, slot=slot
    ).grants[0]


def power_db(h):
    return 10 * np.log10((abs(h[:, 0, :, 0]) ** 2).sum(-1))


def test_kriging_equals_solving_the_normal_equations(bundle):
    @numba.njit
    def predict(taps, hypotheses):
        kriging.predict(taps[0], hypotheses)

    slots, starts = np.array([100, 97, 90, 96, 76, 104]), np.array([0, 8, 0, 0, 0, 4])
    values, is_measured = np.array([0.3, 0.1, -2.9, 0.2, 0.5]), np.array([1, 1, 1, 0, 0, 1])
    taps = zeros(kriging.Taps, 1)
    taps["count"], taps["is_measured"][0, :6] = 5, is_measured
    taps["levels"][0, :6] = list(
        zip(slots, [*values, 0], [0] * 6, starts, starts + 16, strict=True)
    )
    taps["placed_share"] = 1
    predict(taps, kriging.Hypotheses.of(bundle.tuning.hypotheses))
    lags, overlaps = abs(slots[:, None] - slots), 1 - abs(starts[:, None] - starts) / 16
    compared = set()
    for lane, one in enumerate(bundle.tuning.hypotheses):
        if one.is_linear:  # The closed-loop tests below cover those.
            continue
        phases = 2 * np.pi * one.doppler * lags
        fading = j0(phases) ** 2 * np.exp(-((phases / 40) ** 2) - lags / one.fading_slots)
        fading *= (1 - one.interference_share) * (one.flat_share + (1 - one.flat_share) * overlaps)
        interference = one.interference_share * np.exp(-lags / one.interference_slots)
        covariance = (1 - one.noise_share) * (
            fading + np.outer(is_measured, is_measured) * interference
        )
        diagonal = np.where(is_measured, 1, covariance.diagonal() * (1 + one.estimate_noise))
        np.fill_diagonal(covariance, diagonal)
        changes_db = -np.diff(values[:3])  # from each SINR to the next newer one
        steps_db = np.cumsum(changes_db * (abs(changes_db) > one.step_db))
        has_stepped, moved = steps_db.any(), values + np.r_[0, steps_db[[0, 1, 1, 1]]]
        for place, known in ((lane, slice(3)), (lane + len(bundle.tuning.hypotheses), slice(5))):
            if np.linalg.cond(covariance[known, known]) < 1e3:  # or single precision tells little
                compared.add(has_stepped)
                weights = np.linalg.solve(covariance[known, known], covariance[5, known])
                expected = weights @ moved[known], 1 - weights @ covariance[5, known]
                found = taps["predicted_db"][0, place], taps["std"][0, place] ** 2
                assert found == pytest.approx(expected, abs=0.03)
    assert compared == {False, True}


@pytest.mark.parametrize(
    ("period", "delay", "doppler", "most"),
    [(1, 1, 0.09, 0.15), (1, 4, 0.03, 0.3), (10, 4, 0.008, 0.4), (10, 4, 0.1, 0.85)],
)
def test_the_forecast_beats_the_stale_estimate_and_knows_its_error(
    ageing, period, delay, doppler, most
):
    h = 2 * fading(1, 1500 + delay, (1, 8, 1), doppler)
    stale = np.arange(1500) // period * period
    grants = [grant(ageing, h[at], at, now + delay) for now, at in enumerate(stale.tolist())]
    change = (power_db(h)[delay:] - power_db(h)[stale])[500:]
    shift, std = np.array([(g.forecast_db, g.forecast_std_db) for g in grants[500:]]).T
    assert np.std(change - shift) < most * np.std(change)
    assert 0.5 < np.sqrt(np.mean((change - shift) ** 2) / np.mean(std**2)) < 1.6


@pytest.mark.parametrize("target", [0.1, 0.01])
@pytest.mark.long
def test_the_margin_alone_keeps_an_ageing_channel_near_its_target(ageing, adapter, target):
    h, stale = 1.5 * fading(2, 3004, (4, 8, 1), 0.05), np.arange(3000) // 10 * 10

    def bler(one, with_slots):
        grants = [
            grant(
                one, h[at], at, now + 4 if with_slots else None, target_bler=target, bmdr_offset=0.0
            )
            for now, at in enumerate(stale.tolist())
        ]
        links = one.predict_links(h[4:], Allocation(4), [[g.mcs_index] for g in grants])
        return links.bler[500:].mean(), np.mean([g.predicted_bler for g in grants[500:]])

    actual, predicted = bler(ageing, True)
    assert actual < 1.2 * target < bler(adapter, False)[0]
    assert actual == pytest.approx(predicted, rel=0.75)


def test_a_repeated_estimate_is_no_evidence_of_a_steady_channel(ageing):
    h, other = 2 * fading(3, 400, (1, 4, 1), 0.05), LinkAdapter()
    for at in range(0, 400, 10):
        repeated = [grant(ageing, h[at], at, at + 4 + wait) for wait in range(10)]
        assert repeated[0] == grant(other, h[at], at, at + 4)


def test_a_sudden_drop_is_followed_at_once_and_soon_forgotten(ageing, adapter):
    h = rayleigh(4, 6, 4, 1, 15)
    for slot in range(200):
        grant(ageing, h, slot, slot + 4)
    after = [grant(ageing, h / 4, slot, slot + 4).mcs_index for slot in range(200, 260)]
    right = grant(adapter, h / 4, None, None).mcs_index
    assert max(after) <= right + 1
    assert min(after[20:]) >= right - 1


def test_a_restarted_slot_counter_starts_a_new_track(ageing):
    h = 2 * fading(5, 301, (1, 4, 1), 0.05)
    for start in (10**9, 0):
        last = [grant(ageing, h[at], start + at, start + at + 1) for at in range(300)][-1]
        assert last.forecast_db == pytest.approx(np.diff(power_db(h))[-1], abs=0.1)


def test_one_estimate_from_the_far_future_does_not_end_the_forecast(ageing):
    h = 2 * fading(5, 301, (1, 4, 1), 0.05)
    for at in range(300):
        wrong = 10**9 * (at == 100)
        last = grant(ageing, h[at], wrong + at, wrong + at + 1)
    assert last.forecast_db == pytest.approx(np.diff(power_db(h))[-1], abs=0.1)


def test_a_first_estimate_counts_for_less_the_older_it_is(ageing, adapter):
    h = rayleigh(4, 6, 4, 1, 8)
    ages = (4, 160, 2000, 10**6)
    grants = [grant(ageing, h, 0, age, ue_ids=[age]) for age in ages]
    fresh, *older = [one.mcs_index for one in grants]
    assert grant(adapter, h, None, None).mcs_index == fresh == older[0] > older[1] > older[2]
    assert grants[-1].forecast_std_db == pytest.approx(6)
