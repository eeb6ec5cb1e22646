import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, Feedback, InvalidInputError, LinkAdapter, Ue
from linkadapt.cell.in_flight import MAX_NEWER_GRANTS
from linkadapt.learning.credit import MAX_CREDIT
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.slot import count_block_errors
from scripted import SCRIPTS, Script, flat, on_awgn, play

ALLOCATION = Allocation(4)


@pytest.fixture
def loop():
    return LinkAdapter()


@pytest.fixture(scope="module")
def lmmse():
    return LinkAdapter(detectors=["lmmse"])


def ask(loop, snr_db=12, cell_id=0, detector="lmmse", **ue):
    channel, ues = ChannelEstimate(flat(snr_db), 1.0), [Ue(**{"ue_id": 1, **ue})]
    return loop.select_mcs(channel, ALLOCATION, ues, detectors=[detector], cell_id=cell_id)


def tell(loop, decision, outcome, cell_id=0, **fields):
    entry = {"decision_id": decision.decision_id, "ue_id": 1, "outcome": outcome} | fields
    return loop.report_feedback([Feedback(**entry)], cell_id=cell_id)


def offset_db(loop, **options):
    return ask(loop, **options).grants[0].offset_db


def nacks(loop, slots, snr_db, actual_db, target=0.1, detectors=("lmmse",)):
    """By the abstraction. `actual_db` is the true SNR behind each detector, which take turns."""
    rng, failed, bler = np.random.default_rng(0), [], {}
    for slot in range(slots):
        turn = slot % len(detectors)
        decision = ask(loop, snr_db, detector=detectors[turn], target_bler=target)
        if (key := (turn, decision.grants[0].mcs_index)) not in bler:
            h = flat(np.ravel(actual_db)[turn])[None]
            bler[key] = loop.predict_links(h, ALLOCATION, [[key[1]]]).bler.item()
        failed.append(rng.random() < bler[key])
        tell(loop, decision, "nack" if failed[-1] else "ack")
    return np.array(failed)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("steady, exact", 0.97),
        ("steady, 3 dB worse", 0.97),
        ("steady, 2 dB better", 0.95),
        ("one block in 8 lost anyway", 0.95),
        ("a ceiling 30 dB below the estimate", 0.95),
        ("500 in flight, 3 dB worse, from block 2,000", 0.93),
        ("500 blocks after an outage of 200", 0.93),
        ("300 blocks after a step of -4 dB", 0.92),
        ("300 blocks after a step of +4 dB", 0.88),
    ],
)
@pytest.mark.long
def test_it_delivers_nearly_what_the_best_fixed_mcs_does(lmmse, name, least):
    runs = [play(lmmse, SCRIPTS[name], snr_db) for snr_db in (5.5, 9.7, 13.3)]
    share, bler, predicted = np.mean([run[:3] for run in runs], 0)
    assert share >= least
    assert bler == pytest.approx(predicted, abs=0.025)
    assert bler <= 0.1 + SCRIPTS[name].is_lost(0) / 8


@pytest.mark.parametrize("target", [0.01, 0.001])
@pytest.mark.long
def test_a_low_target_is_kept_with_a_worse_receiver(lmmse, target):
    run = play(lmmse, Script(round(8 / target), hidden_db=lambda _: -3, target=target), 12)
    assert run.bler <= target
    assert run.share > 0.8


def test_lost_blocks_are_reported_and_count_against_no_target(lmmse):
    lossy = play(lmmse, Script(900, 600, is_lost=lambda block: block % 8 == 0), 12).grants
    clean = play(lmmse, Script(900, 600), 12).grants
    assert np.mean([grant.unmendable_bler for grant in lossy]) == pytest.approx(1 / 8, abs=0.03)
    assert all(one.target_met and one.predicted_bler >= one.unmendable_bler for one in lossy)
    assert np.mean([grant.unmendable_bler for grant in clean]) < 0.01


def test_an_outage_is_reported_while_it_lasts(lmmse):
    grants = play(lmmse, Script(400, is_lost=lambda block: 200 <= block < 300), 12).grants
    assert [grants[block].unmendable_bler > 0.8 for block in (190, 290, 390)] == [0, 1, 0]


def test_a_ceiling_holds_at_any_estimate_above_it_and_costs_nothing_below_it(lmmse):
    rng, chosen = np.random.default_rng(0), {45: [], 25: [], 8: []}
    for snr_db in rng.choice(list(chosen), 1200).tolist():
        decision = ask(lmmse, snr_db, cell_id=10**6)
        chosen[snr_db].append(mcs := decision.grants[0].mcs_index)
        ack = rng.random() >= on_awgn(min(snr_db, 15), ALLOCATION)[1][mcs]
        tell(lmmse, decision, "ack" if ack else "nack", cell_id=10**6)
    for snr_db, indices in chosen.items():
        bits, blers = on_awgn(min(snr_db, 15), ALLOCATION)
        assert np.median(indices[-200:]) == pytest.approx((bits * (1 - blers)).argmax(), abs=1)


def test_only_a_probe_is_far_above_the_target_and_probes_are_few(lmmse):
    grants = play(lmmse, Script(1500, 300), 12).grants
    assert 0 < np.mean([grant.is_probe for grant in grants]) < 0.04
    usual = [grant for grant in grants if not grant.is_probe]
    assert max(grant.predicted_bler - grant.unmendable_bler for grant in usual) <= 0.15
    for one in grants:
        assert one.target_met == (one.bmdr + one.bmdr_offset - one.margin >= one.required_bmdr)


def test_probes_whose_feedback_never_comes_run_out(loop):
    for _ in range(200):
        if (decision := ask(loop)).grants[0].is_probe:
            break
        tell(loop, decision, "ack")
    unanswered = [ask(loop).grants[0] for _ in range(3000)]
    assert decision.grants[0].is_probe
    assert sum(grant.predicted_bler for grant in unanswered if grant.is_probe) <= MAX_CREDIT


def test_a_receiver_3_db_worse_is_learnt_quickly_under_real_decoding(loop):
    h, rng, failed = rayleigh(0, 4, 4, 1, 6), np.random.default_rng(0), []
    for _ in range(200):
        decision = loop.select_mcs(ChannelEstimate(h, 1.0), ALLOCATION, [Ue(1)], detectors="lmmse")
        grants = [(STANDARD_TABLES["qam64"][decision.grants[0].mcs_index], 1)]
        failed.append(count_block_errors(detect_lmmse, h / 2**0.5, ALLOCATION, grants, 1, rng)[0])
        tell(loop, decision, "nack" if failed[-1] else "ack")
    assert failed[0]
    assert sum(failed[:100]) <= 15
    assert sum(failed[100:]) <= 10


def test_each_detector_meets_the_target_when_only_one_is_worse_than_its_model(loop):
    failed = nacks(loop, 4000, 12, (12, 9), detectors=("lmmse", "kbest32"))
    assert failed.reshape(-1, 2)[200:].mean(0).max() <= 0.1
    assert offset_db(loop) - offset_db(loop, detector="kbest32") == pytest.approx(3, abs=1.2)


def test_a_detector_that_was_not_used_yet_starts_from_what_the_other_learnt(loop):
    nacks(loop, 100, 12, 9)
    assert offset_db(loop, detector="kbest32") == offset_db(loop) < -1.5


@pytest.mark.parametrize("allocation", [ALLOCATION, Allocation(4, 2)])
def test_acks_at_the_highest_mcs_that_can_be_granted_wind_nothing_up(loop, allocation):
    nacks(loop, 20, 12, 12)
    for _ in range(2000):
        tell(loop, loop.select_mcs(ChannelEstimate(flat(35), 1.0), allocation, [Ue(1)]), "ack")
    assert nacks(loop, 100, 12, 12).sum() <= 10


@pytest.mark.parametrize(
    ("outcome", "options"),
    [("nack", {"snr_db": -20}), ("nack", {"min_mcs": 27}), ("ack", {"max_mcs": 5})],
)
def test_crcs_that_were_certain_change_nothing(loop, outcome, options):
    before = ask(loop).grants
    assert all(tell(loop, ask(loop, **options), outcome) for _ in range(50))
    assert ask(loop).grants == before


def test_the_offset_moves_the_grant_and_its_identity_holds(loop):
    before = ask(loop)
    assert tell(loop, before, "nack") == 1
    old, new = before.grants[0], ask(loop, modulation_orders=[4]).grants[0]
    assert new.mcs_index < old.mcs_index
    assert new.bmdr == ask(LinkAdapter(), modulation_orders=[4]).grants[0].bmdr
    assert new.bmdr_offset < -0.02
    assert new.bmdr + new.bmdr_offset - new.margin >= new.required_bmdr


def test_feedback_that_says_nothing_of_our_choice_leaves_it_alone(loop):
    decision = ask(loop)
    granted = decision.grants[0].mcs_index
    ignored = [
        tell(loop, decision, "dtx"),
        tell(loop, decision, "nack", harq_round=1),
        tell(loop, decision, "nack", used_mcs=29),
        tell(loop, decision, "nack", ue_id=2),
        tell(loop, decision, "nack", cell_id=1),
        tell(loop, decision, "nack", decision_id=5),
        tell(loop, ask(loop, bmdr_offset=0.0), "nack"),
    ]
    assert (ignored, offset_db(loop)) == ([0] * 7, 0)
    assert loop.report_feedback([Feedback(decision.decision_id, 1, "nack", 0, granted)] * 2) == 1
    once = offset_db(loop)
    assert (tell(loop, decision, "nack"), offset_db(loop)) == (0, once)
    assert (
        offset_db(loop, bmdr_offset=0.0)
        == offset_db(loop, cell_id=1)
        == offset_db(loop, ue_id=2)
        == 0
    )


@pytest.mark.parametrize("change", ["used_mcs", "used_allocation"])
def test_a_grant_that_the_scheduler_changed_teaches_as_it_was_sent(loop, change):
    """The receiver is 3 dB worse. Taken as granted, the lower MCS would teach 2 dB too little."""
    rng, longer = np.random.default_rng(0), Allocation(40)
    for _ in range(400):
        mcs = (decision := ask(loop, 12)).grants[0].mcs_index
        used_mcs, used = (mcs - 2, ALLOCATION) if change == "used_mcs" else (mcs, longer)
        ack = rng.random() >= on_awgn(9, used)[1][used_mcs]
        sent = {"used_mcs": used_mcs, "used_allocation": used}
        assert tell(loop, decision, "ack" if ack else "nack", **{change: sent[change]}) == 1
    assert offset_db(loop) == pytest.approx(-3, abs=0.8)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sinr_db": np.nan}, "sinr_db: must be a number in [-100, 100]"),
        ({"sinr_db": 3.0, "slot": -1}, "slot: must be a whole number"),
        ({"used_allocation": Allocation(0)}, "used_allocation.num_prbs: must be"),
        ({"used_allocation": Allocation(4, 1)}, "used_allocation: has no data"),
        ({"used_allocation": 4}, "used_allocation: must be an Allocation"),
        ({"outcome": None, "sinr_db": 3.0}, "outcome: is not set"),
    ],
)
def test_a_bad_field_of_feedback_is_named(loop, fields, message):
    entry = {"decision_id": ask(loop).decision_id, "ue_id": 1, "outcome": "ack"} | fields
    with pytest.raises(InvalidInputError, match=re.escape(f"feedback[0].{message}")):
        loop.report_feedback([Feedback(**entry)])


def test_late_feedback_is_left_out_and_feedback_out_of_order_is_not(loop):
    decisions = [ask(loop) for _ in range(MAX_NEWER_GRANTS + 2)]
    assert [tell(loop, decisions[place], "nack") for place in (-1, 5, 1, 0)] == [1, 1, 1, 0]


def test_a_released_ue_starts_afresh_and_its_old_feedback_is_unknown(loop):
    in_flight = ask(loop)
    assert loop.release_ues([1, 2]) == 1
    assert tell(loop, in_flight, "nack") == 0
    in_flight = ask(loop)
    tell(loop, ask(loop), "nack")
    assert loop.release_ues([1]) == 1
    assert (offset_db(loop), tell(loop, in_flight, "nack")) == (0, 0)


def test_a_bad_entry_refuses_the_whole_call(loop):
    good = Feedback(ask(loop).decision_id, 1, "nack")
    with pytest.raises(InvalidInputError, match=r"feedback\[1\].outcome"):
        loop.report_feedback([good, Feedback(1, 1, None)])
    assert (offset_db(loop), loop.report_feedback([good])) == (0, 1)


def test_many_threads_apply_each_feedback_once(loop):
    decisions, alone = [ask(loop) for _ in range(40)], LinkAdapter()
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda decision: tell(loop, decision, "ack"), decisions * 8)) == 40
    for decision in [ask(alone) for _ in range(40)]:
        tell(alone, decision, "ack")
    assert offset_db(loop) == offset_db(alone) > 0
