import itertools
import re

import numpy as np
import pytest

from helpers import multipath, rayleigh
from linkadapt import (
    Allocation,
    Client,
    Codebook,
    Dmrs,
    Feedback,
    InvalidInputError,
    LinkAdapter,
    PowerHeadroom,
    SrsReport,
    SrsSource,
    Ue,
)
from linkadapt.cell.stored import read_history
from linkadapt.nr.codebook import precoders
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import new_handlers, srs_report, tensor

ALLOCATION = Allocation(8)
FULL = Codebook(coherence="full")


@pytest.fixture(scope="module")
def shipped():
    return LinkAdapter()


def report(seed, antennas, ports, snr_db, **fields):
    return SrsReport.of(multipath(seed, 8, antennas, ports, snr_db)[6::12], 0, **fields)


def expected_bits(decision):
    return sum(grant.tbs_bits * (1 - grant.predicted_bler) for grant in decision.grants)


def with_precoders(adapter, reports, matrices):
    ues = [
        Ue(ue, matrix.shape[1], srs=SrsSource(own, precoder=matrix))
        for ue, (own, matrix) in enumerate(zip(reports, matrices, strict=True))
    ]
    return adapter.select_mcs(None, ALLOCATION, ues)


@pytest.mark.parametrize(
    ("count", "ports", "coherence"), [(1, 4, "full"), (1, 4, "none"), (2, 2, "full")]
)
def test_the_choice_is_granted_as_that_precoder_and_is_nearly_the_best(
    shipped, count, ports, coherence
):
    codebook = {
        (r, tpmi): w for r in range(1, ports + 1) for tpmi, w in precoders(ports, r, coherence)
    }
    totals, ranks = np.zeros(2), set()
    for seed, snr_db in enumerate(range(-6, 30, 5)):
        reports = [report(2 * seed + ue, 4, ports, snr_db) for ue in range(count)]
        ues = [
            Ue(ue, srs=SrsSource(own, codebook=Codebook(None, coherence)))
            for ue, own in enumerate(reports)
        ]
        ours = shipped.select_mcs(None, ALLOCATION, ues)
        each = {
            keys: expected_bits(with_precoders(shipped, reports, [codebook[key] for key in keys]))
            for keys in itertools.product(codebook, repeat=count)
        }
        chosen = tuple((grant.num_layers, grant.tpmi) for grant in ours.grants)
        assert expected_bits(ours) == pytest.approx(each[chosen], rel=1e-3)
        totals += expected_bits(ours), max(each.values())
        ranks.add(chosen[0][0])
    assert totals[0] >= 0.98 * totals[1]
    assert len(ranks) > 1


def test_a_ue_keeps_off_the_direction_of_its_partner(shipped):
    h = rayleigh(0, 1, 4, 2, 12)
    ports = np.concatenate([1.3 * h[..., :1], h[..., 1:]], axis=2).repeat(8, 0)
    own = Ue(1, srs=SrsSource(SrsReport.of(ports, 0), codebook=Codebook(max_rank=1)))
    partner = Ue(2, srs=SrsSource(SrsReport.of(h[..., :1].repeat(8, 0), 0)))
    assert shipped.select_mcs(None, ALLOCATION, [own]).grants[0].tpmi in (0, 1)
    assert [g.tpmi for g in shipped.select_mcs(None, ALLOCATION, [own, partner]).grants] == [
        1,
        None,
    ]


def allocation_with(dmrs):
    return Allocation(8, dmrs_res_per_prb=dmrs.res_per_prb, dmrs=dmrs)


@pytest.mark.parametrize(
    ("allocation", "options", "layers"),
    [
        (ALLOCATION, {}, 4),  # one symbol of type 1
        (allocation_with(Dmrs(1, 2, 2)), {}, 8),
        (allocation_with(Dmrs(2, 1, 3)), {}, 6),
        (allocation_with(Dmrs(2, 2, 3)), {}, 12),
        (allocation_with(Dmrs(2, 2, 3)), {"detectors": ["kbest32"]}, 8),
        (allocation_with(Dmrs(2, 2, 3)), {"max_layers": 5}, 5),
        (ALLOCATION, {"max_layers": 8}, 4),
        (allocation_with(Dmrs(1, 1, 1)), {}, 3),  # fewer ports than UEs, so the least that can be
    ],
)
def test_a_group_keeps_to_its_dmrs_ports_its_detector_and_max_layers(
    shipped, server, allocation, options, layers
):
    ues = [Ue(ue, srs=SrsSource(report(ue, 32, 4, 20), codebook=FULL)) for ue in range(3)]
    with Client(server.address) as client:
        for caller in (shipped, client):
            decision = caller.select_mcs(
                None, allocation, ues, **{"detectors": ["lmmse"]} | options
            )
            assert sum(grant.num_layers for grant in decision.grants) == layers


@pytest.mark.parametrize(("max_layers", "cause"), [(2, "is 2, and the UEs need at"), (0, "must")])
def test_too_few_max_layers_are_named(shipped, max_layers, cause):
    ues = [Ue(ue, srs=SrsSource(report(ue, 8, 2, 20), codebook=FULL)) for ue in range(3)]
    with pytest.raises(InvalidInputError, match=f"^max_layers: {cause}"):
        shipped.select_mcs(None, ALLOCATION, ues, max_layers=max_layers)


def test_the_variants_that_lose_change_no_state():
    """A cell that had the choice ends as one that was only ever asked for the winner."""
    searching, told = (new_handlers(Settings()) for _ in range(2))
    for slot in range(6):
        h = multipath(slot, 24, 8, 4, 12)[6::12]
        request = pb.SelectMcsRequest(allocation={"num_prbs": 24}, slot=10 * slot + 4, min_prbs=1)
        for ue in range(2):
            sent = srs_report(h[..., 2 * ue : 2 * ue + 2], slot=10 * slot)
            source = pb.SrsSource(report=sent, codebook={"coherence": pb.COHERENCE_FULL})
            request.ues.add(ue_id=ue, srs=source, buffer_bytes=300)
        decision = searching.SelectMcs(request, bool)
        assert decision.num_prbs < 24
        request.ClearField("min_prbs")
        request.allocation.num_prbs = decision.num_prbs
        for ue, grant in zip(request.ues, decision.grants, strict=True):
            ue.srs.ClearField("codebook")
            ue.srs.precoder.CopyFrom(
                tensor(dict(precoders(2, grant.num_layers, "full"))[grant.tpmi])
            )
            ue.num_layers = grant.num_layers
        told.SelectMcs(request, bool)
    ours, expected = (one.GetCellState(pb.GetCellStateRequest(), bool) for one in (searching, told))
    for pair in zip(ours.ues, expected.ues, strict=True):
        found, wanted = (read_history(ue.history)[0].estimates for ue in pair)
        assert found.count == wanted.count > 0
        assert found.levels.tolist() == wanted.levels.tolist()
        np.testing.assert_allclose(found.scaled_error, wanted.scaled_error, 1e-4)
    assert len(ours.ues) == 2


@pytest.mark.parametrize(
    ("ports", "codebook", "fields", "layers"),
    [
        (4, Codebook(2), {}, 2),
        (2, Codebook(4), {}, 2),
        (1, FULL, {}, 1),
        (4, FULL, {"transform_precoding": True}, 1),
    ],
)
def test_the_rank_keeps_to_its_limits(shipped, ports, codebook, fields, layers):
    ue = Ue(1, srs=SrsSource(report(0, 16, ports, 25), codebook=codebook), **fields)
    assert shipped.select_mcs(None, ALLOCATION, [ue]).grants[0].num_layers == layers


def test_only_the_winner_waits_for_feedback_and_the_client_gets_the_same(server):
    ues = [
        Ue(5, srs=SrsSource(codebook=FULL), power_headroom=PowerHeadroom(-3, 4), buffer_bytes=200)
    ]
    with Client(server.address) as client:
        decisions = []
        for one in (client, LinkAdapter()):
            assert one.store_srs([report(0, 4, 4, 12, ue_id=5)], cell_id=2**41) == 1
            decisions.append(one.select_mcs(None, ALLOCATION, ues, cell_id=2**41, min_prbs=1))
            near = [Feedback(decisions[-1].decision_id + step, 5, "ack") for step in range(-9, 9)]
            assert one.report_feedback(near, cell_id=2**41) == 1
    assert decisions[0].candidates == decisions[1].candidates
    assert decisions[0].num_prbs == decisions[1].num_prbs < 8


@pytest.mark.parametrize(
    ("ue", "message"),
    [
        (
            {"srs": SrsSource(report(0, 4, 8, 9), codebook=FULL)},
            "srs.codebook: is for 1, 2 or 4 ports",
        ),
        (
            {"srs": SrsSource(report(0, 4, 2, 9), codebook=Codebook(5))},
            "srs.codebook.max_rank: must",
        ),
        (
            {"srs": SrsSource(report(0, 4, 2, 9), codebook=Codebook(1, "some"))},
            "srs.codebook.coherence: 'some'",
        ),
        (
            {"srs": SrsSource(report(0, 4, 2, 9), 0, np.eye(2), FULL)},
            "srs.precoder: cannot be set with",
        ),
        (
            {"srs": SrsSource(report(0, 4, 2, 9), codebook=FULL), "num_layers": 2},
            "num_layers: cannot be set",
        ),
        ({"srs": FULL}, "srs: must be an SrsSource"),
    ],
)
def test_what_cannot_be_served_is_named(shipped, server, ue, message):
    with Client(server.address) as client:
        for one in (shipped, client):
            with pytest.raises(InvalidInputError, match=re.escape(f"ues[0].{message}")):
                one.select_mcs(None, ALLOCATION, [Ue(1, **ue)])
