"""First rounds and resized retransmissions of UEs with `harq`."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import harq_link
from helpers import fading, multipath
from linkadapt import (
    Allocation,
    ChannelEstimate,
    Client,
    Feedback,
    Group,
    Harq,
    InvalidInputError,
    LinkAdapter,
    Retransmission,
    Transmission,
    Ue,
)
from linkadapt.arrays import dtype_of
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.combining import combining_gain_db
from linkadapt.server.settings import Settings
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import read_group
from resending import ten_percent_point_db
from scripted import flat, on_awgn
from serving import local_stream, metric, new_handlers

WHOLE = Allocation(24)
RESIZING = Harq(resizable=True)
CELL_IDS = itertools.count(2**44 + 1)


@pytest.fixture(scope="module")
def lmmse():
    return LinkAdapter(detectors=["lmmse"])


class Fading:
    """One UE whose measured SINR is `bias_db` too high, and as good as new in each slot."""

    def __init__(
        self, adapter, mean_db=10.0, std_db=2.0, bias_db=0.0, harq=RESIZING, lost=0.0, blocks=500
    ):
        self.adapter, self.cell_id, self.slot = adapter, next(CELL_IDS), 0
        self.bias_db, self.rng = bias_db, np.random.default_rng(0)
        self.hear(Feedback(0, 1, sinr_db=mean_db + bias_db, slot=0))
        self.firsts, self.acks = [], []
        for true_db in self.rng.normal(mean_db, std_db, blocks).round(1).tolist():
            decision = self.select(harq=harq)
            self.firsts += decision.grants
            self.acks.append(self.send(decision, true_db, self.rng.random() < lost))

    def hear(self, entry):
        self.adapter.report_feedback([entry], cell_id=self.cell_id)

    def select(self, min_prbs=None, prbs=WHOLE, **fields):
        self.slot += 10
        return self.adapter.select_mcs(
            None, prbs, [Ue(1, **fields)], cell_id=self.cell_id, slot=self.slot, min_prbs=min_prbs
        )

    def send(self, decision, true_db, is_lost=False):
        ack = self.rng.random() >= on_awgn(true_db)[1][decision.grants[0].mcs_index] and not is_lost
        outcome = "ack" if ack else "nack"
        self.hear(Feedback(decision.decision_id, 1, outcome, sinr_db=true_db + self.bias_db))
        return ack

    def score(self, prbs=WHOLE, min_prbs=None, **fields):
        group = Group(prbs, [Ue(1, **fields)], min_prbs=min_prbs)
        (score,) = self.adapter.score_groups([group], cell_id=self.cell_id, slot=self.slot + 10)
        return score

    def grant(self, **fields):
        return self.score(**fields).decision.grants[0]


@pytest.fixture(scope="module")
def link(lmmse):
    return Fading(lmmse, blocks=2000)


def test_the_first_round_is_as_bold_as_the_scheduler_can_mend(link):
    kinds = [
        RESIZING,
        Harq(),
        Harq(rv_sequence=[0], max_rounds=3),
        Harq(2, rv_sequence=[0], residual_bler=1e-3),
        Harq(1, residual_bler=1e-4),
    ]
    grants = [link.grant(harq=harq) for harq in kinds]
    indices = [grant.mcs_index for grant in grants]
    assert indices == sorted(indices, reverse=True)
    assert len(set(indices)) >= 4
    assert link.grant(harq=replace(RESIZING, rv_sequence=[0])).mcs_index < indices[0]
    assert link.grant(harq=replace(RESIZING, round_cost_res=20_000)).mcs_index < indices[0]
    for harq, grant in zip(kinds, grants, strict=True):
        assert grant.target_met
        assert grant.residual_bler - grant.unmendable_bler <= 2 * harq.residual_bler
    assert (grants[-1].expected_rounds, grants[-1].residual_bler) == (1, grants[-1].predicted_bler)


def test_a_target_binds_only_if_it_is_set(lmmse, link):
    assert np.mean(link.acks) < 0.8
    assert np.mean([grant.predicted_bler for grant in link.firsts]) == pytest.approx(
        1 - np.mean(link.acks), abs=0.05
    )
    assert link.grant(harq=RESIZING, target_bler=0.1).predicted_bler < 0.2
    assert link.grant(harq=RESIZING, target_bler=0.1).mcs_index == link.grant().mcs_index
    # The BLER that it chose has left it in no debt.
    assert link.grant().mcs_index >= Fading(lmmse, harq=None).grant().mcs_index


def test_an_unset_target_stays_unset_over_grpc(server, adapter):
    channel = ChannelEstimate(multipath(1, 2, 2, 1, -2)[6::12], 1.0, source="srs")
    with Client(server.address) as client:
        for ue in (Ue(1, harq=RESIZING), Ue(1, harq=RESIZING, target_bler=0.1), Ue(1)):
            here, there = (
                side.select_mcs(channel, Allocation(2), [ue], cell_id=2**44).grants
                for side in (adapter, client)
            )
            assert here == there


def test_scores_count_the_bits_after_harq(link):
    plain, resized = link.score(), link.score(harq=RESIZING)
    (grant,) = plain.decision.grants
    assert (grant.expected_rounds, grant.residual_bler) == (0, 0)
    assert plain.expected_bits == grant.tbs_bits * (1 - grant.predicted_bler)
    assert resized.expected_bits > 1.05 * plain.expected_bits
    (grant,) = link.score(harq=Harq()).decision.grants
    delivered_bits = grant.tbs_bits * (1 - grant.residual_bler)
    assert grant.expected_bits == pytest.approx(delivered_bits / grant.expected_rounds)


def test_lost_rounds_count_as_nothing_in_the_first_choice(lmmse, link):
    lossy, short = Fading(lmmse, lost=0.1), Harq(2)
    grant = lossy.grant(harq=short)
    assert grant.mcs_index < link.grant(harq=short).mcs_index
    assert grant.residual_bler > grant.unmendable_bler**2 > 0.05**2
    assert grant.expected_rounds == pytest.approx(1 + grant.predicted_bler)


@pytest.mark.parametrize("seed", range(12))
def test_the_closed_form_of_combining_is_near_the_fine_model(lmmse, seed):
    rng, configuration = np.random.default_rng(seed), Settings().configuration()
    mcs_index, allocation = int(rng.integers(29)), Allocation(int(rng.integers(4, 50)))
    rvs = [(0,), (0, 2, 3, 1), (0, 3)][seed % 3]
    ue = Ue(1, fixed_mcs=mcs_index, harq=Harq(rv_sequence=rvs))
    plan = plan_of([read_group(Group(allocation, [ue]), configuration)], configuration)
    mcs = plan.candidates.view(dtype_of(McsCandidate))[0]

    def both_fail(snr_db):
        resent = Retransmission(rv=rvs[1 % len(rvs)], earlier=[Transmission(mcs_index, snr_db)])
        ues = [Ue(1, fixed_mcs=mcs_index, retransmission=resent)]
        return lmmse.predict_link(ChannelEstimate(flat(snr_db), 1.0), allocation, ues)[0].bler / 5

    fine_db = mcs.threshold_db - ten_percent_point_db(both_fail, -15, mcs.threshold_db - 1, 10)
    assert combining_gain_db(mcs, int(plan.ues[0].rv_sequence), 2) == pytest.approx(
        fine_db, rel=0.2
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_retransmission_gets_the_size_that_costs_least(link, seed):
    rng = np.random.default_rng(seed)
    harq = Harq(int(rng.integers(2, 6)), True, round_cost_res=int(rng.integers(1000)))
    earlier = [Transmission(int(rng.integers(16, 24)), rng.uniform(6, 9), 0, WHOLE)]
    fields = {"harq": harq, "retransmission": Retransmission(rv=2, earlier=earlier)}
    failure_prbs = 24 * (1 if harq.max_rounds == 2 else 0.3) + harq.round_cost_res / 156
    blers = {size: link.grant(prbs=Allocation(size), **fields) for size in range(1, 52)}
    costs = {
        size: size + failure_prbs * (grant.predicted_bler - grant.unmendable_bler)
        for size, grant in blers.items()
        if grant.predicted_bler - grant.unmendable_bler <= 0.01 ** (1 / (harq.max_rounds - 1))
    }
    size = link.score(Allocation(51), 1, **fields).decision.num_prbs
    assert costs[size] <= min(costs.values()) + 0.1


@pytest.mark.parametrize("bias_db", [-3, 3])
def test_measured_sinrs_size_a_round_as_its_decision_id_does(lmmse, bias_db):
    link, sizes = Fading(lmmse, bias_db=bias_db), []
    for short_db in (1, 3, 6):
        first = link.select(harq=RESIZING)
        mcs_index = first.grants[0].mcs_index
        assert not link.send(first, 9.0 - short_db)
        by_rounds = Retransmission(0, 2, [Transmission(mcs_index, 9.0 - short_db + bias_db)])
        by_id, without = (
            link.score(WHOLE, 1, harq=RESIZING, retransmission=resent).decision.num_prbs
            for resent in (Retransmission(first.decision_id, 2), by_rounds)
        )
        assert abs(by_id - without) <= 1
        sizes.append(by_id)
    assert sizes[0] < sizes[1] < sizes[2]


def test_a_round_that_was_never_received_counts_as_nothing(lmmse):
    link, wide = Fading(lmmse), Allocation(100)
    first = link.select(harq=RESIZING)
    link.hear(Feedback(first.decision_id, 1, "dtx"))
    never = Transmission(first.grants[0].mcs_index, -100, 0, WHOLE)
    for resent in (Retransmission(first.decision_id, 0), Retransmission(0, 0, [never])):
        decision = link.score(wide, 1, harq=RESIZING, retransmission=resent).decision
        assert 22 <= decision.num_prbs <= 36
        assert 2 < decision.grants[0].expected_rounds < 2.3


@pytest.mark.parametrize("seed", range(4))
def test_a_lookup_gives_the_first_round_and_the_size_that_a_call_does(seed):
    rng = np.random.default_rng(seed)
    mean_db, std_db, bias_db = rng.uniform(5, 14), rng.uniform(0.5, 2.5), rng.uniform(-3, 3)
    with local_stream(new_handlers(Settings(detectors=("lmmse",)))) as stream:
        stream.follow([Ue(1, harq=RESIZING), Ue(2)], WHOLE)
        entries = [Feedback(0, ue, sinr_db=mean_db + bias_db, slot=0) for ue in (1, 2)]
        for slot in range(10, 4000, 10):
            stream.send(slot - 4, feedback=entries)
            stream.receive()
            mcs, true_db = stream.lookup(1, slot, 24), round(rng.normal(mean_db, std_db), 1)
            outcome = "nack" if rng.random() < on_awgn(true_db)[1][mcs.mcs_index] else "ack"
            entries = [Feedback(0, 1, outcome, 0, mcs.mcs_index, true_db + bias_db, slot, WHOLE)]
        for short_db in (1, 3):
            earlier = [Transmission(mcs.mcs_index, mean_db + bias_db - short_db - 1, 0, WHOLE)]
            resent = Ue(1, harq=RESIZING, retransmission=Retransmission(0, 2, earlier))
            stream.send(slot, [Group(WHOLE, [Ue(1, harq=RESIZING)])])
            stream.send(
                slot, [Group(WHOLE, [replace(resent, fixed_mcs=mcs.mcs_index)], min_prbs=1)]
            )
            (first,), (second,) = stream.receive().results, stream.receive().results
            assert abs(first.grants[0].mcs_index - mcs.mcs_index) <= 1
            looked_up = stream.lookup(1, slot, earlier=earlier)
            assert looked_up.mcs_index == second.grants[0].mcs_index
            assert looked_up.num_prbs == pytest.approx(second.num_prbs, rel=0.3, abs=1)
        assert stream.lookup(2, slot, earlier=earlier) is None
        with pytest.raises(InvalidInputError, match=r"earlier\[0\].allocation: is missing"):
            stream.lookup(1, slot, earlier=[Transmission(5, 3.0)])


@pytest.mark.parametrize(
    ("detector", "num_ues", "harq"),
    [("lmmse", 1, RESIZING), ("kbest32", 2, Harq(2, residual_bler=0.01))],
)
def test_by_decoding_the_rounds_and_the_residual_are_as_promised(adapter, detector, num_ues, harq):
    taps = fading(1, 400, (3, 2, num_ues), 0.05)
    turns = np.exp(-2j * np.pi * np.outer(np.arange(48), [0, 0.002, 0.006]))
    h = (np.einsum("ft,stau->sfau", turns, taps) * 10 ** (3 * num_ues / 20)).astype("c8")
    tally = harq_link.Tally.of(harq_link.run(adapter, h, detector, harq, np.random.default_rng(0)))
    assert tally.first_bler > 0.05
    assert tally.rounds == pytest.approx(tally.expected_rounds, abs=0.05)
    assert tally.residual_bler <= harq.residual_bler


def test_the_metrics_count_bits_resources_and_rounds_and_a_chosen_bler_is_no_fault(server):
    def counts():
        names = ("delivered_bits", "spent_resource_elements", "promised_nacks")
        totals = [metric(server, f"linkadapt_{name}_total") for name in names]
        by_round = [metric(server, "linkadapt_rounds_total", round=str(n)) for n in range(3)]
        return np.array(
            [*totals, metric(server, "linkadapt_feedback_total", outcome="nack"), *by_round]
        )

    before = counts()
    with Client(server.address) as client:
        link = Fading(client)
        bits, spent_res, promised, nacks, *rounds = counts() - before
        assert bits == np.dot([grant.tbs_bits for grant in link.firsts], link.acks)
        assert (spent_res, rounds) == (500 * WHOLE.data_res, [500, 0, 0])
        assert nacks > 100
        assert promised == pytest.approx(nacks, rel=0.25)

        before, first = counts(), link.select(harq=RESIZING)
        link.send(first, 5.0)
        second = link.select(1, harq=RESIZING, retransmission=Retransmission(first.decision_id, 2))
        for _ in range(2):  # A repeat does not count.
            link.hear(Feedback(second.decision_id, 1, "ack", 1, sinr_db=10.0))
        link.hear(Feedback(0, 1, "ack", 2, used_allocation=Allocation(3), tbs_bits=1000))
        bits, spent_res, _, _, *rounds = counts() - before
        client.release_ues([1], cell_id=link.cell_id)
    assert bits == first.grants[0].tbs_bits + 1000
    assert (spent_res, rounds) == (156 * (24 + second.num_prbs + 3), [1, 1, 1])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"harq": Harq(0)}, "harq.max_rounds: must be a whole number from 1 to 8"),
        ({"harq": Harq(residual_bler=1)}, r"harq.residual_bler: must be a number in \(0, 1\)"),
        ({"harq": Harq(rv_sequence=[2, 0])}, "harq.rv_sequence: starts with 2"),
        ({"harq": Harq(rv_sequence=[0, 4])}, "harq.rv_sequence: must be a whole number from 0 to"),
        ({"harq": Harq(rv_sequence=[0] * 9)}, "harq.rv_sequence: has 9 entries"),
        ({"harq": Harq(round_cost_res=-1)}, "harq.round_cost_res: must be a whole number"),
        ({"harq": 4}, "harq: must be a Harq"),
        (
            {"harq": Harq(1), "retransmission": Retransmission(earlier=[Transmission(5, 0.0)])},
            "retransmission: would be round 2, and harq.max_rounds is 1",
        ),
    ],
)
def test_bad_input_is_named(lmmse, fields, message):
    with pytest.raises(InvalidInputError, match=r"ues\[0\]\." + message):
        lmmse.select_mcs(ChannelEstimate(flat(10), 1.0), WHOLE, [Ue(1, **fields)])
