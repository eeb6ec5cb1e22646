import pytest

from helpers import multipath
from linkadapt import (
    Allocation,
    Client,
    Feedback,
    Group,
    InvalidInputError,
    LinkAdapter,
    SrsReport,
    Ue,
)
from serving import metric


def test_each_stream_has_its_own_followed_ues(server):
    before, cell_id = metric(server, "linkadapt_maps_total"), 2**43
    with Client(server.address) as client, client.stream(cell_id) as one:
        one.follow([Ue(ue_id) for ue_id in range(40)], Allocation(273))
        one.send(100, feedback=[Feedback(0, ue, sinr_db=ue / 2, slot=96) for ue in range(40)])
        one.send(101)
        with client.stream(cell_id) as other:
            other.send(101)
            assert [stream.receive().errors for stream in (one, one, other)] == [()] * 3
            assert other.lookup(0, 108) is None
        indices = [one.lookup(ue_id, 108).mcs_index for ue_id in range(40)]
    assert indices == sorted(indices)
    assert indices[-1] > indices[0] + 15
    assert metric(server, "linkadapt_maps_total") - before == 40


def test_the_client_and_the_adapter_score_groups_alike(server):
    reports = [SrsReport.of(multipath(ue, 8, 4, 1, 12)[6::12], 0, ue_id=ue) for ue in (1, 2)]
    groups = [Group(Allocation(8), list(map(Ue, ids))) for ids in ([1], [1, 3], [1, 2])]
    with Client(server.address) as client:
        scores = []
        for scorer in (client, LinkAdapter()):
            scorer.store_srs(reports, cell_id=2**42)
            alone, unknown, pair = scorer.score_groups(groups, cell_id=2**42, slot=4)
            assert isinstance(unknown.error, InvalidInputError)
            assert (unknown.decision, alone.error, pair.decision.decision_id) == (None, None, 0)
            (grant,) = alone.decision.grants
            assert alone.expected_bits == pytest.approx(grant.tbs_bits * (1 - grant.predicted_bler))
            scores.append((pair.decision.grants, pair.expected_bits))
    assert scores[0] == scores[1]
