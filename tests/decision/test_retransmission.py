import re

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Client,
    Feedback,
    InvalidInputError,
    LinkAdapter,
    Retransmission,
    Transmission,
    Ue,
)
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import transport_block_size
from linkadapt.offline.link.receivers import IdealReceiver
from resending import decoded_bler, predicted_bler, ten_percent_point_db
from scripted import flat

ALLOCATION, HALVED = Allocation(8), Allocation(4)


@pytest.fixture(scope="module")
def shipped():
    return LinkAdapter()


def ask(adapter, snr_db, allocation=ALLOCATION, min_prbs=None, **ue):
    return adapter.select_mcs(
        ChannelEstimate(flat(snr_db), 1.0), allocation, [Ue(1, **ue)], min_prbs=min_prbs
    )


def after(mcs_index, *sinrs_db, rv=2):
    rounds = zip(sinrs_db, (0, 2, 3), strict=False)
    return Retransmission(
        rv=rv, earlier=[Transmission(mcs_index, *one, ALLOCATION) for one in rounds]
    )


@pytest.mark.parametrize(
    ("mcs_index", "later", "rvs"),
    [
        (3, ALLOCATION, (2,)),
        (9, HALVED, (3,)),
        (14, ALLOCATION, (0,)),
        (19, HALVED, (2, 3)),
        (26, ALLOCATION, (3,)),
    ],
)
def test_the_10_percent_point_is_predicted_within_0_4_db(shipped, mcs_index, later, rvs):
    rounds, rng = [(ALLOCATION, 0), *((later, rv) for rv in rvs)], np.random.default_rng(0)

    def predicted(snr_db):
        return predicted_bler(
            shipped, lambda _: ChannelEstimate(flat(snr_db), 1.0), mcs_index, rounds
        )

    point_db = next(snr_db for snr_db in np.arange(-10.0, 30) if predicted(snr_db) < 0.1)
    point_db = ten_percent_point_db(predicted, point_db - 1, point_db, 6)
    low, high = (
        decoded_bler(lambda _, own=own: IdealReceiver(flat(own)), mcs_index, rounds, 128, rng)
        for own in (point_db - 0.4, point_db + 0.4)
    )
    assert low > 0.1 > high


def test_parity_bits_alone_start_no_decoding(shipped):
    blers = [
        ask(shipped, 30, fixed_mcs=31, retransmission=after(26, -40, rv=rv))
        .grants[0]
        .predicted_bler
        for rv in (0, 2)
    ]
    assert blers == pytest.approx([0, 1], abs=1e-3)


def test_a_retransmission_keeps_its_tbs_and_has_a_reserved_index(shipped):
    first = ask(shipped, 15)
    resent = Retransmission(first.decision_id, rv=2)
    for fixed_mcs, indices in ((None, (29, 30, 31)), (30, (30,)), (3, (29,))):
        (grant,) = ask(shipped, 13, HALVED, retransmission=resent, fixed_mcs=fixed_mcs).grants
        assert grant.tbs_bits == first.grants[0].tbs_bits
        assert grant.mcs_index in indices
        assert grant.modulation_order == 2 * (grant.mcs_index - 28)
        assert grant.target_met
    assert not ask(shipped, -10, Allocation(1), retransmission=resent).grants[0].target_met


def test_each_round_adds_to_those_before_and_any_grant_can_be_resent(shipped):
    decision, blers = ask(shipped, 2, fixed_mcs=20, bmdr_offset=0.0), []
    for rv in (2, 3, 1):
        decision = ask(shipped, 2, retransmission=Retransmission(decision.decision_id, rv))
        blers.append(decision.grants[0].predicted_bler)
    assert blers[0] > 0.9 > 0.05 > blers[2]
    assert shipped.report_feedback([Feedback(decision.decision_id, 1, "nack")]) == 0


def test_feedback_says_what_was_really_sent():
    loop = LinkAdapter()
    first = ask(loop, 15)
    loop.report_feedback(
        [Feedback(first.decision_id, 1, "nack", used_mcs=9, used_allocation=Allocation(3))]
    )
    (grant,) = ask(loop, 15, retransmission=Retransmission(first.decision_id, 2)).grants
    assert grant.tbs_bits == transport_block_size(Allocation(3), STANDARD_TABLES["qam64"][9], 1)


def test_the_fewest_prbs_meet_the_target_and_a_narrow_miss_needs_fewer(shipped):
    sizes = []
    for earlier_db in (12.0, 8.0, 2.0):
        resent = after(22, earlier_db)
        decision = ask(shipped, 6, Allocation(40), min_prbs=1, retransmission=resent)
        met = (
            n
            for n in range(1, 41)
            if ask(shipped, 6, Allocation(n), retransmission=resent).grants[0].target_met
        )
        assert decision.num_prbs == next(met)
        sizes.append(decision.num_prbs)
    assert sizes[0] < sizes[1] < sizes[2]


def test_the_bler_is_conditional_on_the_earlier_failure(shipped):
    """The first round was safe, and the second brings nothing."""
    (link,) = shipped.predict_link(
        ChannelEstimate(flat(-40), 1.0), HALVED, [Ue(1, retransmission=after(10, 9.0))]
    )
    assert link.bler > 0.5


def test_many_links_at_once_get_what_each_does_alone(shipped, server):
    h = np.stack([rayleigh(seed, 8, 4, 2, 0) for seed in range(6)])
    mcs = np.random.default_rng(0).integers(16, 24, (6, 2))
    first = shipped.predict_links(h, ALLOCATION, mcs)
    earlier = Transmission(mcs, first.effective_sinr_db, allocation=ALLOCATION)
    second = shipped.predict_links(h[:, :4], HALVED, mcs, rv=2, earlier=[earlier])
    assert (second.tbs_bits == first.tbs_bits).all()
    assert second.bler.min() < 0.1 < 0.9 < second.bler.max()
    with Client(server.address) as client:
        for group, own in enumerate(mcs.tolist()):
            sinrs_db = first.effective_sinr_db[group].tolist()
            ues = [
                Ue(ue, fixed_mcs=own[ue], retransmission=after(own[ue], sinrs_db[ue]))
                for ue in (0, 1)
            ]
            links = client.predict_link(ChannelEstimate(h[group, :4], 1.0), HALVED, ues)
            assert [link.bler for link in links] == pytest.approx(second.bler[group], abs=1e-4)


@pytest.mark.parametrize(
    ("ue", "message"),
    [
        (
            {"retransmission": Retransmission(5, 2)},
            "retransmission.decision_id: 5 is no recent decision",
        ),
        ({"retransmission": Retransmission(2**64 - 1)}, "retransmission.decision_id: 1844"),
        ({"retransmission": Retransmission()}, "retransmission: needs either"),
        ({"retransmission": Retransmission(5, 4)}, "retransmission.rv: must"),
        ({"retransmission": after(29, 3.0)}, "retransmission.earlier[0].mcs_index: 29 is reserved"),
        ({"retransmission": after(9, np.nan)}, "retransmission.earlier[0].effective_sinr_db: must"),
        (
            {"retransmission": Retransmission(earlier=[Transmission(9, 3.0)] * 8)},
            "retransmission.earlier: has 8",
        ),
        ({"retransmission": after(9, 3.0), "buffer_bytes": 5}, "buffer_bytes: cannot be set"),
        ({"retransmission": after(9, 3.0), "fixed_mcs": 32}, "fixed_mcs: must"),
    ],
)
def test_what_cannot_be_served_is_named(shipped, server, ue, message):
    with Client(server.address) as client:
        for one in (shipped, client):
            with pytest.raises(InvalidInputError, match=re.escape(f"ues[0].{message}")):
                ask(one, 5, **ue)
