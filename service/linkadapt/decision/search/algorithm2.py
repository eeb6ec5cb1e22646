"""Algorithm 2 of the paper: from the highest orders down, until each UE meets its target."""

from linkadapt.arrays import Records
from linkadapt.decision.search.modulation_set import (
    NO_SET,
    NUM_ORDERS,
    may_use,
    most_robust,
    one_lower,
    order_index,
    with_order_index,
)
from linkadapt.decision.search.progress import Progress
from linkadapt.decision.search.trial import FORBIDDEN, GroupView, UeTrial
from linkadapt.kernels.compiler import inline


@inline
def first_set(group: GroupView) -> int:
    modulations = 0
    for ue in range(len(group.ues)):
        for index in range(NUM_ORDERS):
            if may_use(group.ues[ue], index):
                modulations = with_order_index(modulations, ue, index)
    return modulations


@inline
def next_set(group: GroupView, best: Records[UeTrial], progress: Progress) -> int:
    modulations = progress.best_modulations
    if not progress.has_stopped_lowering:
        lowered = runner_up = modulations
        for ue in range(len(best)):
            if best[ue].score < 0:
                lowered = one_lower(lowered, ue, group.ues)
            if _lower_order_carries_more(group, ue, modulations, best[ue].score):
                runner_up = one_lower(runner_up, ue, group.ues)
        if lowered != modulations:
            progress.must_keep = True
            return lowered
        progress.has_stopped_lowering = True
        if runner_up != modulations:
            return runner_up
    robust = modulations
    for ue in range(len(best)):
        if best[ue].score == FORBIDDEN:
            robust = most_robust(robust, ue, group.ues, group.candidates)
    progress.must_keep = True
    return robust if robust != modulations else NO_SET


@inline
def _lower_order_carries_more(group: GroupView, ue: int, modulations: int, score: float) -> bool:
    """A lower order's top rate may beat a higher one's bottom rate, as qam64's MCS 16 does 17."""
    starts = group.ues[ue].candidate_starts
    below = starts[order_index(modulations, ue)] - 1
    return bool(below >= starts[0] and group.candidates[below].spectral_efficiency > score)
