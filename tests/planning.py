"""Random cells for the planner, and the searches that it is compared with."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from helpers import multipath
from linkadapt import Allocation, Group, PowerHeadroom, SrsReport, Ue, WeightedUe

SLOT = 8
MAX_LAYERS = 4  # of the default DMRS


class RandomCell(NamedTuple):
    band: Allocation
    ues: list[WeightedUe]
    reports: list[SrsReport]

    @classmethod
    def draw(cls, rng, num_ues, antennas, num_prbs):
        """UEs at 0 to 22 dB, of which a third are short of power. Their weights are about those of
        proportional fairness."""
        ues, reports = [], []
        for ue_id, snr_db in enumerate(rng.uniform(0, 22, num_ues)):
            spread = rng.uniform(50e-9, 400e-9)
            h = multipath(int(rng.integers(2**31)), num_prbs, antennas, 1, snr_db, spread)[6::12]
            reports.append(SrsReport.of(h, 0, ue_id=ue_id))
            headroom = PowerHeadroom(rng.uniform(-9, 0), num_prbs) if rng.random() < 1 / 3 else None
            weight = rng.lognormal(0, 0.3) / np.log2(1 + antennas * 10 ** (snr_db / 10))
            ues.append(WeightedUe(Ue(ue_id, mcs_table="qam256", power_headroom=headroom), weight))
        return cls(Allocation(num_prbs), ues, reports)

    def worth_of(self, decisions):
        grants = [grant for decision in decisions for grant in decision.grants]
        return sum(
            self.ues[grant.ue_id].weight * grant.tbs_bits * (1 - grant.predicted_bler)
            for grant in grants
        )

    def worths_by_scores(self, adapter, cell_id, candidates):
        """Each candidate is (first PRB, PRBs, UE ids)."""
        groups = [
            Group(Allocation(prbs, start_prb=start), [self.ues[ue].ue for ue in ues])
            for start, prbs, ues in candidates
        ]
        return [
            self.worth_of([score.decision])
            for first in range(0, len(groups), 1024)
            for score in adapter.score_groups(
                groups[first : first + 1024], cell_id=cell_id, slot=SLOT
            )
        ]

    def planned_worth(self, adapter, cell_id, **limits):
        plan = adapter.plan_slot(self.band, self.ues, cell_id=cell_id, slot=SLOT, **limits)
        return self.worth_of([group.decision for group in plan.groups])


def best_worth(cell, adapter, cell_id):
    """Of all plans, with every run of PRBs and every group."""
    num_prbs, ue_ids = cell.band.num_prbs, range(len(cell.ues))
    sizes = range(1, min(cell.reports[0].num_antennas, MAX_LAYERS) + 1)
    groups = [ues for size in sizes for ues in itertools.combinations(ue_ids, size)]
    runs = [(start, end - start) for start, end in itertools.combinations(range(num_prbs + 1), 2)]
    candidates = [(*run, ues) for run in runs for ues in groups]
    worths = dict(zip(candidates, cell.worths_by_scores(adapter, cell_id, candidates), strict=True))

    @cache
    def best_from(start, waiting):
        if start == num_prbs:
            return 0.0
        served = [
            worths[start, prbs, ues] + best_from(start + prbs, waiting.difference(ues))
            for ues in groups
            if waiting.issuperset(ues)
            for prbs in range(1, num_prbs - start + 1)
        ]
        return max([best_from(start + 1, waiting), *served])

    return best_from(0, frozenset(ue_ids))


def greedy_worth(cell, worths_of):
    """On three subbands. In each of four rounds, each subband takes the waiting UE with which it
    gains most. `worths_of` is called once a round, with candidates as in `worths_by_scores`."""
    width = cell.band.num_prbs // 3
    members, worths = dict.fromkeys((0, width, 2 * width), ()), {}
    waiting, open_starts = set(range(len(cell.ues))), set(members)
    for _ in range(MAX_LAYERS):
        candidates = [
            (start, width, (*members[start], ue))
            for start in sorted(open_starts)
            for ue in sorted(waiting)
        ]
        scored = zip(candidates, worths_of(candidates) if candidates else (), strict=True)
        gains = {one: (worth - worths.get(one[0], 0), worth) for one, worth in scored}
        grown = set()
        for (start, _, ues), (gain, worth) in sorted(gains.items(), key=lambda pair: -pair[1][0]):
            if gain > 0 and start not in grown and ues[-1] in waiting:
                members[start], worths[start] = ues, worth
                grown.add(start)
                waiting.remove(ues[-1])
        open_starts = grown
    return sum(worths.values())
