"""Feedback with no decision id, and feedback that is not what it seems."""

import re

import numpy as np
import pytest

from helpers import multipath
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Feedback,
    InvalidInputError,
    LinkAdapter,
    PowerHeadroom,
    Retransmission,
    SrsReport,
    SrsSource,
    Ue,
)
from linkadapt.offline.link.sounding import measure_srs
from scripted import ALLOCATION, flat, on_awgn


@pytest.fixture
def loop():
    return LinkAdapter(detectors=["lmmse"])


def expected_db(grant):
    return grant.effective_sinr_db + grant.forecast_db + grant.context_db + grant.offset_db


def alone(loop, slot, allocation=ALLOCATION, ue_id=1, **ue):
    return loop.select_mcs(None, allocation, [Ue(ue_id, **ue)], slot=slot).grants[0]


def credit_of(loop):
    with loop._engine.cells.open(0) as cell:
        return cell.ues.states.status[cell.ues.rows[1]].standing.credit.nacks


@pytest.mark.parametrize("with_sinr", [False, True])
def test_a_pair_with_no_ids_teaches_as_its_grants_would(with_sinr):
    reports = [
        SrsReport.of(multipath(ue, 24, 4, 1, 8 + 3 * ue)[6::12], 0, ue_id=ue) for ue in (1, 2)
    ]
    ues, learnt_db = [Ue(1, mcs_table="qam256"), Ue(2, mcs_table="qam256")], []
    for has_ids in (True, False):
        loop = LinkAdapter(detectors=["lmmse"])
        loop.store_srs(reports)
        first = loop.select_mcs(None, ALLOCATION, ues, cell_id=0, slot=4).grants
        for slot in range(5, 300, 5):
            decision, feedback = loop.select_mcs(None, ALLOCATION, ues, slot=slot), []
            for grant, start in zip(decision.grants, first, strict=True):
                told = {"used_mcs": grant.mcs_index, "used_allocation": ALLOCATION}
                told |= {"mcs_table": "qam256", "partner_ue_ids": [3 - grant.ue_id]}
                entry = Feedback(
                    decision.decision_id * has_ids,
                    grant.ue_id,
                    "ack" if grant.mcs_index <= start.mcs_index - 3 else "nack",
                    sinr_db=start.effective_sinr_db - 2 if with_sinr else None,
                    slot=slot,
                    **({} if has_ids else told),
                )
                feedback.append(entry)
            assert loop.report_feedback(feedback) == 2
        learnt_db.append([expected_db(grant) for grant in decision.grants])
        for grant, start in zip(decision.grants, first, strict=True):
            assert expected_db(grant) < start.effective_sinr_db - 1.5
    assert learnt_db[1] == pytest.approx(learnt_db[0], abs=0.5)


def test_a_ue_that_we_never_granted_is_learnt_at_its_own_layers_and_power(loop):
    """It has 18 dB on up to 8 PRBs with one layer, and a receiver that reports 2 dB too much."""
    rng, power = np.random.default_rng(0), PowerHeadroom(0, 8)
    for slot in range(0, 1500, 5):
        used, layers = Allocation(int(rng.choice([8, 16, 32]))), int(rng.integers(1, 3))
        snr_db = round(18 - 10 * np.log10(used.num_prbs / 8 * layers), 1)
        mcs = int(np.clip(snr_db + 7 + rng.integers(-3, 4), 0, 28))
        outcome = "nack" if rng.random() < on_awgn(snr_db, used)[1][mcs] else "ack"
        told = {"num_layers": layers, "power_headroom": power, "used_allocation": used}
        entry = Feedback(0, 1, outcome, used_mcs=mcs, sinr_db=snr_db + 2, slot=slot, **told)
        assert [loop.report_feedback([entry]) for _ in range(2)] == [1, 0]
    grant = alone(loop, 1505, Allocation(16), power_headroom=power)
    assert expected_db(grant) == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize("how", ["no id", "used_mcs", "fixed_mcs"])
def test_an_mcs_that_we_did_not_choose_teaches_and_its_failures_spend_no_credit(loop, how):
    channel = ChannelEstimate(flat(12), 1.0)

    def ask(slot, **ue):
        return loop.select_mcs(channel, ALLOCATION, [Ue(1, **ue)], slot=slot)

    def send(slots, mcs, outcome):
        for slot in slots:
            decision_id = ask(slot, fixed_mcs=mcs).decision_id if how == "fixed_mcs" else 0
            if how == "used_mcs":
                decision_id = ask(slot, max_mcs=15).decision_id
            told = {"used_mcs": mcs, "used_allocation": ALLOCATION, "slot": slot}
            assert loop.report_feedback([Feedback(decision_id, 1, outcome, **told)]) == 1

    for slot in range(60):
        decision = ask(slot)
        outcome = "ack" if on_awgn(12)[1][decision.grants[0].mcs_index] < 0.5 else "nack"
        loop.report_feedback([Feedback(decision.decision_id, 1, outcome, slot=slot)])
    before = credit_of(loop)
    send(range(60, 90), 24, "nack")
    assert credit_of(loop) >= before - 0.5
    send(range(90, 120), 24, "ack")
    assert ask(120).grants[0].mcs_index >= 23


@pytest.mark.parametrize("names", ["its own grant", "the first round's", "no grant"])
@pytest.mark.parametrize("prbs", [40, 106])
def test_the_sinr_of_a_retransmission_counts_at_its_own_power(loop, names, prbs):
    power, wide = PowerHeadroom(0, 8), Allocation(prbs)
    sinr_db = 15 + 10 * np.log10(8 / prbs)
    loop.report_feedback([Feedback(0, 1, sinr_db=15.0, slot=0)])
    for slot in range(10, 200, 10):
        first = loop.select_mcs(None, wide, [Ue(1, power_headroom=power)], slot=slot)
        loop.report_feedback([Feedback(first.decision_id, 1, "ack", sinr_db=sinr_db, slot=slot)])
    decision_id = first.decision_id * (names != "no grant")
    if names == "its own grant":
        again = Ue(1, power_headroom=power, retransmission=Retransmission(decision_id, 2))
        decision_id = loop.select_mcs(None, wide, [again], slot=200).decision_id
    used = wide if names == "no grant" else None
    entry = Feedback(decision_id, 1, "ack", 1, sinr_db=sinr_db, slot=200, used_allocation=used)
    assert loop.report_feedback([entry]) == 1
    grant = alone(loop, 210, wide, power_headroom=power)
    assert grant.effective_sinr_db + grant.forecast_db == pytest.approx(sinr_db, abs=0.1)


@pytest.mark.parametrize("ahead_slots", [300, 1000, 10**9])
def test_one_stamp_far_ahead_blocks_no_later_crc_or_report(loop, ahead_slots):
    loop.report_feedback([Feedback(0, 1, sinr_db=20.0, slot=ahead_slots)])
    later = [Feedback(0, 1, sinr_db=5.0, slot=slot) for slot in range(10, 60, 10)]
    assert loop.report_feedback(later) == len(later)
    assert expected_db(alone(loop, 60)) < 8
    for slot, snr_db in ((ahead_slots, 20), (20, 5)):
        assert loop.store_srs([SrsReport.of(flat(snr_db).repeat(24, 0), slot, ue_id=2)]) == 1
    assert alone(loop, 30, ue_id=2).effective_sinr_db < 6


@pytest.mark.parametrize("missed", [{"outcome": "dtx"}, {"outcome": "nack", "sinr_db": -20.0}])
@pytest.mark.parametrize("rv", [0, 2])
def test_a_round_that_was_never_sent_counts_as_nothing(loop, missed, rv):
    channel = ChannelEstimate(flat(15), 1.0)
    first = loop.select_mcs(channel, ALLOCATION, [Ue(1)])
    loop.report_feedback([Feedback(first.decision_id, 1, **missed)])
    again = Ue(1, retransmission=Retransmission(first.decision_id, rv))
    second = loop.select_mcs(channel, ALLOCATION, [again], min_prbs=1)
    (grant,) = second.grants
    assert grant.target_met == (rv == 0)
    assert second.num_prbs * 156 * grant.modulation_order > grant.tbs_bits or not grant.target_met


@pytest.mark.parametrize("decision_id", ["released", 0])
def test_a_crc_after_a_release_does_not_count_for_the_next_ue_of_that_id(loop, decision_id):
    loop.report_feedback([Feedback(0, 1, sinr_db=25.0, slot=0)])
    last = loop.select_mcs(None, ALLOCATION, [Ue(1)], slot=8)
    loop.release_ues([1])
    late = Feedback(decision_id and last.decision_id, 1, "ack", sinr_db=25.0, slot=8)
    assert loop.report_feedback([late]) == (decision_id == 0)
    for ue in (1, 2):
        loop.report_feedback([Feedback(0, ue, sinr_db=3.0, slot=6000)])
        loop.store_srs([SrsReport.of(np.ones((24, 1, 1)), 6004, ue_id=ue, snr_db=None)])
    assert alone(loop, 6010).mcs_index == alone(loop, 6010, ue_id=2).mcs_index


def test_prbs_that_were_never_sounded_are_served_from_the_measured_sinr(loop):
    loop.store_srs([SrsReport.of(flat(15).repeat(24, 0), 0, ue_id=2)])
    elsewhere = Allocation(24, start_prb=100)
    with pytest.raises(InvalidInputError, match="covers PRBs 0 to 23"):
        alone(loop, 10, elsewhere, ue_id=2)
    loop.report_feedback([Feedback(0, ue, sinr_db=15.0, slot=5) for ue in (1, 2)])
    assert alone(loop, 10, elsewhere, ue_id=2).mcs_index == alone(loop, 10, elsewhere).mcs_index


@pytest.mark.parametrize(("snr_db", "spread"), [(14, 1e-9), (3, 1e-9), (10, 100e-9)])
def test_a_late_arrival_is_no_delay_spread(loop, snr_db, spread):
    h, indices = multipath(3, 24, 4, 1, snr_db, spread), []
    for delay_us in (0, -0.5, 0.26, 1.0):
        turn = np.exp(-2j * np.pi * 30e3 * np.arange(288) * delay_us * 1e-6).astype("c8")
        srs = measure_srs(h * turn[:, None, None], 1, np.random.default_rng(0))
        source = SrsSource(SrsReport.of(srs, 0, snr_db=float(snr_db)))
        indices.append(alone(loop, None, mcs_table="qam256", srs=source).mcs_index)
    assert max(abs(np.subtract(indices, indices[0]))) <= 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mcs_table": "qam1024"}, "mcs_table: 'qam1024' is unknown"),
        ({"num_layers": 5}, "num_layers: must be"),
        ({"partner_ue_ids": [2, 2]}, "partner_ue_ids: holds a UE twice"),
        ({"partner_ue_ids": [1]}, "partner_ue_ids: holds the entry's own UE"),
        ({"partner_ue_ids": range(2, 18)}, "partner_ue_ids: has 16 entries"),
        ({"power_headroom": PowerHeadroom(3, 0)}, "power_headroom.num_prbs: must be"),
    ],
)
def test_a_bad_field_is_named_and_nothing_is_learnt(loop, fields, message):
    good = Feedback(0, 1, sinr_db=10.0, slot=1)
    with pytest.raises(InvalidInputError, match=re.escape(f"feedback[1].{message}")):
        loop.report_feedback([good, Feedback(0, 1, "ack", sinr_db=10.0, slot=2, **fields)])
    assert loop.report_feedback([good]) == 1


def test_a_grant_that_cannot_meet_its_target_spends_no_credit(loop):
    def send(snr_db, outcome):
        decision = loop.select_mcs(ChannelEstimate(flat(snr_db), 1.0), ALLOCATION, [Ue(1)])
        loop.report_feedback([Feedback(decision.decision_id, 1, outcome)])
        return decision.grants[0]

    for _ in range(5):
        send(12, "ack")
    before = credit_of(loop)
    assert not any(send(-25, "nack").target_met for _ in range(10))
    assert credit_of(loop) == before
    assert send(12, "nack").target_met
    assert credit_of(loop) < before
