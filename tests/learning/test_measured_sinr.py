from functools import cache

import numpy as np
import pytest

from helpers import fading, rayleigh
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Client,
    Feedback,
    Group,
    InvalidInputError,
    LinkAdapter,
    Ue,
)
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from scripted import ALLOCATION, flat, on_awgn
from serving import metric, new_handlers, srs_report, streamed

SLOTS, LAG = 900, 4


@pytest.fixture
def loop():
    return LinkAdapter(detectors=["lmmse"])


def mcs_alone(loop, **ue):
    return loop.select_mcs(None, ALLOCATION, [Ue(1, **ue)]).grants[0].mcs_index


def best_mcs(snr_db):
    bits, blers = on_awgn(snr_db)
    return (bits * (1 - blers)).argmax()


def follow(true_db, measured_db=None, estimate_db=None, target=0.1):
    """The share of each slot's best goodput, the BLER and the predicted one, after 200 slots."""
    loop, rng, told, rows = LinkAdapter(detectors=["lmmse"]), np.random.default_rng(0), {}, []
    if measured_db is not None:
        loop.report_feedback([Feedback(0, 1, sinr_db=measured_db[0], slot=0)])
    for slot in range(LAG, len(true_db)):
        loop.report_feedback([told.pop(slot - LAG)] if slot - LAG in told else [])
        channel = None if estimate_db is None else ChannelEstimate(flat(estimate_db[slot]), 1.0)
        decision = loop.select_mcs(channel, ALLOCATION, [Ue(1, target_bler=target)], slot=slot)
        (grant,), (bits, blers) = decision.grants, on_awgn(round(true_db[slot], 1))
        ack = rng.random() >= blers[grant.mcs_index]
        sinr_db = None if measured_db is None else measured_db[slot]
        told[slot] = Feedback(decision.decision_id, 1, "ack" if ack else "nack", sinr_db=sinr_db)
        rows.append((grant.tbs_bits * ack, max(bits * (1 - blers)), not ack, grant.predicted_bler))
    delivered, best, bler, predicted = np.mean(rows[200:], 0)
    return delivered / best, bler, predicted


def fading_db(doppler, slots=SLOTS):
    return 5 + 10 * np.log10((abs(fading(1, slots, (4,), doppler)) ** 2).sum(1, dtype=float))


def test_a_lone_ue_needs_no_channel_once_it_has_been_measured(server):
    cell, before = 2**40, metric(server, "linkadapt_sinr_measurements_total")
    with Client(server.address) as client:
        with pytest.raises(InvalidInputError, match=r"channel\.h: is missing.* no measured SINR"):
            client.select_mcs(None, ALLOCATION, [Ue(1)], cell_id=cell)
        msg3 = [Feedback(0, ue, sinr_db=12.0, slot=7) for ue in (1, 2)]
        assert [client.report_feedback(msg3, cell_id=cell) for _ in range(2)] == [2, 0]
        (grant,) = client.select_mcs(None, ALLOCATION, [Ue(1)], cell_id=cell, slot=12).grants
        with pytest.raises(InvalidInputError, match=r"channel\.h: is missing"):
            client.select_mcs(None, ALLOCATION, [Ue(1), Ue(2)], cell_id=cell)
    assert best_mcs(9) <= grant.mcs_index <= best_mcs(12)
    assert metric(server, "linkadapt_sinr_measurements_total") - before == 2


@pytest.mark.parametrize("bias_db", [-4, 0, 3])
def test_the_bias_of_the_measurement_is_learnt(bias_db):
    true_db = fading_db(0.004)
    share, bler, _ = follow(true_db, true_db + bias_db)
    assert share > 0.93
    assert bler < 0.06


def test_the_better_of_estimate_and_measurement_is_followed():
    slow_db, noise_db = fading_db(0.004), np.random.default_rng(1).normal(0, 3, SLOTS)
    assert follow(slow_db, slow_db, slow_db - 10 + noise_db)[0] > 0.92
    # New partners in every slot: only the estimate knows of them.
    jumpy_db = 11 + noise_db.clip(-6, 6)
    assert follow(jumpy_db, jumpy_db - 1, jumpy_db + 2)[0] > 0.92


def test_interference_that_only_the_measurement_shows_is_followed():
    steady_db = np.full(SLOTS, 13.0)
    true_db = steady_db - 5 * (np.arange(SLOTS) // 60 % 2)
    with_sinr, without = follow(true_db, true_db, steady_db), follow(true_db, None, steady_db)
    assert with_sinr[0] > 0.9 > without[0]


@cache
def in_fast_fading(target):
    true_db = fading_db(0.15, 4000 if target > 0.01 else 12_000)
    return follow(true_db, true_db, target=target)[1:]


@pytest.mark.long
@pytest.mark.parametrize("target", [0.1, 0.01])
def test_fast_fading_keeps_the_target(target):
    assert in_fast_fading(target)[0] <= 1.1 * target


@pytest.mark.long
@pytest.mark.parametrize("target", [0.1, 0.01])
def test_fast_fading_fails_as_often_as_predicted(target):
    bler, predicted = in_fast_fading(target)
    assert bler == pytest.approx(predicted, rel=0.5)


def test_after_a_pause_a_smoothly_fading_ue_is_taken_at_about_its_mean(loop):
    true_db = fading_db(0.003, 3000)
    for slot in range(0, 3000, 3):
        loop.report_feedback([Feedback(0, 1, sinr_db=true_db[slot], slot=slot)])
    for slot in (3050, 3100, 3300):
        (grant,) = loop.select_mcs(None, ALLOCATION, [Ue(1)], slot=slot).grants
        assert abs(grant.effective_sinr_db + grant.forecast_db - true_db.mean()) < 3 * true_db.std()
        assert grant.forecast_std_db < 2.5 * true_db.std()


def test_the_search_ends_on_one_prb_whatever_has_been_learnt(loop):
    """There the curves of two MCS may each point to the other."""
    rng, ues = np.random.default_rng(0), range(64)
    means_db = rng.uniform(3, 6, len(ues))
    for slot in range(0, 600, 5):
        feedback = [
            Feedback(
                0, ue, "nack" if rng.random() < 0.05 else "ack", 0, 8, sinr_db, slot, Allocation(8)
            )
            for ue, sinr_db in enumerate(rng.normal(means_db).tolist())
        ]
        loop.report_feedback(feedback)
        groups = [Group(Allocation(1, dmrs_res_per_prb=24), [Ue(ue)]) for ue in ues]
        for score in loop.score_groups(groups, slot=slot + 10):
            (grant,) = score.decision.grants
            assert grant.target_met or grant.mcs_index == 0


def test_more_layers_share_the_measured_power(loop):
    loop.report_feedback([Feedback(0, 1, sinr_db=12.0)])
    for _ in range(30):
        decision = loop.select_mcs(None, ALLOCATION, [Ue(1)])
        outcome = "ack" if decision.grants[0].mcs_index <= best_mcs(12) else "nack"
        loop.report_feedback([Feedback(decision.decision_id, 1, outcome, sinr_db=12.0)])
    (two,) = loop.select_mcs(None, ALLOCATION, [Ue(1, num_layers=2)]).grants
    assert two.effective_sinr_db + two.forecast_db == pytest.approx(9, abs=0.2)


def test_what_counts_as_a_measurement(loop):
    ignored = [
        Feedback(0, 1, "dtx", sinr_db=-20.0, slot=1),
        Feedback(5, 1, "ack", sinr_db=-20.0),  # a repeat could not be told from a new one
        Feedback(5, 1, "ack", harq_round=1, sinr_db=-20.0),
    ]
    assert loop.report_feedback(ignored) == 0
    assert loop.report_feedback([Feedback(5, 1, "nack", harq_round=1, sinr_db=20.0, slot=3)]) == 1
    assert mcs_alone(loop) >= best_mcs(17)


def test_a_measurement_from_the_far_future_is_soon_forgotten(loop):
    loop.report_feedback([Feedback(0, 1, sinr_db=20.0, slot=10**9)])
    loop.report_feedback([Feedback(0, 1, sinr_db=5.0, slot=10)])
    assert mcs_alone(loop) <= best_mcs(5)


def test_crcs_teach_a_ue_that_began_without_a_channel(loop):
    loop.report_feedback([Feedback(0, 1, sinr_db=12.0)])
    for channel in [None] * 3 + [ChannelEstimate(flat(15), 1.0)] * 60:
        decision = loop.select_mcs(channel, ALLOCATION, [Ue(1)])
        outcome = "ack" if decision.grants[0].mcs_index <= best_mcs(12) else "nack"
        loop.report_feedback([Feedback(decision.decision_id, 1, outcome)])
    assert decision.grants[0].offset_db == pytest.approx(-3, abs=1)


def test_a_report_with_no_snr_takes_its_scale_from_measurements():
    handlers, report = new_handlers(Settings()), srs_report(rayleigh(0, 24, 4, 1, 40), ue_id=1)
    report.ClearField("snr_db")
    group = pb.SelectMcsRequest(allocation={"num_prbs": 24}, ues=[pb.Ue(ue_id=1)])
    message = pb.SlotRequest(srs_reports=[report], groups=[group])
    refused = streamed(handlers, message)
    assert refused.errors[0].message.startswith("srs_reports[0].snr_db: is missing, and the UE")
    message.feedback.add(ue_id=1, sinr_db=14)
    (grant,) = streamed(handlers, message).results[0].decision.grants
    assert grant.effective_sinr_db + grant.receiver_loss_db == pytest.approx(14, abs=1.5)
