"""The stream, feedback, scoring and the hand-over of state, through a real socket."""

import json
import time

import numpy as np
import pytest

from helpers import fading, rayleigh, run_cli
from linkadapt import Allocation, ChannelEstimate, Client, Feedback, Ue
from linkadapt.v1 import link_adaptation_pb2 as pb
from release.checkout import STORED
from serving import (
    ACK,
    NACK,
    H,
    Stream,
    feedback_for,
    metric,
    raw_request,
    refusal,
    serving,
    srs_report,
)

MOVING = 3 * fading(0, 120, (6, 4, 2), 0.03)


def state_of(stub, cell):
    return stub.GetCellState(pb.GetCellStateRequest(cell_id=cell))


def run_unary(stub, cell, slots, with_sinr=False):
    grants = []
    for slot in slots:
        decision = stub.SelectMcs(raw_request(MOVING[slot], slot, cell_id=cell, slot=slot + 4))
        feedback = feedback_for(decision, ACK if slot % 7 else NACK)
        for entry, grant in zip(feedback, decision.grants, strict=True) if with_sinr else ():
            entry.sinr_db = grant.effective_sinr_db - 2 + slot % 3
        assert (
            stub.ReportFeedback(pb.ReportFeedbackRequest(cell_id=cell, feedback=feedback)).applied
            == 2
        )
        grants += decision.grants
    return grants


def test_the_stream_grants_what_single_calls_do(stub, cell):
    grants, feedback = [], []
    with Stream(stub) as stream:
        for slot in range(40):
            group = raw_request(MOVING[slot], slot)
            reply = stream.ask(
                cell_id=cell,
                slot=slot + 4,
                feedback=feedback,
                groups=[group],
                with_candidates=slot % 2,
            )
            decision = reply.results[0].decision
            assert (reply.slot, reply.applied, reply.errors) == (slot + 4, len(feedback), [])
            assert len(decision.candidates) == 2 * (slot % 2)
            feedback, grants = (
                feedback_for(decision, ACK if slot % 7 else NACK),
                [*grants, *decision.grants],
            )
    assert grants == run_unary(stub, cell + 10**6, range(40))
    assert min(abs(grants[-1].offset_db), grants[-1].forecast_std_db) > 0


def test_each_bad_part_gets_its_own_error_and_the_stream_goes_on(stub, cell):
    stored = pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=6), ues=[pb.Ue(ue_id=9)])
    with Stream(stub) as stream:
        first = stream.ask(cell_id=cell, groups=[raw_request()]).results[0].decision
        reply = stream.ask(
            cell_id=cell,
            feedback=[pb.Feedback(), *feedback_for(first, NACK)],
            srs_reports=[pb.SrsReport(), srs_report(H[..., :1], ue_id=9)],
            groups=[raw_request(H * np.nan), raw_request(), raw_request(cell_id=5), stored],
        )
        assert reply.applied == 2
        assert [error.message for error in reply.errors] == [
            "feedback[0].outcome: is not set",
            "srs_reports[0].channel_matrix: is empty: a null report",
        ]
        assert [one.WhichOneof("result") for one in reply.results] == ["error", "decision"] * 2
        assert reply.results[0].error == pb.Error(
            code=3, message="channel.h: holds NaN or infinity"
        )
        assert reply.results[1].decision.grants[0].offset_db < 0

        reply = stream.ask(
            slot=3, cell_id=cell, released_ue_ids=[1], groups=[pb.SelectMcsRequest()] * 1025
        )
        assert (reply.slot, reply.results, reply.errors[0].message) == (
            3,
            [],
            "groups: has 1025 entries, and the limit is 1024",
        )
        assert [ue.ue_id for ue in state_of(stub, cell).ues] == [1, 2, 9]
        reply = stream.ask(cell_id=cell, released_ue_ids=[1], groups=[raw_request()])
        assert [grant.offset_db < 0 for grant in reply.results[0].decision.grants] == [False, True]


def test_at_max_ues_a_new_ue_costs_the_others_no_feedback():
    with serving(max_ues=2) as (_, stub), Stream(stub) as stream:
        known, new = raw_request(), raw_request(H[..., :1])
        new.ues[0].ue_id = 9
        first = stream.ask(groups=[known]).results[0].decision
        results = stream.ask(feedback=feedback_for(first, ACK), groups=[new, known]).results
        reply = stream.ask(
            feedback=[e for one in results for e in feedback_for(one.decision, NACK)]
        )
    assert (reply.applied, [error.code for error in reply.errors]) == (2, [8])


def test_groups_past_the_messages_deadline_are_not_computed(server, stub):
    now, before = time.time_ns() // 1000, metric(server, "linkadapt_decisions_total")
    with Stream(stub) as stream:
        codes = [
            stream.ask(groups=[raw_request()], deadline_unix_micros=deadline).results[0].error.code
            for deadline in (now - 1, now + 10**9)
        ]
    assert (codes, metric(server, "linkadapt_decisions_total") - before) == ([4, 0], 1)


@pytest.mark.parametrize(("outcome", "cause"), [(0, "is not set"), (9, "9 is not a known value")])
def test_an_unset_outcome_refuses_the_call_and_changes_nothing(stub, cell, outcome, cause):
    feedback = feedback_for(stub.SelectMcs(raw_request(cell_id=cell)), NACK)
    feedback[1].outcome = outcome
    request = pb.ReportFeedbackRequest(cell_id=cell, feedback=feedback)
    assert refusal(stub.ReportFeedback, request) == (
        "INVALID_ARGUMENT",
        f"feedback[1].outcome: {cause}",
    )
    assert not state_of(stub, cell).ues


def test_the_python_client_closes_the_loop_and_the_metrics_see_it(server, cell):
    names = ("linkadapt_feedback_total", "linkadapt_promised_nacks_total", "linkadapt_ues")
    before = [metric(server, name) for name in names]
    given = ChannelEstimate(H, 1.0), Allocation(6), [Ue(1), Ue(2, target_bler=0.01)]
    with Client(server.address) as client:
        first = client.select_mcs(*given, cell_id=cell).decision_id
        entries = [Feedback(first, 1, "nack"), Feedback(first, 2, "dtx"), Feedback(first, 2, "ack")]
        assert client.report_feedback(entries, cell_id=cell) == 2
        grants = client.select_mcs(*given, cell_id=cell).grants
        assert grants[0].offset_db < -0.5 < 0 < grants[1].offset_db
        assert [
            metric(server, name) - old for name, old in zip(names, before, strict=True)
        ] == pytest.approx([2, 0.11, 2])
        assert client.release_ues([1, 2, 3], cell_id=cell) == 2


def test_scores_are_the_grants_to_come_and_change_nothing(stub, cell):
    run_unary(stub, cell, range(30))
    request, before = raw_request(MOVING[30], 30, cell_id=cell, slot=34), state_of(stub, cell)
    strangers = raw_request(rayleigh(1, 6, 4, 3), 30, cell_id=cell, slot=34)
    good, bad, _ = stub.ScoreGroups(
        pb.ScoreGroupsRequest(groups=[request, pb.SelectMcsRequest(), strangers])
    ).scores
    assert state_of(stub, cell) == before
    assert (good.decision.decision_id, bad.error.code) == (0, 3)
    assert good.decision.candidates == stub.SelectMcs(request).candidates
    assert good.expected_bits == pytest.approx(
        sum(g.tbs_bits * (1 - g.predicted_bler) for g in good.decision.grants)
    )


@pytest.mark.parametrize("with_sinr", [False, True])
def test_a_replica_that_is_handed_the_state_carries_on_alike(stub, cell, with_sinr):
    for first in range(0, 60, 20):  # each time with new UEs, so that the cell learns
        stub.ReleaseUes(pb.ReleaseUesRequest(cell_id=cell, ue_ids=[1, 2]))
        run_unary(stub, cell, range(first, first + 20), with_sinr)
    with serving() as (_, other):
        other.SetCellState(state_of(stub, cell))
        assert state_of(other, cell) == state_of(stub, cell)
        for slots in (range(60, 90), range(90, 95)):
            numbers = [
                [(grant.mcs_index, grant.predicted_bler, grant.margin) for grant in grants]
                for grants in (run_unary(one, cell, slots, with_sinr) for one in (other, stub))
            ]
            assert np.array(numbers[0]) == pytest.approx(np.array(numbers[1]), abs=1e-4)
            for one in (other, stub):
                one.ReleaseUes(pb.ReleaseUesRequest(cell_id=cell, ue_ids=[1, 2]))


def test_an_offset_that_a_caller_edits_in_a_state_takes_effect(stub, cell):
    run_unary(stub, cell, range(20))
    state = state_of(stub, cell)
    state.ues[0].default_offset_db = -8
    state.ues[0].offsets_db.update({"lmmse": -7, "kbest32": -9})
    stub.SetCellState(state)
    candidates = stub.SelectMcs(raw_request(cell_id=cell)).candidates
    assert [one.grants[0].offset_db for one in candidates] == pytest.approx([-7, -9], abs=1e-5)


def test_a_stored_state_of_format_1_still_steers_as_it_did(stub):
    """The file is the state after `run_unary` on the first 60 slots."""
    stored = pb.CellState.FromString((STORED / "format1_cell_state.binpb").read_bytes())
    stub.SetCellState(stored)
    for old, new in zip(stored.ues, state_of(stub, stored.cell_id).ues, strict=True):
        assert (new.ue_id, new.nacks) == (old.ue_id, old.nacks)
        assert new.default_offset_db == pytest.approx(old.default_offset_db)
        assert dict(new.offsets_db) == pytest.approx(dict(old.offsets_db))
    decision = stub.SelectMcs(raw_request(MOVING[60], 60, cell_id=stored.cell_id, slot=64))
    offsets_db = {one.detector: one.grants[0].offset_db for one in decision.candidates}
    assert offsets_db == pytest.approx({"lmmse": -3.126, "kbest32": -2.563}, abs=0.01)
    grant = decision.grants[0]
    # Another forecaster reads the same levels: its forecast lies within the release's deviation.
    assert grant.forecast_db == pytest.approx(-0.162, abs=0.478)
    assert 0 < grant.forecast_std_db < 2 * 0.478


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: setattr(s, "format_version", 4), "format_version: is 4"),
        (lambda s: setattr(s.ues[1], "ue_id", 1), "ues[1].ue_id: 1 is repeated"),
        (lambda s: setattr(s.ues[1], "default_offset_db", np.nan), "ues[1].default_offset_db: "),
        (lambda s: setattr(s.ues[1], "nacks", 1001), "ues[1].nacks: "),
        (lambda s: s.ues[1].offsets_db.update({"ep": 1e5}), "ues[1].offsets_db.ep: "),
        (lambda s: s.ues[1].offsets_db.update({"a\nb": 0}), "ues[1].offsets_db: 'a\\nb'"),
        (lambda s: setattr(s.ues[1], "history", b"1"), "ues[1].history: has 1 bytes"),
        (
            lambda s: setattr(s.ues[1], "history", s.ues[1].history[:-800] + b"\xff" * 800),
            "ues[1].history: is damaged",
        ),
        (lambda s: setattr(s.ues[1], "outer_loop", b"1"), "ues[1].outer_loop: has 1 bytes"),
        (
            lambda s: setattr(s.ues[1], "outer_loop", bytes(len(s.ues[1].outer_loop))),
            "ues[1].outer_loop: is damaged",
        ),
        (lambda s: setattr(s.ues[1], "context", b"1"), "ues[1].context: has 1 bytes"),
        (lambda s: setattr(s, "context", b"\xff" * len(s.context)), "context: is damaged"),
        (lambda s: s.detector_contexts.update({"ep": b"1"}), "detector_contexts.ep: has 1"),
        (lambda s: s.ues[1].rank_offsets.update({"ep": b"1"}), "ues[1].rank_offsets.ep: has 1"),
        (lambda s: setattr(s.receivers[0], "rank_class", 4), "receivers[0].rank_class: "),
        (lambda s: setattr(s.receivers[0], "detector", ""), "receivers[0].detector: "),
        (lambda s: s.receivers.append(s.receivers[0]), "receivers[1].rank_class: 1 is repeated"),
        (lambda s: setattr(s.receivers[0], "likelihoods", b""), "receivers[0].likelihoods: has 0"),
    ],
)
def test_a_damaged_state_is_named_and_none_of_it_is_taken(stub, cell, damage, message):
    run_unary(stub, cell, range(1))
    damage(state := state_of(stub, cell))
    state.cell_id += 10**6
    code, details = refusal(stub.SetCellState, state)
    assert (code, details[: len(message)]) == ("INVALID_ARGUMENT", message)
    assert not state_of(stub, state.cell_id).ues


def test_bench_paces_a_loaded_cell_and_leaves_no_state(server, capsys):
    decisions, ues = (metric(server, f"linkadapt_{name}") for name in ("decisions_total", "ues"))
    options = "bench", "--server", server.address, "--mode", "cell", "--rate", 100
    assert run_cli(*options, "--decisions", 200, "--json") == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["slots"] == 50
    assert summary["slots_per_second"] < 103  # never faster than the clock
    assert metric(server, "linkadapt_decisions_total") - decisions >= 4 * 16
    assert metric(server, "linkadapt_ues") == ues
    assert run_cli(*options, "--detectors", "zf") == 1
    assert "INVALID_ARGUMENT: detectors: 'zf' is unknown" in capsys.readouterr().err
    assert run_cli(*options, "--prbs", 4) == 2


@pytest.mark.parametrize("mode", ["stream", "unary"])
def test_bench_loads_the_server_and_leaves_no_state(server, capsys, mode):
    decisions, ues = (metric(server, f"linkadapt_{name}") for name in ("decisions_total", "ues"))
    assert (
        run_cli(
            "bench", "--server", server.address, "--mode", mode, "--decisions", 20, "--callers", 2
        )
        == 0
    )
    assert capsys.readouterr().out.splitlines()[-1].split()[0] == "40"
    assert metric(server, "linkadapt_decisions_total") - decisions >= 40
    assert metric(server, "linkadapt_ues") == ues
    assert run_cli("bench", "--server", server.address, "--mode", mode, "--detectors", "zf") == 1
    assert "INVALID_ARGUMENT: detectors: 'zf' is unknown" in capsys.readouterr().err
