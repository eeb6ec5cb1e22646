"""What plans are worth, and how they are asked for."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from linkadapt import (
    Allocation,
    Client,
    Feedback,
    Group,
    Harq,
    InvalidInputError,
    LinkAdapter,
    PowerHeadroom,
    Retransmission,
    SlotDemand,
    SrsReport,
    Ue,
    WeightedUe,
)
from planning import SLOT, RandomCell, best_worth, greedy_worth
from serving import metric

CELL_IDS = itertools.count(2**46)
BAND = Allocation(48)


@pytest.fixture(scope="module")
def adapter():
    return LinkAdapter()


def sounded(adapter, cell):
    adapter.store_srs(cell.reports, cell_id=(cell_id := next(CELL_IDS)))
    return cell_id


def with_channels(adapter, *channels):
    """Each UE's is flat, [antennas]. Returns `plan_slot` for their cell, and its id."""
    cell_id = next(CELL_IDS)
    reports = [
        SrsReport.of(np.tile(np.array(h, complex)[:, None], (48, 1, 1)), 0, ue_id=ue_id)
        for ue_id, h in enumerate(channels)
    ]
    adapter.store_srs(reports, cell_id=cell_id)
    return partial(adapter.plan_slot, BAND, cell_id=cell_id, slot=SLOT), cell_id


def widths(plan):
    return {
        grant.ue_id: group.decision.num_prbs
        for group in plan.groups
        for grant in group.decision.grants
    }


def test_small_cells_get_nearly_their_best_plan(adapter):
    rng, shares = np.random.default_rng(0), []
    for _ in range(12):
        cell = RandomCell.draw(rng, rng.integers(3, 6), rng.choice([2, 4]), rng.integers(3, 9))
        best = best_worth(cell, adapter, cell_id := sounded(adapter, cell))
        shares.append(cell.planned_worth(adapter, cell_id) / best)
    assert np.mean(shares) >= 0.97
    assert max(shares) <= 1 + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_plan_beats_greedy_pairing_by_scores(adapter, seed):
    cell_id = sounded(adapter, cell := RandomCell.draw(np.random.default_rng(seed), 16, 8, 48))
    greedy = greedy_worth(cell, partial(cell.worths_by_scores, adapter, cell_id))
    assert cell.planned_worth(adapter, cell_id) >= greedy


def test_a_planned_group_is_decided_as_any_is(adapter):
    cell_id = sounded(adapter, cell := RandomCell.draw(np.random.default_rng(0), 16, 4, 48))
    twin_id = sounded(adapter, cell)
    for group in adapter.plan_slot(BAND, cell.ues, cell_id=cell_id, slot=SLOT).groups:
        ues = [cell.ues[grant.ue_id].ue for grant in group.decision.grants]
        asked = Group(Allocation(group.decision.num_prbs, start_prb=group.start_prb), ues)
        (score,) = adapter.score_groups([asked], cell_id=twin_id, slot=SLOT)
        assert score.decision.grants == group.decision.grants
        told = [Feedback(group.decision.decision_id, ue.ue_id, "ack") for ue in ues]
        assert adapter.report_feedback(told, cell_id=cell_id) == len(ues)


def test_weights_decide_between_ues_that_cannot_share(adapter):
    plan, _ = with_channels(adapter, [10, 0], [10, 0], [0, 10])
    for favoured in (0, 1):
        ues = [WeightedUe(Ue(ue), 3.0 if ue == favoured else 1.0) for ue in range(3)]
        assert widths(plan(ues, detectors=["lmmse"])) == {favoured: 48, 2: 48}


def test_a_small_buffer_and_a_limited_power_leave_the_band_to_others(adapter):
    plan, _ = with_channels(adapter, [10], [3], [10])
    small = WeightedUe(Ue(0, buffer_bytes=200), 5.0)
    limited = WeightedUe(Ue(1, power_headroom=PowerHeadroom(0, 2)), 5.0)
    planned = plan([small, limited, WeightedUe(Ue(2))])
    assert widths(planned)[0] <= 4
    assert widths(planned)[1] <= 12
    assert sum(widths(planned).values()) == 48
    grants = {one.decision.grants[0].ue_id: one.decision.grants[0] for one in planned.groups}
    assert grants[0].tbs_bits >= 8 * 200


def test_retransmissions_go_before_any_weight(adapter):
    plan, cell_id = with_channels(adapter, [3], [3], [30])
    resent = []
    for ue in range(2):
        first = adapter.select_mcs(None, Allocation(16), [Ue(ue)], cell_id=cell_id, slot=2)
        adapter.report_feedback([Feedback(first.decision_id, ue, "nack")], cell_id=cell_id)
        resent.append(WeightedUe(Ue(ue, retransmission=Retransmission(first.decision_id, 2)), 0.0))
    ues = [WeightedUe(Ue(2), 1e6), *resent]
    assert widths(plan(ues, max_grants=2)).keys() == {0, 1}
    assert widths(plan(ues))[2] >= 16


def test_a_retransmission_of_the_whole_band_does_not_wait_for_narrow_ones(adapter):
    plan, cell_id = with_channels(adapter, [3], [3], [3])
    ues = []
    for ue in [Ue(0, harq=Harq(resizable=True)), Ue(1, harq=Harq()), Ue(2, harq=Harq())]:
        allocation = BAND if ue.ue_id == 2 else Allocation(4)
        first = adapter.select_mcs(None, allocation, [ue], cell_id=cell_id, slot=2)
        ues.append(WeightedUe(replace(ue, retransmission=Retransmission(first.decision_id, 2))))
    assert widths(plan(ues)) == {2: 48}


def test_the_dear_detector_goes_where_it_gains(adapter):
    """UEs 0 and 1 are hard to tell apart, and 2 and 3 easy. Each pair is known on one half."""
    channels = [([9, 3], 32), ([6, 7], 32), ([9, 0], 0), ([0, 9], 0)]
    reports = [
        SrsReport.of(np.tile(np.array(h, complex)[:, None], (16, 1, 1)), 0, ue_id=ue, start_prb=at)
        for ue, (h, at) in enumerate(channels)
    ]
    adapter.store_srs(reports, cell_id=(cell_id := next(CELL_IDS)))
    ues = [WeightedUe(Ue(ue)) for ue in range(4)]
    plan = adapter.plan_slot(BAND, ues, cell_id=cell_id, slot=SLOT, max_nonlinear_prbs=24)
    dear = [group.decision for group in plan.groups if group.decision.detector == "kbest32"]
    assert [{grant.ue_id for grant in decision.grants} for decision in dear] == [{0, 1}]


def test_a_ue_that_is_unknown_costs_only_itself(adapter):
    plan, _ = with_channels(adapter, [10])
    planned = plan([WeightedUe(Ue(7)), WeightedUe(Ue(0))])
    assert widths(planned) == {0: 48}
    assert [str(error) for error in planned.errors] == [
        "ues[0].ue: has no SRS report of these PRBs and no measured SINR"
    ]
    assert plan([]).groups == plan([WeightedUe(Ue(0), 0.0)]).groups == ()


@pytest.mark.parametrize(
    ("field", "ues", "limits"),
    [
        ("ues[1].ue.ue_id", [WeightedUe(Ue(0))] * 2, {}),
        ("ues[0].weight", [WeightedUe(Ue(0), -1.0)], {}),
        ("ues[0].weight", [WeightedUe(Ue(0), float("nan"))], {}),
        ("ues[0].weight", [WeightedUe(Ue(0), float("inf"))], {}),
        ("ues[0]", [Ue(0)], {}),
        ("ues[0].ue.mcs_table", [WeightedUe(Ue(0, mcs_table="qam3"))], {}),
        ("ues[0].ue.num_layers", [WeightedUe(Ue(0, num_layers=2))], {"max_layers": 1}),
        ("ues", [WeightedUe(Ue(ue)) for ue in range(129)], {}),
        ("max_layers", [], {"max_layers": 0}),
        ("detectors", [], {"detectors": ["best"]}),
        ("max_nonlinear_prbs", [], {"detectors": ["kbest32"], "max_nonlinear_prbs": 4}),
    ],
)
def test_bad_requests_name_their_field(adapter, server, field, ues, limits):
    with Client(server.address) as client:
        for side in (adapter, client):
            with pytest.raises(InvalidInputError) as caught:
                side.plan_slot(BAND, ues, **limits)
            assert caught.value.field.removesuffix("[0]") == field.removesuffix("[0]")


def test_the_call_and_the_stream_give_the_plan_of_the_adapter(adapter, server):
    def without_ids(plan):
        return [(one.start_prb, one.decision.detector, one.decision.grants) for one in plan.groups]

    cell = RandomCell.draw(np.random.default_rng(1), 12, 4, 48)
    limits = {"max_grants": 7, "max_nonlinear_prbs": 20}
    here = adapter.plan_slot(BAND, cell.ues, cell_id=sounded(adapter, cell), slot=SLOT, **limits)
    with Client(server.address) as client, client.stream(next(CELL_IDS)) as stream:
        before = metric(server, "linkadapt_grants_total")
        there = client.plan_slot(BAND, cell.ues, cell_id=sounded(client, cell), slot=SLOT, **limits)
        assert metric(server, "linkadapt_grants_total") - before == len(widths(here))
        demand = SlotDemand(BAND, cell.ues, **limits)
        stream.send(SLOT, reports=cell.reports, plan=demand)
        assert without_ids(here) == without_ids(there) == without_ids(stream.receive().plan)

        stream.send(SLOT + 1, [Group(BAND, [Ue(0)])], plan=replace(demand, max_layers=0))
        answer = stream.receive()
        assert (answer.plan, answer.errors[0].field) == (None, "plan.max_layers")
        assert answer.results[0].grants
