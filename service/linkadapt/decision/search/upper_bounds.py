"""The modulation sets next to a tried one, each with an upper bound on its score.

The bounds are estimates, meant to err on the high side. A trial gives each UE's equivalent SNRs,
and so its BMDR at any other order. On top of that, a UE may win back a part of its interference
loss when its partners go down, and loses a little more when it goes up itself.
"""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Real, Records
from linkadapt.channel.linalg import power
from linkadapt.columns import UeRow
from linkadapt.decision.detector import SearchTuning
from linkadapt.decision.search.modulation_set import (
    NUM_ORDERS,
    may_use,
    one_lower,
    order_index,
    with_order_index,
)
from linkadapt.decision.search.progress import MAX_FRONTIER, Progress
from linkadapt.decision.search.trial import GroupView, UeTrial, missed_score, total_score
from linkadapt.kernels.compiler import helper, inline

# These were tuned together with `SearchTuning`, on UMa channels, against an exhaustive search.
_CROWDED_LOSS = 0.07  # the mean interference loss, in BMDR, from which a group counts as crowded
_MAX_CROWDING = 0.8  # the most that crowding adds to a share
_SHARED_RELIEF = 0.7  # what is left of a partner's relief when several go down at once
_BMDR_SLACK = 0.002  # the BMDR at another order may be this much higher than estimated,
_MARGIN_SLACK = 0.3  # and its margin smaller by this share
_ROUNDING = 1e-9  # more than the order of a sum can change a BMDR or a score by


class _Shares(NamedTuple):
    """As in `SearchTuning`, for one move."""

    partner_relief: float
    own_growth: float


@inline
def score_at(group: GroupView, ue: int, index: int, usable_bmdr: float) -> float:
    """A UE's score at the order with this index, if it has this BMDR after its margin."""
    starts = group.ues[ue].candidate_starts
    first = starts[index]
    end = starts[index + 1]
    for candidate in range(end - 1, first - 1, -1):
        if group.candidates[candidate].required_bmdr <= usable_bmdr:
            return group.candidates[candidate].spectral_efficiency
    return missed_score(group.candidates[first]) if first < end else -np.inf


@inline
def find_interference_shares(covariance: Complex, ues: Records[UeRow], shares: Real) -> None:
    """Fills `shares` from the LMMSE error covariance C [samples, layers, layers].

    [u, v] sums |Cᵢⱼ|² / (Cᵢᵢ Cⱼⱼ) over the layers i of u and j ≠ i of v. Each row adds up to 1,
    or to 0 if there are no samples.
    """
    for u in range(len(ues)):
        total = 1e-12  # a lone layer has no interference
        for v in range(len(ues)):
            shares[u, v] = 0
            for i in range(ues[u].first_layer, ues[u].first_layer + ues[u].num_layers):
                for j in range(ues[v].first_layer, ues[v].first_layer + ues[v].num_layers):
                    if i == j:
                        continue
                    for sample in range(len(covariance)):
                        both = covariance[sample, i, i].real * covariance[sample, j, j].real
                        shares[u, v] += power(covariance[sample, i, j]) / both
            total += shares[u, v]
        for v in range(len(ues)):
            shares[u, v] /= total


@inline
def offer_neighbours(
    group: GroupView,
    trial: Records[UeTrial],
    tuning: SearchTuning,
    to_beat: float,
    progress: Progress,
) -> None:
    """Adds those sets next to the tried one to the frontier whose bound is above `to_beat`:

    - each UE at each other order;
    - any two UEs one order lower;
    - all the single moves that pay by themselves, together;
    - every UE one order lower.
    """
    tried = progress.modulations
    mean_loss = 0.0
    all_paying = all_lower = tried
    for ue in range(len(trial)):
        all_lower = one_lower(all_lower, ue, group.ues)
        mean_loss += trial[ue].interference_loss / len(trial)
    crowding = min(tuning.crowding * max(mean_loss - _CROWDED_LOSS, 0.0), _MAX_CROWDING)
    single = _Shares(tuning.partner_relief + crowding, tuning.own_growth - crowding)
    several = _Shares(_SHARED_RELIEF * single.partner_relief, single.own_growth)
    no_relief = _Shares(0.0, single.own_growth)
    for ue in range(len(trial)):
        verdict = trial[ue]
        index = order_index(tried, ue)
        most_bmdr = (
            verdict.usable_bmdr[index] + max(verdict.interference_loss, 0.0) * single.partner_relief
        )
        verdict.best_case_score = max(
            verdict.score, score_at(group, ue, index, most_bmdr + _ROUNDING)
        )
    for ue in range(len(trial)):
        best_alone = total_score(trial)
        for index in range(NUM_ORDERS):
            if index != order_index(tried, ue) and may_use(group.ues[ue], index):
                moved = with_order_index(tried, ue, index)
                if _offer(group, trial, moved, single, to_beat, progress) > best_alone:
                    alone = _upper_bound(group, trial, moved, no_relief, progress)
                    if alone > best_alone:
                        all_paying = with_order_index(all_paying, ue, index)
                        best_alone = alone
        if single.partner_relief == 0:
            continue
        for other in range(ue):
            both_lower = one_lower(one_lower(tried, ue, group.ues), other, group.ues)
            _offer(group, trial, both_lower, several, to_beat, progress)
    for moved in (all_paying, all_lower):
        if moved != tried:
            _offer(group, trial, moved, several, to_beat, progress)


@inline
def _offer(
    group: GroupView,
    trial: Records[UeTrial],
    moved: int,
    shares: _Shares,
    to_beat: float,
    progress: Progress,
) -> float:
    """Returns the set's bound, or −∞ if it is hopeless. One offered again keeps its highest."""
    if _is_hopeless(group, trial, moved, progress.modulations):
        return -np.inf
    bound = _upper_bound(group, trial, moved, shares, progress)
    if bound > to_beat:
        for at in range(progress.frontier_size):
            entry = progress.frontier[at]
            if entry.modulations == moved:
                entry.upper_bound = max(entry.upper_bound, bound)
                return bound
        add_to_frontier(moved, bound, progress)
    return bound


@inline
def _is_hopeless(group: GroupView, trial: Records[UeTrial], moved: int, tried: int) -> bool:
    """Whether it would score less than the set `tried` even if each UE that moves got the top MCS
    of its new order. That rules out most sets, sooner than their bounds would."""
    gain = 0.0
    for ue in range(len(trial)):
        new = order_index(moved, ue)
        verdict = trial[ue]
        top = group.candidates[group.ues[ue].candidate_starts[new + 1] - 1].spectral_efficiency
        gain += (verdict.best_case_score if new == order_index(tried, ue) else top) - verdict.score
    return gain < -_ROUNDING


@inline
def add_to_frontier(modulations: int, bound: float, progress: Progress) -> None:
    if progress.frontier_size < MAX_FRONTIER:
        entry = progress.frontier[progress.frontier_size]
        entry.modulations = modulations
        entry.upper_bound = bound
        entry.is_tried = False
        progress.frontier_size += 1


@helper
def _upper_bound(
    group: GroupView, trial: Records[UeTrial], moved: int, shares: _Shares, progress: Progress
) -> float:
    """The score that the set `moved` may reach, seen from the trial under way."""
    tried = progress.modulations
    total = 0.0
    lowered = 0  # a bit for each UE that goes down, if that relieves its partners
    if shares.partner_relief > 0:
        for ue in range(len(trial)):
            lowered |= (order_index(moved, ue) < order_index(tried, ue)) << ue
    for ue in range(len(trial)):
        verdict = trial[ue]
        old = order_index(tried, ue)
        new = order_index(moved, ue)
        relief = 0.0
        if lowered:
            for other in range(len(trial)):
                if other != ue and lowered >> other & 1:
                    relief += shares.partner_relief * progress.interference_shares[ue, other]
        if new == old and relief == 0:
            total += verdict.score
            continue
        growth = shares.own_growth if new > old else 0.0
        bmdr = verdict.usable_bmdr[new] + verdict.interference_loss * (relief - growth)
        if new != old:
            bmdr += _BMDR_SLACK + _MARGIN_SLACK * verdict.margin
        total += score_at(group, ue, new, bmdr)
    return total
