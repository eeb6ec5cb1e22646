"""`PlanSlot` as the live cell's whole scheduler, with `lmmse`: three drops of UMi.

    python tests/benchmarks/planned_cell.py 4 8    # antennas

The rival is tuned on these very drops, within a BLER of 10%, and so is the threshold of the one
that pairs by correlation. The worst UEs are the three of each drop to which a side gives least. A
burst's delay is as in `harq_cell.py`.
"""

import sys
from dataclasses import replace

import numpy as np
from harq_cell import delays_ms
from live_cell import SEEDS, new_engine

from linkadapt.offline.live_cell.air import NUM_PRBS, SUBBAND_PRBS, Drop, draw_air
from linkadapt.offline.live_cell.pairing import MAX_LAYERS, Pairing
from linkadapt.offline.live_cell.planned import Planned
from linkadapt.offline.live_cell.rival import Rival, tuned_settings
from linkadapt.offline.live_cell.run import Outcome, geometric_mean_bits, run

THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0)


class ByCorrelation(Rival):
    """UEs take subbands in the order of their worth there alone, those that resend first. One joins
    only if its mean correlation |hᵢᴴhⱼ| / (‖hᵢ‖ ‖hⱼ‖) with each member is within the threshold."""

    def __init__(self, air, settings, threshold):
        super().__init__(air, settings)
        self.threshold = threshold

    def pair(self, demand, worth_of, gram):
        norms = np.sqrt(np.einsum("pii->pi", gram).real) + 1e-9
        correlations = abs(gram) / norms[:, :, None] / norms[:, None]
        members = {start: [] for start in range(0, NUM_PRBS, SUBBAND_PRBS)}
        alone = [Pairing(start, (ue,)) for start in members for ue in sorted(demand.weights)]
        worths = dict(zip(alone, worth_of(alone), strict=True))
        alone.sort(key=lambda one: (one.ues[0] not in demand.resent_mcs, -worths[one]))
        waiting = set(demand.weights)
        for start, (ue,) in alone:
            with_members = correlations[start : start + SUBBAND_PRBS, ue, members[start]].mean(0)
            has_room = len(members[start]) < MAX_LAYERS
            if ue in waiting and has_room and (with_members <= self.threshold).all():
                members[start].append(ue)
                waiting.remove(ue)
        return [Pairing(start, tuple(sorted(ues))) for start, ues in members.items() if ues]


class Steeper(Planned):
    """Its weights are the squares of those of proportional fairness."""

    def grant(self, demand):
        return super().grant(
            demand._replace(weights={ue: weight**2 for ue, weight in demand.weights.items()})
        )


def outcomes_of(airs, scheduler_for):
    return [Outcome.of(air, run(air, scheduler_for(air))) for air in airs]


def worst_bits(outcomes):
    return np.exp(np.log([np.sort(outcome.goodput_bits)[:3] for outcome in outcomes]).mean())


def show(name, outcomes, rivals):
    print(
        f"  {name}: {geometric_mean_bits(outcomes) / geometric_mean_bits(rivals):.3f} times the "
        f"rival, the worst UEs {worst_bits(outcomes) / worst_bits(rivals):.3f}, "
        f"BLER {np.mean([outcome.bler for outcome in outcomes]):.1%}",
        flush=True,
    )


def with_full_buffers(airs, settings):
    """Returns the best threshold."""
    rivals = outcomes_of(airs, lambda air: Rival(air, settings))
    show("the rival", rivals, rivals)
    by_threshold = {
        threshold: outcomes_of(airs, lambda air, at=threshold: ByCorrelation(air, settings, at))
        for threshold in THRESHOLDS
    }
    best = max(THRESHOLDS, key=lambda threshold: geometric_mean_bits(by_threshold[threshold]))
    show(f"a correlation of up to {best}", by_threshold[best], rivals)
    show("plans", outcomes_of(airs, lambda air: Planned(air, new_engine())), rivals)
    show(
        "plans, squared weights", outcomes_of(airs, lambda air: Steeper(air, new_engine())), rivals
    )
    return best


def with_bursts(airs, settings, threshold):
    sides = {
        "the rival": lambda air: Rival(air, settings),
        "by correlation": lambda air: ByCorrelation(air, settings, threshold),
        "plans": lambda air: Planned(air, new_engine()),
    }
    for name, scheduler_for in sides.items():
        delays = np.concatenate([delays_ms(air, run(air, scheduler_for(air))) for air in airs])
        print(
            f"  bursts, {name}: {delays.mean():.1f} ms on average, "
            f"{np.quantile(delays, 0.95):.1f} at 95%, of {len(delays)}",
            flush=True,
        )


def compare(drops, airs, settings):
    threshold = with_full_buffers(airs, settings)
    with_bursts([draw_air(replace(drop, is_bursty=True)) for drop in drops], settings, threshold)


if __name__ == "__main__":
    for antennas in map(int, sys.argv[1:]):
        all_drops = [Drop(seed, antennas) for seed in SEEDS]
        drawn = [draw_air(drop) for drop in all_drops]
        print(f"{antennas} antennas:", tuned := tuned_settings(drawn), flush=True)
        compare(all_drops, drawn, tuned)
