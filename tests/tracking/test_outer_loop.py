from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, Feedback, InvalidInputError, LinkAdapter, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.tracking.in_flight import MAX_NEWER_GRANTS

ALLOCATION = Allocation(4)


@pytest.fixture
def loop():
    return LinkAdapter()


def flat(snr_db):
    return np.full((1, 1, 1), 10 ** (snr_db / 20), "c8")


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


@pytest.mark.parametrize("mismatch_db", [-3, 2])
@pytest.mark.parametrize(("target", "slots"), [(0.1, 2000), (0.01, 10_000)])
def test_it_settles_at_the_target(loop, mismatch_db, target, slots):
    failed = nacks(loop, slots, 12, 12 + mismatch_db, target)
    assert failed.mean() == pytest.approx(target, rel=0.2)
    assert offset_db(loop) == pytest.approx(mismatch_db, abs=1.5)


def test_a_receiver_3_db_worse_is_learnt_quickly_under_real_decoding(loop):
    h, rng, failed = rayleigh(0, 4, 4, 1, 6), np.random.default_rng(0), []
    for _ in range(200):
        decision = loop.select_mcs(ChannelEstimate(h, 1.0), ALLOCATION, [Ue(1)], detectors="lmmse")
        grants = [(STANDARD_TABLES["qam64"][decision.grants[0].mcs_index], 1)]
        failed.append(count_block_errors(detect_lmmse, h / 2**0.5, ALLOCATION, grants, 1, rng)[0])
        tell(loop, decision, "nack" if failed[-1] else "ack")
    assert failed[0]
    assert sum(failed[:100]) <= 30
    assert 5 <= sum(failed[100:]) <= 15


def test_each_detector_meets_the_target_when_only_one_is_worse_than_its_model(loop):
    failed = nacks(loop, 4000, 12, (12, 9), detectors=("lmmse", "kbest32"))
    assert failed.reshape(-1, 2)[200:].mean(0) == pytest.approx([0.1, 0.1], rel=0.2)
    assert offset_db(loop) - offset_db(loop, detector="kbest32") == pytest.approx(3, abs=1.2)


def test_a_detector_that_was_not_used_yet_starts_from_what_the_other_learnt(loop):
    nacks(loop, 100, 12, 9)
    assert offset_db(loop, detector="kbest32") == offset_db(loop) < -1.5


def test_10000_acks_at_the_top_mcs_change_nothing(loop):
    assert not nacks(loop, 10_000, 35, 35).any()
    assert (nacks(loop, 100, 12, 9) == nacks(LinkAdapter(), 100, 12, 9)).all()


@pytest.mark.parametrize(
    ("outcome", "options"),
    [("nack", {"snr_db": -20}), ("nack", {"min_mcs": 25}), ("ack", {"max_mcs": 5})],
)
def test_it_does_not_wind_up_at_a_limit(loop, outcome, options):
    assert all(tell(loop, ask(loop, **options), outcome) for _ in range(50))
    assert offset_db(loop) == 0


def test_the_offset_moves_the_grant_and_its_identity_holds(loop):
    before = ask(loop)
    assert tell(loop, before, "nack") == 1
    old, new = before.grants[0], ask(loop, modulation_orders=[4]).grants[0]
    assert new.mcs_index < old.mcs_index
    assert new.bmdr == ask(LinkAdapter(), modulation_orders=[4]).grants[0].bmdr
    assert new.bmdr_offset < -0.05
    assert new.bmdr + new.bmdr_offset - new.margin >= new.required_bmdr


def test_feedback_that_says_nothing_of_our_choice_leaves_it_alone(loop):
    decision = ask(loop)
    granted = decision.grants[0].mcs_index
    ignored = [
        tell(loop, decision, "dtx"),
        tell(loop, decision, "nack", harq_round=1),
        tell(loop, decision, "nack", used_mcs=granted + 1),
        tell(loop, decision, "nack", ue_id=2),
        tell(loop, decision, "nack", cell_id=1),
        tell(loop, decision, "nack", decision_id=5),
        tell(loop, ask(loop, fixed_mcs=granted), "nack"),
        tell(loop, ask(loop, bmdr_offset=0.0), "nack"),
    ]
    assert (ignored, offset_db(loop)) == ([0] * 8, 0)
    assert loop.report_feedback([Feedback(decision.decision_id, 1, "nack", 0, granted)] * 2) == 1
    once = offset_db(loop)
    assert (tell(loop, decision, "nack"), offset_db(loop)) == (0, once)
    assert (
        offset_db(loop, bmdr_offset=0.0)
        == offset_db(loop, cell_id=1)
        == offset_db(loop, ue_id=2)
        == 0
    )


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
