"""`PlanSlot` on random cells: what its plans are worth, and the server's processor time.

    PYTHONPATH=tests python tests/benchmarks/plans.py

`planning.py` has the cells and the other searches. A plan's worth is the weighted sum of its
expected bits, from a fresh SRS and no feedback. The times are taken as in `slot.py`.
"""

import itertools
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from servers import SERVE, released_server, running
from slot import Served

from linkadapt import LinkAdapter, SlotDemand, WeightedUe, wire
from linkadapt.bench.load import SERVICE_PATH
from linkadapt.client.requests import fill_plan, report_fields
from linkadapt.v1 import link_adaptation_pb2 as pb
from planning import SLOT, RandomCell, best_worth, greedy_worth
from release.checkout import SECOND

CELL_IDS = itertools.count(1)
CELLS = 30
FAIR_SLOTS = 300
DETECTORS = (["lmmse"], ["lmmse", "kbest32"])


def sounded(adapter, cell):
    adapter.store_srs(cell.reports, cell_id=(cell_id := next(CELL_IDS)))
    return cell_id


def show(name, shares):
    print(f"{name}: {np.mean(shares):.3f} ({np.min(shares):.3f} at the least)", flush=True)


def against_all_plans(adapter, rng):
    shares = []
    for _ in range(CELLS):
        cell = RandomCell.draw(rng, rng.integers(3, 7), rng.choice([2, 4]), rng.integers(3, 13))
        best = best_worth(cell, adapter, cell_id := sounded(adapter, cell))
        shares.append(cell.planned_worth(adapter, cell_id) / best)
    show(f"{adapter.detectors}, of the best plan of a small cell", shares)


def against_greedy(adapter, rng):
    shares = []
    for _ in range(CELLS):
        cell_id = sounded(adapter, cell := RandomCell.draw(rng, 16, 8, 48))
        greedy = greedy_worth(cell, partial(cell.worths_by_scores, adapter, cell_id))
        shares.append(cell.planned_worth(adapter, cell_id) / greedy)
    show(f"{adapter.detectors}, over greedy pairing", shares)


def fair_bits(adapter, cell, **limits):
    """The geometric mean of the UEs' expected bits, over slots with proportionally fair weights."""
    cell_id, bits = sounded(adapter, cell), np.zeros((FAIR_SLOTS, len(cell.ues)))
    mean_bits = np.full(len(cell.ues), 1000.0)
    for of_slot in bits:
        ues = [WeightedUe(one.ue, 1 / mean) for one, mean in zip(cell.ues, mean_bits, strict=True)]
        for group in adapter.plan_slot(cell.band, ues, cell_id=cell_id, slot=SLOT, **limits).groups:
            for grant in group.decision.grants:
                of_slot[grant.ue_id] = grant.expected_bits
        mean_bits += (of_slot - mean_bits) / 50
    return np.exp(np.log(bits[FAIR_SLOTS // 3 :].mean(0)).mean())


def one_slots_worth(adapter, cell, **limits):
    return cell.planned_worth(adapter, sounded(adapter, cell), **limits)


def with_a_budget(adapter, rng):
    for antennas, merit in itertools.product((4, 8), (fair_bits, one_slots_worth)):
        cells = [RandomCell.draw(rng, 16, antennas, 48) for _ in range(CELLS // 3)]
        none, quarter, half, whole = (
            np.log([merit(adapter, cell, max_nonlinear_prbs=prbs) for cell in cells]).mean()
            for prbs in (0, 12, 24, 48)
        )
        kept = [(worth - none) / (whole - none) for worth in (quarter, half)]
        print(
            f"{antennas} antennas, {merit.__name__}: K-best gains {np.expm1(whole - none):.1%}, of "
            f"which {kept[0]:.0%} on a quarter of the PRBs and {kept[1]:.0%} on half",
            flush=True,
        )


def timed(server, method, request):
    """The processor's seconds, and the reply."""
    call, content = server.channel.unary_unary(SERVICE_PATH + method), request.SerializeToString()
    used = time.clock_gettime(server.clock)
    reply = call(content)
    return time.clock_gettime(server.clock) - used, reply


def stored(server, cell):
    reports = pb.StoreSrsRequest(cell_id=next(CELL_IDS), reports=report_fields(cell.reports))
    timed(server, "StoreSrs", reports)
    return reports.cell_id


def plan_seconds(server, cell, detectors):
    request = pb.PlanSlotRequest(cell_id=stored(server, cell), slot=SLOT)
    fill_plan(request, SlotDemand(cell.band, cell.ues, detectors))
    return np.median([timed(server, "PlanSlot", request)[0] for _ in range(5)])


def greedy_seconds(server, cell, detectors):
    cell_id, seconds = stored(server, cell), []

    def worths_of(candidates):
        request = pb.ScoreGroupsRequest()
        for start, prbs, ues in candidates:
            group = request.groups.add(cell_id=cell_id, slot=SLOT, detectors=detectors)
            group.allocation.start_prb, group.allocation.num_prbs = start, prbs
            for ue in ues:
                wire.fill_ue(group.ues.add(), "", cell.ues[ue].ue)
        used, reply = timed(server, "ScoreGroups", request)
        seconds.append(used)
        return [
            cell.worth_of([one.decision]) for one in pb.ScoreGroupsResponse.FromString(reply).scores
        ]

    greedy_worth(cell, worths_of)
    return sum(seconds)


def compare_times(ours, released, rng):
    for detectors in DETECTORS:
        cells = [RandomCell.draw(rng, 16, 8, 48) for _ in range(CELLS)]
        plans, greedy = 1e3 * np.transpose(
            [
                (plan_seconds(ours, cell, detectors), greedy_seconds(released, cell, detectors))
                for cell in cells
            ]
        )
        print(
            f"{detectors}: {np.median(plans):.2f} ms against {np.median(greedy):.1f}, "
            f"or 1 / {np.median(greedy / plans):.1f}"
        )
    for num_ues in (16, 32, 64, 128):
        cells = [RandomCell.draw(rng, num_ues, 16, 273) for _ in range(5)]
        each = [
            np.median([plan_seconds(ours, cell, names) for cell in cells]) for names in DETECTORS
        ]
        print(
            f"{num_ues} UEs on 273 PRBs: {1e3 * each[0]:.1f} ms, and {1e3 * each[1]:.1f} with both"
        )


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for enabled in DETECTORS:
        against_all_plans(LinkAdapter(detectors=enabled), generator)
        against_greedy(LinkAdapter(detectors=enabled), generator)
    with_a_budget(LinkAdapter(), generator)
    with ExitStack() as stack:
        servers = Served(stack, running(SERVE)), Served(stack, released_server(SECOND))
        compare_times(*servers, generator)
