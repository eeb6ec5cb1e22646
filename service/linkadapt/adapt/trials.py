"""Tries a modulation set on groups of a batch, and finds what it would grant each UE."""

import numpy as np

from linkadapt.adapt.ladder import EFFICIENCY, LOWEST, ORDERS, REQUIRED, TARGET_PROBIT, Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.reliability import CURVE_POINTS, Link, best_rung
from linkadapt.adapt.steering import (
    OFFSET,
    cautious_shift_db,
    find_equivalent_snrs,
    mean_bmdr,
    steer,
)
from linkadapt.arrays import Ints, Real
from linkadapt.channel.batch import ALONE, Batch
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.awgn import lookup_tables
from linkadapt.model.predictor.allocation_bmdr import RUNNING, Calibration, summarise_ue

# The columns of a trial, for each UE.
SCORE = 0  # its spectral efficiency, or `missed_score`
ROW = 1  # the best rung that meets the target, or else the order's most robust
MARGIN = 2  # what that rung kept back, the forecast's part aside
GAP = 3  # the BMDR lost to the other layers
# From here, for each of ORDERS: the BMDR less the margin, if the equivalent SNRs stayed the same.
USABLE_BMDR = 4
STATS = USABLE_BMDR + len(ORDERS)  # from here, those of `allocation_stats`
# A UE that misses its target counts for less than any rate: it is a constraint of equation (9).
MISSED = -1000.0
# It must then get its most robust MCS: with any other, a set loses to all else.
FORBIDDEN = 100 * MISSED


class Trials:
    """One detector on groups that share their ladders. `steering` is [groups, UEs, columns]."""

    __slots__ = ("_predict", "batch", "ladders", "out_of_range", "receiver", "steering")

    def __init__(self, receiver: Receiver, batch: Batch, ladders: Ladders, steering: Real) -> None:
        self.receiver, self.batch, self.ladders, self.steering = receiver, batch, ladders, steering
        self._predict, self.out_of_range = receiver.prepare(batch)

    def run(self, orders: Ints, groups: Ints) -> Real:
        """[`groups`, UEs, columns], for `orders` [all groups, layers]."""
        ladders, receiver = self.ladders, self.receiver
        bmdr, std = self._predict(orders, groups)
        return judge(
            bmdr,
            std,
            self.batch.levels_db,
            orders,
            groups,
            self.steering,
            ladders.rungs,
            ladders.starts,
            ladders.layer_starts,
            receiver.calibration,
            receiver.link,
            lookup_tables(),
        )

    def run_all(self, orders: Ints) -> Real:
        """Every group, for `orders` [UEs] or [groups, UEs]."""
        by_ue = np.broadcast_to(orders, self.steering.shape[:2])
        by_layer = np.repeat(by_ue, np.diff(self.ladders.layer_starts), axis=1)
        return self.run(np.ascontiguousarray(by_layer, np.int64), np.arange(len(by_ue)))


@inline
def missed_score(rungs: Real, row: int) -> float:
    return MISSED if rungs[row, LOWEST] else FORBIDDEN


@kernel
def judge(
    bmdr: Real,
    std: Real,
    levels_db: Real,
    orders: Ints,
    groups: Ints,
    steering: Real,
    rungs: Real,
    starts: Ints,
    layer_starts: Ints,
    calibration: Calibration,
    link: Link,
    tables: Real,
) -> Real:
    _, samples, layers = bmdr.shape
    trials = np.zeros((len(groups), len(starts), STATS + RUNNING + samples + 1))
    curve, snrs_db = np.empty(CURVE_POINTS), np.empty((samples, layers), np.float32)
    for job in range(len(groups)):
        group, own_bmdr, own_std = groups[job], bmdr[job], std[job]
        levels = levels_db[group * samples : (group + 1) * samples]
        for ue in range(len(starts)):
            first, end = layer_starts[ue], layer_starts[ue + 1]
            trial, own, order = trials[job, ue], steering[group, ue], orders[group, first]
            stats, place = trial[STATS:], order >> 1
            probit = rungs[starts[ue, place], TARGET_PROBIT]
            summarise_ue(own_bmdr, own_std, first, end, calibration, stats)
            mean = stats[RUNNING + samples] / samples
            find_equivalent_snrs(own_bmdr, levels, first, end, order, tables, snrs_db)
            steer(snrs_db, first, end, order, own, probit, tables, stats)
            row, surplus = best_rung(
                rungs, starts[ue, place], starts[ue, place + 1], stats, own[OFFSET], link, curve
            )
            trial[SCORE] = rungs[row, EFFICIENCY] if surplus >= 0 else missed_score(rungs, row)
            trial[GAP] = mean_bmdr(levels[:, :, ALONE], first, end, order, 0.0, tables) - mean
            shift_db = cautious_shift_db(own, probit)
            for other in range(len(ORDERS)):
                if starts[ue, other] < starts[ue, other + 1]:
                    trial[USABLE_BMDR + other] = own[OFFSET] + mean_bmdr(
                        snrs_db, first, end, ORDERS[other], shift_db, tables
                    )
            margin = trial[USABLE_BMDR + place] - rungs[row, REQUIRED] - surplus
            trial[ROW], trial[MARGIN] = row, max(margin, 0.0) if surplus > -1 else 0.0
            for other in range(len(ORDERS)):
                trial[USABLE_BMDR + other] -= trial[MARGIN]
    return trials
