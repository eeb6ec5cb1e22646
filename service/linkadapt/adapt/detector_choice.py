"""Which detector to use: equations (11) and (12) of the paper."""

import numpy as np

from linkadapt.adapt.grants import EFFICIENCY, TARGET_MET
from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import kernel

_TIE = 1e-12


@kernel
def choose_detectors(tables: Real, costs: Real, top_efficiency: float, weight: float) -> Ints:
    """For grant `tables` [detectors, groups, UEs, columns], each group's detector with the largest
    weight × efficiency / top_efficiency − (1 − weight) × cost / highest cost.

    A tie goes to the detector with which more UEs meet their targets, and then to the cheaper.
    """
    detectors, groups, ues, _ = tables.shape
    chosen, highest = np.zeros(groups, np.int64), 0.0
    for cost in costs:
        highest = max(highest, cost)
    for group in range(groups):
        best, most_met = -np.inf, 0.0
        for place in range(detectors):
            merit, met = -(1 - weight) * costs[place] / highest, 0.0
            for ue in range(ues):
                merit += weight * tables[place, group, ue, EFFICIENCY] / top_efficiency
                met += tables[place, group, ue, TARGET_MET]
            wins_tie = met > most_met or (met == most_met and costs[place] < costs[chosen[group]])
            if merit > best + _TIE or (merit > best - _TIE and wins_tie):
                chosen[group], best, most_met = place, merit, met
    return chosen
