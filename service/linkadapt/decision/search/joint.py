"""The joint search: best first, until no untried set has an upper bound above the best score."""

import numpy as np

from linkadapt.arrays import Real, Records
from linkadapt.decision.budget import shift_db
from linkadapt.decision.detector import SearchTuning
from linkadapt.decision.equivalent_snr import find_mean_bmdrs
from linkadapt.decision.search.modulation_set import (
    NO_SET,
    NUM_ORDERS,
    may_use,
    most_robust,
    with_order_index,
)
from linkadapt.decision.search.progress import Progress
from linkadapt.decision.search.trial import (
    FORBIDDEN,
    GroupView,
    UeTrial,
    rough_caution_db,
    total_score,
)
from linkadapt.decision.search.upper_bounds import add_to_frontier, offer_neighbours, score_at
from linkadapt.kernels.compiler import inline
from linkadapt.slices import layers_of

_MAX_TRIALS = 48  # this bounds the time of a crowded group; most take one or two
_GUESSED_MARGIN = 0.006  # in BMDR, for the first set, before any trial has told the real one
_BELIEF_CAUTION = 0.8  # as a share. It changes no grant, only the number of trials.
_SAME_SCORE = 1e-9  # scores this close differ only by the order of a sum


@inline
def first_set(
    group: GroupView, tuning: SearchTuning, snrs_db: Real, by_order: Real, progress: Progress
) -> int:
    """Each UE's best order on a guess of its SINRs. The arrays are room, as in `Scratch`."""
    samples = len(group.snr_db)
    modulations = 0
    for ue in range(len(group.ues)):
        row = group.ues[ue]
        best = -np.inf
        for layer in range(row.first_layer, row.first_layer + row.num_layers):
            for sample in range(samples):
                low = group.lmmse_sinr_db[sample, layer]
                high = group.snr_db[sample, layer]
                snrs_db[sample, layer] = low + tuning.first_guess * (high - low)
        guess_db = snrs_db[:samples, layers_of(row)]
        caution_db = rough_caution_db(group, ue)
        margin = _GUESSED_MARGIN
        if group.budgets[ue].has_belief:  # whose credit allows more than the target
            caution_db *= _BELIEF_CAUTION
            margin = 0.0
        find_mean_bmdrs(guess_db, group.weight, shift_db(group.budgets[ue]) - caution_db, by_order)
        for index in range(NUM_ORDERS):
            if may_use(row, index):
                usable_bmdr = by_order[index] + row.own_bmdr_offset - margin
                score = score_at(group, ue, index, usable_bmdr)
                if score > best:
                    best = score
                    modulations = with_order_index(modulations, ue, index)
    add_to_frontier(modulations, np.inf, progress)
    progress.frontier[0].is_tried = True
    return modulations


@inline
def next_set(
    group: GroupView,
    tried: Records[UeTrial],
    best: Records[UeTrial],
    tuning: SearchTuning,
    progress: Progress,
) -> int:
    to_beat = total_score(best) + _SAME_SCORE
    offer_neighbours(group, tried, tuning, to_beat, progress)
    if progress.num_trials < _MAX_TRIALS:
        chosen = progress.frontier[0]  # the first set, which has been tried
        for at in range(progress.frontier_size):
            entry = progress.frontier[at]
            if not entry.is_tried and entry.upper_bound > to_beat:
                chosen = entry
                to_beat = entry.upper_bound
        if not chosen.is_tried:
            chosen.is_tried = True
            return chosen.modulations
    # A UE that still misses its target must move to its most robust order. If that does not
    # settle the matter within the trials, every UE does.
    modulations = progress.best_modulations
    is_forbidden = False
    for ue in range(len(best)):
        is_forbidden |= best[ue].score == FORBIDDEN
        if best[ue].score == FORBIDDEN or progress.num_trials > _MAX_TRIALS:
            modulations = most_robust(modulations, ue, group.ues, group.candidates)
    is_last = progress.num_trials > _MAX_TRIALS + 1  # Every UE has been at its most robust order.
    return modulations if is_forbidden and not is_last else NO_SET
