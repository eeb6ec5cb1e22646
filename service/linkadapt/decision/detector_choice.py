"""Which detector to use: equations (11) and (12) of the paper, over the grants that will decode."""

import numpy as np

from linkadapt.arrays import Doubles1D, Ints1D, Real, Records
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.decision.detector import Traits
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.plan import Plan
from linkadapt.decision.search.common_order import set_from
from linkadapt.decision.search.modulation_set import NO_SET
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.slices import ues_of

_TIE = 1e-12  # merits this close differ only by the order of a sum


@kernel
def choose_detectors(plan: Plan, costs: Doubles1D, choices: Choices) -> None:
    """Fills `choices.chosen` and `choices.chosen_grants`."""
    for index in range(len(plan.groups)):
        group = plan.groups[index]
        detector = choices.chosen[index] = _best_detector(plan, index, costs, choices)
        if detector != NONE:
            for ue in range(group.first_ue, group.first_ue + group.num_ues):
                choices.chosen_grants[ue] = choices.grants[detector, ue]


@inline
def _best_detector(plan: Plan, index: int, costs: Real, choices: Choices) -> int:
    """With the efficiency weight γ, a detector's merit is

        γ × efficiency / that of the top MCS − (1 − γ) × cost / the highest cost,

    where only grants that meet their targets add efficiency. At γ = 1, the number of targets met
    comes before the merit, as it does in the search. Below 1 it comes after. A tie goes to the
    cheaper detector.
    """
    group = plan.groups[index]
    weight = group.efficiency_weight
    top_efficiency = _top_efficiency(plan.ues[ues_of(group)])
    highest_cost = 0.0
    for detector in range(len(costs)):
        if choices.is_candidate[detector, index]:
            highest_cost = max(highest_cost, costs[detector])
    best = NONE
    best_merit = -np.inf
    most_met = -1
    for detector in plan.allowed_detectors[group.request]:
        if detector == NONE or not choices.is_candidate[detector, index]:
            continue
        efficiency, met = _within_target(choices.grants[detector, :], group)
        merit = weight * efficiency / top_efficiency - (1 - weight) * costs[detector] / highest_cost
        is_tie = abs(merit - best_merit) <= _TIE
        if met != most_met and (weight == 1 or is_tie):
            wins = met > most_met
        else:
            wins = costs[detector] < costs[best] if is_tie else merit > best_merit
        if wins:
            best = detector
            best_merit = merit
            most_met = met
    return best


@kernel
def find_groups_to_search(
    plan: Plan,
    detector: int,
    layer_range: tuple[int, int],
    traits: Traits,
    costs: Doubles1D,
    with_candidates: bool,
    choices: Choices,
    groups: Ints1D,
) -> int:
    """Marks the groups for which the detector `is_candidate`, among those of so many layers. Lists
    them in `groups`, and returns their number. Unless it is `with_candidates`, it lists only those
    for which it may still be chosen."""
    min_layers, max_layers = layer_range
    count = 0
    for index in range(len(plan.groups)):
        group = plan.groups[index]
        is_allowed = False
        for allowed in plan.allowed_detectors[group.request]:
            is_allowed |= allowed == detector
        if not (is_allowed and min_layers <= group.num_layers <= max_layers):
            continue
        if traits.common_order and set_from(0, plan.ues[ues_of(group)]) == NO_SET:
            continue
        choices.is_candidate[detector, index] = True
        if with_candidates or not _is_beaten(plan, group, detector, costs, choices):
            groups[count] = index
            count += 1
    return count


@inline
def _is_beaten(plan: Plan, group: GroupRow, detector: int, costs: Real, choices: Choices) -> bool:
    """By a cheaper one before it, which has every UE within target at its best candidate."""
    most_efficiency = 0.0
    for ue in range(group.first_ue, group.first_ue + group.num_ues):
        starts = plan.ues[ue].candidate_starts
        best = 0.0
        for candidate in range(starts[0], starts[-1]):
            best = max(best, plan.candidates[candidate].spectral_efficiency)
        most_efficiency += best
    for earlier in range(detector):
        efficiency, _ = _within_target(choices.grants[earlier, :], group)
        if efficiency >= most_efficiency - _TIE and costs[earlier] < costs[detector]:
            return True
    return False


@inline
def _top_efficiency(ues: Records[UeRow]) -> float:
    total = 0.0
    for ue in range(len(ues)):
        total += ues[ue].top_efficiency
    return total


@inline
def _within_target(grants: Records[GrantRecord], group: GroupRow) -> tuple[float, int]:
    """The spectral efficiency of the group's grants that meet their targets, and their number."""
    efficiency = 0.0
    met = 0
    for ue in range(group.first_ue, group.first_ue + group.num_ues):
        if grants[ue].target_met:
            efficiency += grants[ue].spectral_efficiency
            met += 1
    return efficiency, met
