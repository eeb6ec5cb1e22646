"""Maps and lookups, through a stream that is served in this process."""

import itertools
from collections import deque

import numpy as np
import pytest

from helpers import fading, multipath, rayleigh
from linkadapt import (
    Allocation,
    Codebook,
    Feedback,
    Group,
    InvalidInputError,
    PowerHeadroom,
    SrsReport,
    SrsSource,
    Ue,
)
from linkadapt.maps.following import MAP_LIFE_SLOTS
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import allows_transform_precoding, transport_block_size
from linkadapt.server.settings import Settings
from scripted import on_awgn
from serving import local_stream, new_handlers

BAND = Allocation(51)
CELL_IDS = itertools.count(1)


@pytest.fixture(scope="module")
def handlers():
    return new_handlers(Settings())


@pytest.fixture
def stream(handlers):
    with local_stream(handlers, next(CELL_IDS)) as opened:
        yield opened


def exchange(stream, slot, groups=(), **parts):
    stream.send(slot, groups, **parts)
    answer = stream.receive()
    assert not answer.errors
    return answer


def measured(stream, ue, sinr_db=12.0, band=BAND):
    stream.follow([ue], band)
    exchange(stream, 100, feedback=[Feedback(0, ue.ue_id, sinr_db=sinr_db, slot=96)])


def report(seed, ports, snr_db, slot=96):
    return SrsReport.of(multipath(seed, 51, 4, ports, snr_db)[6::12], slot, ue_id=1)


def run(stream, slots, true_db, *, with_sinr=True, late=4, widths=(24,), **ue):
    """The share of the best MCS's bits, the BLER and the predicted one, in the second half. A CRC
    comes 6 slots after its block, a grant is made 4 before it, and answers are `late`."""
    rng, in_the_air, unanswered, rows = np.random.default_rng(0), deque(), deque(), []
    stream.follow([Ue(1, **ue)], BAND)
    first = [Feedback(0, 1, sinr_db=true_db[0], slot=slots[0] - 20)]
    exchange(stream, slots[0] - 14, feedback=first)
    for slot, snr_db in zip(slots.tolist(), true_db.round(1).tolist(), strict=True):
        while in_the_air and in_the_air[0].slot + 6 <= slot - 4:
            unanswered.append(now := in_the_air[0].slot + 6)
            stream.send(now, feedback=[in_the_air.popleft()])
        while unanswered and unanswered[0] + late <= slot - 4:
            unanswered.popleft()
            assert not stream.receive().errors
        used = Allocation(width := int(rng.choice(widths)), start_prb=int(rng.integers(52 - width)))
        mcs = stream.lookup(1, slot, width)
        bits, blers = on_awgn(snr_db, Allocation(width))
        outcome = "nack" if rng.random() < blers[mcs.mcs_index] else "ack"
        sinr_db = rng.normal(snr_db, 0.1) if with_sinr else None
        in_the_air.append(Feedback(0, 1, outcome, 0, mcs.mcs_index, sinr_db, slot, used))
        goodput = bits * (1 - blers)
        rows.append(
            (goodput[mcs.mcs_index], max(goodput), blers[mcs.mcs_index], mcs.predicted_bler)
        )
    delivered, best, bler, predicted = np.mean(rows[len(rows) // 2 :], 0)
    return delivered / best, bler, predicted


def uplink_slots(count):
    return np.add.outer(100 + 10 * np.arange(count), [7, 8, 9]).ravel()[:count]


def test_a_map_comes_with_the_first_sinr_and_goes_with_its_expiry_or_its_ue(stream):
    stream.follow([Ue(1), Ue(2)], BAND)
    exchange(stream, 90)
    assert stream.lookup(1, 104) is None
    exchange(stream, 100, feedback=[Feedback(0, 1, sinr_db=12.0, slot=96)])
    assert [stream.lookup(ue, 104) is None for ue in (1, 2, 3)] == [False, True, True]
    assert stream.lookup(1, 120 + MAP_LIFE_SLOTS) is None
    for slot in range(200, 3000, 100):
        exchange(stream, slot)
        assert stream.lookup(1, slot + 4)
    stream.send(3000, released_ue_ids=[1])
    assert stream.lookup(1, 3004) is None


@pytest.mark.parametrize("seed", range(8))
def test_on_the_whole_band_a_lookup_is_the_grant(stream, seed):
    rng = np.random.default_rng(seed)
    layers = int(rng.integers(1, 5))
    ue = Ue(
        1,
        num_layers=layers,
        mcs_table=str(rng.choice(list(STANDARD_TABLES))),
        target_bler=rng.choice([0.1, 0.01]),
        power_headroom=PowerHeadroom(rng.uniform(0, 12), 8),
    )
    stream.follow([ue], BAND)
    exchange(stream, 100, reports=[report(seed, layers, rng.uniform(4, 22))])
    (decision,) = exchange(stream, 108, [Group(BAND, [ue])]).results
    (grant,), mcs = decision.grants, stream.lookup(1, 108, 51)
    efficiencies = (one.modulation_order * one.code_rate for one in (mcs, grant))
    assert next(efficiencies) == pytest.approx(next(efficiencies), rel=0.002)
    assert (mcs.detector, mcs.num_layers) == (decision.detector, layers)
    assert mcs.predicted_bler == pytest.approx(grant.predicted_bler, abs=0.3 * ue.target_bler)


def test_a_non_linear_detector_gets_its_higher_mcs():
    found, h = {}, rayleigh(1, 1, 4, 4, 18).repeat(51, axis=0)
    for detector in ("lmmse", "kbest32"):
        with local_stream(new_handlers(Settings(detectors=(detector,)))) as stream:
            stream.follow([Ue(1, num_layers=4)], BAND)
            exchange(stream, 100, reports=[SrsReport.of(h, 96, ue_id=1)])
            found[detector] = stream.lookup(1, 108)
    assert found["kbest32"].detector == "kbest32"
    assert found["kbest32"].mcs_index > found["lmmse"].mcs_index


@pytest.mark.parametrize("snr_db", [-8, 5, 25])
def test_the_best_rank_and_tpmi_are_those_of_a_grant(stream, snr_db):
    ue = Ue(1, srs=SrsSource(codebook=Codebook(coherence="full")))
    stream.follow([ue], BAND)
    exchange(stream, 100, reports=[report(1, 4, snr_db)])
    (grant,) = exchange(stream, 108, [Group(BAND, [ue])]).results[0].grants
    mcs = stream.lookup(1, 108, 51)
    assert (mcs.num_layers, mcs.tpmi) == (grant.num_layers, grant.tpmi)
    assert [stream.lookup(1, 108, num_layers=n).num_layers for n in (1, 4)] == [1, 4]


def test_with_no_srs_the_rank_is_the_latest_one(stream):
    measured(stream, Ue(1, srs=SrsSource(codebook=Codebook(max_rank=2))))
    one, two, three = (stream.lookup(1, 108, num_layers=n) for n in (1, 2, 3))
    assert (stream.lookup(1, 108), one.tpmi, three) == (one, None, None)
    assert two.mcs_index < one.mcs_index
    exchange(stream, 120, feedback=[Feedback(0, 1, sinr_db=9.0, slot=114, num_layers=2)])
    assert stream.lookup(1, 128).num_layers == 2


def test_a_narrow_grant_allows_for_any_prbs(stream):
    h = np.full((51, 2, 1), 4.0)
    h[30:40] = 1.0
    stream.follow([Ue(1)], BAND)
    exchange(stream, 100, reports=[SrsReport.of(h, 96, ue_id=1, estimate_noise=0.0)])
    (on_good_prbs,) = exchange(stream, 108, [Group(Allocation(3), [Ue(1)])]).results[0].grants
    assert stream.lookup(1, 108, 3).mcs_index < on_good_prbs.mcs_index - 3


@pytest.mark.parametrize("seed", range(4))
def test_any_width_uci_and_buffer_get_what_a_grant_would(stream, seed):
    rng, headroom = np.random.default_rng(seed), PowerHeadroom(0, 6 + 5 * seed)
    table, errors = STANDARD_TABLES["qam64"], []
    for ue_id in range(40):
        measured(stream, Ue(ue_id, power_headroom=headroom), sinr_db=rng.uniform(8, 20))
        width = int(rng.integers(2, 52))
        reserved_res = int(rng.choice([0, rng.uniform(0, 0.4)]) * width * BAND.data_res_per_prb)
        mcs = stream.lookup(ue_id, 108, width, reserved_res=reserved_res)
        ue = Ue(ue_id, power_headroom=headroom, reserved_res=reserved_res)
        (grant,) = exchange(stream, None, [Group(Allocation(width), [ue])]).results[0].grants
        errors.append(
            np.log(mcs.modulation_order * mcs.code_rate / grant.modulation_order / grant.code_rate)
        )

        size = int(rng.integers(1, 400))
        mcs = stream.lookup(ue_id, 108, 51, buffer_bytes=size)
        assert transport_block_size(Allocation(mcs.num_prbs), table[mcs.mcs_index], 1) >= 8 * size
        fewer = Allocation(max(int(0.8 * mcs.num_prbs) - 1, 1))
        if mcs.num_prbs > 1 and size > 30:
            at_fewer = table[stream.lookup(ue_id, 108, fewer.num_prbs).mcs_index]
            assert transport_block_size(fewer, at_fewer, 1) < 8 * size
    assert abs(np.mean(errors)) < 0.04
    assert max(map(abs, errors)) < 0.3  # one step at the lowest MCS


def test_limits_and_transform_precoding_hold(stream):
    measured(stream, Ue(1, transform_precoding=True, min_mcs=3, max_mcs=9), 25.0, Allocation(50))
    sized = [stream.lookup(1, 108, buffer_bytes=size) for size in range(10, 1500, 37)]
    assert {mcs.mcs_index for mcs in sized} == {9}
    assert all(allows_transform_precoding(mcs.num_prbs) for mcs in sized)
    assert stream.lookup(1, 108, 51) is None


def test_a_new_sinr_counts_at_send_and_a_missed_grant_does_not(stream):
    slots = 100 + 5 * np.arange(200)
    run(stream, slots, 12 + 2 * np.sin(slots / 90), late=0)
    slot = int(slots[-1])
    before = stream.lookup(1, slot + 12, 24).mcs_index
    stream.send(slot + 6, feedback=[Feedback(0, 1, "nack", sinr_db=-15.0, slot=slot)])
    assert stream.lookup(1, slot + 12, 24).mcs_index == before
    stream.send(slot + 8, feedback=[Feedback(0, 1, "nack", sinr_db=5.0, slot=slot + 2)])
    assert stream.lookup(1, slot + 12, 24).mcs_index <= before - 4


@pytest.mark.parametrize("late", [2, 40])
def test_lookups_keep_the_target_in_fading(stream, late):
    slots = uplink_slots(900)
    power = (abs(fading(1, slots[-1] + 1, (4,), 0.003)[slots]) ** 2).sum(1, dtype=float)
    share, bler, predicted = run(stream, slots, 5 + 10 * np.log10(power), late=late, widths=(6, 40))
    assert share > 0.82
    assert bler <= 0.1
    assert predicted - 0.05 < bler < predicted + 0.02


@pytest.mark.parametrize("with_sinr", [True, False])
def test_a_bad_slot_gets_an_mcs_of_its_own(stream, with_sinr):
    slots = uplink_slots(1200)
    share, bler, _ = run(stream, slots, np.where(slots % 10 == 9, 8.0, 14.0), with_sinr=with_sinr)
    assert share > 0.9
    assert bler <= 0.1


def test_probes_find_a_better_link_from_crcs_alone(stream):
    slots = uplink_slots(1000)
    share, bler, _ = run(stream, slots, np.where(slots < 700, 9.0, 14.0), with_sinr=False)
    assert share > 0.93
    assert bler <= 0.05


def test_a_map_from_before_a_new_follow_is_dropped(stream):
    stream.follow([Ue(1)], BAND)
    stream.send(100, feedback=[Feedback(0, 1, sinr_db=25.0, slot=96)])
    stream.follow([Ue(1, max_mcs=5)], BAND)
    stream.send(101)
    stream.receive()
    assert stream.lookup(1, 108) is None
    stream.receive()
    assert stream.lookup(1, 108).mcs_index == 5


def test_one_slot_far_ahead_blocks_no_later_map(stream):
    measured(stream, Ue(1))
    exchange(stream, 10**9)
    exchange(stream, 110)
    assert stream.lookup(1, 114)


@pytest.mark.parametrize(
    ("ue", "message"),
    [
        (Ue(2, mcs_table="qam9"), r"follow\[0\].ues\[1\].mcs_table: "),
        (Ue(2, max_mcs=40), r"follow\[0\].ues\[1\].max_mcs: "),
        (Ue(2, 2, srs=SrsSource(codebook=Codebook())), r"follow\[0\].ues\[1\].num_layers: "),
    ],
)
def test_a_bad_ue_is_named_and_none_is_followed(stream, ue, message):
    stream.follow([Ue(1), ue], BAND)
    stream.send(100, feedback=[Feedback(0, 1, sinr_db=12.0, slot=96)])
    answer = stream.receive()
    with pytest.raises(InvalidInputError, match=message):
        raise answer.errors[0]
    assert (answer.applied, stream.lookup(1, 104)) == (1, None)


def test_bad_arguments_are_named_at_once(stream):
    with pytest.raises(InvalidInputError, match=r"ues\[0\].buffer_bytes: is for one grant"):
        stream.follow([Ue(1, buffer_bytes=5)], BAND)
    with pytest.raises(InvalidInputError, match=r"allocation\.num_prbs: "):
        stream.follow([Ue(1)], Allocation(0))
    with pytest.raises(InvalidInputError, match="num_prbs: "):
        stream.lookup(1, 0, 0)


def test_reports_that_do_not_suit_a_ue_are_named(stream):
    stream.follow([Ue(1, num_layers=2)], BAND)
    stream.send(100, reports=[report(0, 1, 10)])
    assert "UE 1 has no map: num_layers: is 2" in str(stream.receive().errors[0])
