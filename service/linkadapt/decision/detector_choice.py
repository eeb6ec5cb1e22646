"""Which detector to use: equations (11) and (12) of the paper, over the grants that will decode."""

import numpy as np

from linkadapt.arrays import Ints, Records
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.plan import DetectorArrays, PlannedGroup
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle

_TIE = 1e-12  # merits this close differ only by the order of a sum


@one_type_kernel
def choose_detectors(
    groups: Records[PlannedGroup], detectors: DetectorArrays, grants: Records[GrantRecord]
) -> Ints:
    """Each group's detector, as an index into `detectors`. `grants` is [detectors, UEs].

    With the efficiency weight γ, a detector's merit is

        γ × efficiency / that of the top MCS − (1 − γ) × cost / the highest cost,

    where only grants that meet their targets add efficiency. At γ = 1, the number of targets met
    comes before the merit, as it does in the search. Below 1 it comes after. A tie goes to the
    cheaper detector.
    """
    chosen, costs = np.empty(len(groups), np.int64), detectors.costs
    for index in range(len(groups)):
        group, own, highest_cost = groups[index], detectors.of_group[index], 0.0
        for detector in own:
            if detector >= 0:
                highest_cost = max(highest_cost, costs[detector])
        weight, best_merit, most_met, least_cost = group.efficiency_weight, -np.inf, -1, np.inf
        for detector in own:
            if detector < 0:
                break
            efficiency, met = _within_target(grants[detector, :], group)
            cost = costs[detector]
            merit = weight * efficiency / group.top_efficiency - (1 - weight) * cost / highest_cost
            is_tie = abs(merit - best_merit) <= _TIE
            if met != most_met and (weight == 1 or is_tie):
                wins = met > most_met
            else:
                wins = cost < least_cost if is_tie else merit > best_merit
            if wins:
                chosen[index], best_merit, most_met, least_cost = detector, merit, met, cost
    return chosen


@one_type_kernel
def groups_to_search(batch: Handle[Deciding], detector: int, with_candidates: bool) -> Ints:
    """The rising indices of the groups that have this detector. Unless it is `with_candidates`,
    only of those that it may still be chosen for."""
    own = batch.value
    groups, count = np.empty(len(own.plan.groups), np.int64), 0
    for index in range(len(groups)):
        has_it = False
        for other in own.detectors.of_group[index]:
            has_it |= other == detector
        if has_it and (with_candidates or not _is_beaten(own, own.plan.groups[index], detector)):
            groups[count], count = index, count + 1
    return groups[:count]


@inline
def _is_beaten(batch: Deciding, group: PlannedGroup, detector: int) -> bool:
    """By a cheaper one before it, which has every UE within its target at the top MCS."""
    costs = batch.detectors.costs
    for earlier in range(detector):
        efficiency, _ = _within_target(batch.choices.grants[earlier, :], group)
        if efficiency >= group.top_efficiency - _TIE and costs[earlier] < costs[detector]:
            return True
    return False


@inline
def _within_target(grants: Records[GrantRecord], group: PlannedGroup) -> tuple[float, int]:
    """The spectral efficiency of the group's grants that meet their targets, and their number."""
    efficiency, met = 0.0, 0
    for ue in range(group.first_ue, group.first_ue + group.num_ues):
        if grants[ue].target_met:
            efficiency, met = efficiency + grants[ue].spectral_efficiency, met + 1
    return efficiency, met
