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
    SrsReport,
    SrsSource,
    Ue,
)
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import allows_transform_precoding, transport_block_size
from scripted import flat, on_awgn

PRBS = 40


@pytest.fixture(scope="module")
def shipped():
    return LinkAdapter()


def sounded(seed, snr_db):
    return SrsSource(SrsReport.of(multipath(seed, 48, 4, 1, snr_db)[6::12], 0))


def ask(adapter, ues, num_prbs=PRBS, min_prbs=None):
    return adapter.select_mcs(None, Allocation(num_prbs, start_prb=5), ues, min_prbs=min_prbs)


def bits(decision):
    return sum(g.tbs_bits * (1 - g.predicted_bler) * g.target_met for g in decision.grants)


@pytest.mark.parametrize(("headroom", "loss_db"), [((0, 10), 6.02), ((-3, 40), 3), ((9, 10), 0)])
def test_a_limited_power_is_spread_over_a_fixed_allocation(shipped, headroom, loss_db):
    limited, source = PowerHeadroom(*headroom), sounded(0, 8)
    by_offset = Ue(1, srs=SrsSource(source.report, -loss_db))
    assert ask(shipped, [Ue(1, srs=source, power_headroom=limited)]).grants[
        0
    ].bmdr == pytest.approx(ask(shipped, [by_offset]).grants[0].bmdr, abs=1e-3)
    given = (
        ChannelEstimate(flat(10), 1.0),
        Allocation(PRBS),
        [Ue(1, fixed_mcs=9, power_headroom=limited)],
    )
    for result in (shipped.select_mcs(*given).grants[0], shipped.predict_link(*given)[0]):
        assert result.effective_sinr_db == pytest.approx(10 - loss_db, abs=0.1)


def test_the_size_carries_nearly_what_the_best_one_does(shipped):
    totals, sizes = np.zeros(2), []
    for seed, snr_db in enumerate(range(-4, 8)):
        ues = [Ue(1, srs=sounded(seed, snr_db), power_headroom=PowerHeadroom(0, 3))]
        each, ours = (
            [ask(shipped, ues, prbs) for prbs in range(2, PRBS + 1)],
            ask(shipped, ues, min_prbs=2),
        )
        assert ours.grants == each[ours.num_prbs - 2].grants
        totals += bits(ours), max(map(bits, each))
        sizes.append(ours.num_prbs)
    assert totals[0] >= 0.98 * totals[1]
    assert sizes[0] < PRBS / 2 < sizes[-1]


@pytest.mark.parametrize("buffers", [(0,), (7,), (300,), (1500,), (900, 60)])
def test_buffers_get_the_fewest_prbs_and_then_the_most_robust_mcs(shipped, buffers):
    full = [Ue(ue, srs=sounded(ue, 6)) for ue in range(len(buffers))]
    ues = [
        Ue(ue.ue_id, srs=ue.srs, buffer_bytes=size) for ue, size in zip(full, buffers, strict=True)
    ]

    def carries(decision):
        return all(
            g.target_met and g.tbs_bits >= 8 * size
            for g, size in zip(decision.grants, buffers, strict=True)
        )

    ours = ask(shipped, ues, min_prbs=1)
    assert carries(ours)
    assert ours.num_prbs == next(
        prbs for prbs in range(1, PRBS) if carries(ask(shipped, ues, prbs))
    )
    for grant, size in zip(ours.grants, buffers, strict=True):
        lower = STANDARD_TABLES["qam64"][: grant.mcs_index]
        assert all(
            transport_block_size(Allocation(ours.num_prbs), mcs, 1) < 8 * size for mcs in lower
        )


def test_a_buffer_that_does_not_fit_gets_what_a_full_one_does(shipped):
    huge, full = (
        ask(shipped, [Ue(1, srs=sounded(0, 6), buffer_bytes=size)], min_prbs=1)
        for size in (10**6, None)
    )
    assert bits(huge) >= bits(full) > 0


def test_a_given_channel_is_cut_to_the_first_prbs(shipped):
    h = np.concatenate([flat(15).repeat(3, 0), flat(-30).repeat(7, 0)])
    decision = shipped.select_mcs(ChannelEstimate(h, 1.0), Allocation(PRBS), [Ue(1)], min_prbs=1)
    narrow = shipped.select_mcs(ChannelEstimate(h[:3], 1.0), Allocation(12), [Ue(1)])
    assert 11 <= decision.num_prbs <= 20
    assert bits(decision) >= 0.98 * bits(narrow)


def test_transform_precoding_keeps_to_its_sizes(shipped):
    for size in range(50, 1500, 150):
        ue = Ue(1, srs=sounded(0, 3), buffer_bytes=size, transform_precoding=True)
        assert allows_transform_precoding(ask(shipped, [ue], 43, min_prbs=1).num_prbs)


def test_a_measured_sinr_is_carried_over_to_another_size():
    """The UE has the power for 4 PRBs at 18 dB."""
    loop, ues = LinkAdapter(), [Ue(1, power_headroom=PowerHeadroom(0, 4))]
    loop.report_feedback([Feedback(0, 1, sinr_db=18.0)])
    for prbs, used in [(4, 4), (40, 40), (4, 16), (16, 8)] * 15:
        decision, sinr_db = (
            loop.select_mcs(None, Allocation(prbs), ues),
            18 - 10 * np.log10(used / 4),
        )
        ack = on_awgn(sinr_db, Allocation(used))[1][decision.grants[0].mcs_index] < 0.5
        told = {"sinr_db": sinr_db, "used_allocation": Allocation(used)}
        loop.report_feedback([Feedback(decision.decision_id, 1, "ack" if ack else "nack", **told)])
    (grant,) = loop.select_mcs(None, Allocation(32), ues).grants
    assert grant.effective_sinr_db + grant.forecast_db == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize(
    ("num_prbs", "min_prbs", "ue", "message"),
    [
        (8, 9, {}, "min_prbs: must be a whole number from 1 to 8"),
        (8, 0, {}, "min_prbs: must be"),
        (14, 13, {"transform_precoding": True}, "min_prbs: 13 to 14 PRBs hold no size"),
        (8, None, {"power_headroom": PowerHeadroom(3, 0)}, "ues[0].power_headroom.num_prbs: must"),
        (8, None, {"power_headroom": PowerHeadroom(np.nan, 1)}, "ues[0].power_headroom.db: must"),
        (8, None, {"buffer_bytes": -1}, "ues[0].buffer_bytes: must"),
    ],
)
def test_what_cannot_be_served_is_named(shipped, num_prbs, min_prbs, ue, message):
    with pytest.raises(InvalidInputError, match=re.escape(message)):
        ask(shipped, [Ue(1, srs=sounded(0, 5), **ue)], num_prbs, min_prbs)
