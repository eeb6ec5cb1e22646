"""A small cell that makes every call which a recording keeps."""

import numpy as np

from helpers import multipath
from linkadapt import (
    Allocation,
    Client,
    Feedback,
    Group,
    Retransmission,
    SlotDemand,
    SrsReport,
    Ue,
    WeightedUe,
)
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import Stream, raw_request, serving

BAND, CELL = Allocation(8), 3


def report_of(ue_id, slot):
    return SrsReport.of(multipath(ue_id, 8, 4, 1, 3 * ue_id)[6::12], slot, ue_id=ue_id)


def feedback_for(decisions, rng):
    return [
        Feedback(one.decision_id, grant.ue_id, "ack" if rng.random() < 0.8 else "nack")
        for one in decisions
        for grant in one.grants
    ]


def make_all_calls(server, stub, slots):
    """Returns the MCS of each grant."""
    rng, given, feedback = np.random.default_rng(0), [], []
    with Client(server.address) as client, client.stream(CELL) as stream:
        client.store_srs([report_of(ue_id, 0) for ue_id in range(7)], cell_id=CELL)
        stream.follow([Ue(6)], BAND)
        for slot in range(10, 10 + 5 * slots, 5):
            demand = SlotDemand(BAND, [WeightedUe(Ue(ue), rng.random()) for ue in (2, 3, 4)])
            feedback.append(Feedback(0, 6, "ack", 0, 9, rng.normal(15, 2), slot - 4, BAND))
            reports = [report_of(slot // 5 % 7, slot - 4)]
            groups = [Group(BAND, [Ue(0), Ue(1)])]
            stream.send(slot, groups, feedback=feedback, reports=reports, plan=demand)
            answer = stream.receive()
            alone = client.select_mcs(None, BAND, [Ue(5)], cell_id=CELL, slot=slot)
            client.report_feedback(feedback_for([alone], rng), cell_id=CELL)
            resent = Ue(5, retransmission=Retransmission(alone.decision_id, 2))
            planned = client.plan_slot(BAND, [WeightedUe(resent)], cell_id=CELL, slot=slot)
            decisions = [*answer.results, *[group.decision for group in answer.plan.groups]]
            feedback = feedback_for(decisions, rng)
            given += [*decisions, alone, planned.groups[0].decision]
            if slot == 50:
                stub.SetCellState(stub.GetCellState(pb.GetCellStateRequest(cell_id=CELL)))
                client.release_ues([0], cell_id=CELL)
                client.store_srs([report_of(0, slot)], cell_id=CELL)
    with Stream(stub) as stream:
        (late,) = stream.ask(groups=[raw_request()], deadline_unix_micros=1).results
        assert late.HasField("error")
        in_time = stream.ask(groups=[raw_request()], deadline_unix_micros=2**62).results
    return [grant.mcs_index for one in (*given, in_time[0].decision) for grant in one.grants]


def record_all_calls(folder, slots):
    """Returns the recording's path."""
    with serving(record=folder, tdd_period_slots=5) as (server, stub):
        make_all_calls(server, stub, slots)
    return server.recording
