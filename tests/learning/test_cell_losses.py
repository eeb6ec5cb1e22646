import itertools

import numpy as np
import pytest

from helpers import multipath
from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, Receiver, Ue
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import NACK, feedback_for, metric, new_handlers, raw_request, serving

ALLOCATION, UE_IDS = Allocation(24), itertools.count()


@pytest.fixture
def loop():
    return LinkAdapter()


def ask(loop, ue_id, snr_db=12.0, layers=1, detector="lmmse", cell_id=0):
    channel = ChannelEstimate(10 ** (snr_db / 20) * np.eye(layers)[None], 1.0)
    return loop.select_mcs(
        channel, ALLOCATION, [Ue(ue_id, layers)], detectors=[detector], cell_id=cell_id
    )


def visit(loop, blocks, offset_db, snr_db=12.0, layers=1, detector="lmmse"):
    """A new UE, behind a receiver that is `offset_db` better than its model."""
    ue_id, h = next(UE_IDS), 10 ** ((snr_db + offset_db) / 20) * np.eye(layers)[None, None]
    for _ in range(blocks):
        decision = ask(loop, ue_id, snr_db, layers, detector)
        mcs = [[decision.grants[0].mcs_index]]
        ack = loop.predict_links(h, ALLOCATION, mcs, layers_per_ue=[layers]).bler.item() < 0.5
        loop.report_feedback([Feedback(decision.decision_id, ue_id, "ack" if ack else "nack")])
    loop.release_ues([ue_id])


def first_grant(loop, **options):
    return ask(loop, next(UE_IDS), **options).grants[0]


def test_a_new_ue_starts_from_what_its_cell_has_learnt_and_no_other_cell_does(loop):
    for snr_db in (8.2, 10.5, 12.9, 15.1, 17.4):
        visit(loop, 60, -3, snr_db)
    assert first_grant(loop).offset_db == pytest.approx(-3, abs=0.5)
    assert first_grant(loop).mcs_index == pytest.approx(
        first_grant(loop, snr_db=9, cell_id=1).mcs_index - 0.5, abs=0.5
    )
    assert first_grant(loop, detector="kbest32", layers=2).offset_db < -2
    assert first_grant(loop, cell_id=1).offset_db == 0


@pytest.mark.parametrize("other", [{"layers": 4}, {"detector": "kbest32"}])
def test_ranks_and_detectors_are_kept_apart(loop, other):
    for snr_db in np.linspace(9, 17, 6):
        visit(loop, 50, -0.5, snr_db)
        visit(loop, 50, -5, snr_db, **other)
    assert first_grant(loop).offset_db == pytest.approx(-0.5, abs=0.7)
    assert first_grant(loop, **other).offset_db == pytest.approx(-5, abs=0.7)


@pytest.mark.parametrize("healthy", [0, 2, 10])
@pytest.mark.parametrize("broken_db", [-9, -60])
def test_one_broken_ue_does_not_drag_the_cell(loop, healthy, broken_db):
    untaught = first_grant(loop).mcs_index
    visit(loop, 500, broken_db)
    for snr_db in np.linspace(9, 15, healthy):
        visit(loop, 120, 0, snr_db)
    assert first_grant(loop).mcs_index == pytest.approx(untaught, abs=1)


def test_a_floor_that_the_settings_lack_is_learnt_by_selectivity(loop):
    """The true receiver is what the model makes of settings with a floor."""
    true, rng = LinkAdapter(receiver=Receiver(smoothing_floor=0.03)), np.random.default_rng(0)

    def channel(seed, snr_db, delay_spread):
        h = multipath(seed, 24, 4, 1, snr_db, delay_spread)[6::12]
        return ChannelEstimate(h, 1.0, source="srs", estimate_noise=0.0)

    for ue in range(250):
        own = channel(ue, rng.uniform(0, 14), rng.choice([20e-9, 150e-9, 400e-9]))
        decision = loop.select_mcs(own, ALLOCATION, [Ue(ue)], detectors="lmmse")
        (link,) = true.predict_link(
            own, ALLOCATION, [Ue(0, fixed_mcs=decision.grants[0].mcs_index)]
        )
        outcome = "ack" if rng.random() >= link.bler else "nack"
        loop.report_feedback([Feedback(decision.decision_id, ue, outcome)])
    flat_db, selective_db = (
        loop.select_mcs(channel(999, 12, spread), ALLOCATION, [Ue(999)]).grants[0].offset_db
        for spread in (10e-9, 400e-9)
    )
    assert selective_db + 2 < flat_db == pytest.approx(0, abs=0.8)


def test_it_shows_in_the_metrics_moves_with_the_state_and_can_be_cleared():
    def first_offset_db(stub):
        return stub.SelectMcs(raw_request()).grants[0].offset_db

    with serving(detectors=["lmmse"]) as (server, stub):
        for _ in range(3):
            feedback = feedback_for(stub.SelectMcs(raw_request()), NACK)
            stub.ReportFeedback(pb.ReportFeedbackRequest(feedback=feedback))
            stub.ReleaseUes(pb.ReleaseUesRequest(ue_ids=[1, 2]))
        learnt_db, state = first_offset_db(stub), stub.GetCellState(pb.GetCellStateRequest())
        labels = {"detector": "lmmse", "layers": "2", "against": "estimate"}
        assert metric(server, "linkadapt_cell_offset_db", **labels) == pytest.approx(learnt_db)
        assert metric(server, "linkadapt_cell_learnt_ues", **labels) == 6
        for imported, offset_db in (
            (pb.CellState(format_version=1), learnt_db),
            (pb.CellState(format_version=2), 0),
            (state, learnt_db),
        ):
            stub.SetCellState(imported)
            assert first_offset_db(stub) == offset_db
    assert learnt_db < -2


def test_only_so_many_cells_are_remembered():
    handlers = new_handlers(Settings(max_cells=3))
    for cell_id in (1, 2, 3, 1, 4):
        feedback = feedback_for(handlers.SelectMcs(raw_request(cell_id=cell_id), bool), NACK)
        handlers.ReportFeedback(pb.ReportFeedbackRequest(cell_id=cell_id, feedback=feedback), bool)
        handlers.ReleaseUes(pb.ReleaseUesRequest(cell_id=cell_id, ue_ids=[1, 2]), bool)
    states = [handlers.GetCellState(pb.GetCellStateRequest(cell_id=n), bool) for n in (1, 2, 3, 4)]
    assert [sum(one.num_ues for one in state.receivers) for state in states] == [4, 0, 2, 2]
