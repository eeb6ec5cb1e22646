"""What a lookup must know to move a decided grant by some dB: where the rule for the MCS would
switch, and how the BLER falls around there."""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, dtype_of
from linkadapt.columns import UeRow
from linkadapt.decision.belief import LOGISTIC_GAIN, total_std_db
from linkadapt.decision.budget import Budgets, SinrBudget
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.goodput import choose_mcs, expected_bler
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.outlook import KEPT_JUDGED, Curve, JudgedMcs, Outlook, link_of
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.tuning import ProbeTuning
from linkadapt.nr.mcs import ALL_ORDERS

_WIDEST_MARGIN_DB = 16.0
_HALVINGS = 8  # of that, down to 0.06 dB
_TELLING_BLERS = (1e-9, 0.4)  # between which a BLER and its margin give a deviation


class Margin(Record):
    """Of one grant, as it would be without a probe."""

    mcs_index: int
    bler: float  # of the blocks that are not lost anyway
    headroom_db: float  # the expected SINR, over that at which half of this MCS's blocks fail
    margin_db: float  # the least headroom with which the rule picks an MCS
    std_db: float  # with which a logistic curve has the BLER that is expected at that headroom
    probe_db: float  # by which the grant's probe is bolder, or 0
    reported_db: float  # the SINR that the receiver is expected to report


_MARGIN = dtype_of(Margin)
_BUDGET = dtype_of(SinrBudget)
_CURVE = dtype_of(Curve)
_JUDGED = dtype_of(JudgedMcs)


@kernel
def find_margins(
    ues: Records[UeRow],
    all_candidates: Records[McsCandidate],
    budgets: Budgets,
    chosen: Ints1D,
    grants: Records[GrantRecord],
) -> Records[Margin]:
    """For a decided batch whose groups each have one UE. The last two are as in `Choices`."""
    margins: Any = np.zeros(len(ues), _MARGIN)
    budget: Any = np.empty(1, _BUDGET)
    curves: Any = np.empty(len(all_candidates), _CURVE)
    judged: Any = np.empty(KEPT_JUDGED + 1, _JUDGED)
    sinr_db = np.empty(len(ALL_ORDERS))
    for index in range(len(ues)):
        starts = ues[index].candidate_starts
        grant = grants[index]
        budget[0] = budgets.by_detector[chosen[index], index]
        budget[0].probe_credit = 0.0
        outlook = Outlook(
            ue=ues[index],
            sinr_db=sinr_db,
            curves=curves,
            model_std_db=grant.prospect.model_std_db,
            estimate_std_db=grant.prospect.estimate_std_db,
            budget=budget[0],
            belief=budgets.beliefs[index],
            judged=judged,
        )
        candidates = all_candidates[starts[0] : starts[-1]]
        _find_margin(candidates, grant, outlook, budgets.tuning[0].probe, margins[index])
    return margins  # type: ignore[no-any-return]


@inline
def _find_margin(
    candidates: Records[McsCandidate],
    grant: GrantRecord,
    outlook: Outlook,
    probes: ProbeTuning,
    margin: Margin,
) -> None:
    usual = 0
    for place in range(len(candidates)):
        outlook.curves[place].threshold_db = candidates[place].threshold_db
        outlook.curves[place].width_db = candidates[place].width_db
        outlook.curves[place].doubt_db = outlook.model_std_db
        if candidates[place].mcs_index == grant.mcs_index:
            usual = place
    margin.bler = grant.mendable_bler
    if grant.is_probe:
        usual = _pick_at(grant.prospect.expected_db, candidates, usual, outlook, probes)
        margin.bler = expected_bler(candidates, usual, outlook)
        margin.probe_db = grant.threshold_db - candidates[usual].threshold_db
    budget = outlook.budget
    margin.mcs_index = candidates[usual].mcs_index
    margin.headroom_db = grant.prospect.expected_db - candidates[usual].threshold_db
    margin.reported_db = grant.reported_db + budget.forecast.mean_db + budget.sinr_context_db

    # The lowest MCS is picked at any SINR, so the next one shows the margin.
    watched = min(max(usual, 1), len(candidates) - 1)
    threshold_db = candidates[watched].threshold_db
    margin.margin_db = step_db = _WIDEST_MARGIN_DB
    for _ in range(_HALVINGS):
        step_db /= 2
        sinr_db = threshold_db + margin.margin_db - step_db
        if _pick_at(sinr_db, candidates, watched, outlook, probes) >= watched:
            margin.margin_db -= step_db
    _pick_at(threshold_db + margin.margin_db, candidates, watched, outlook, probes)
    bler = expected_bler(candidates, watched, outlook)
    margin.std_db = total_std_db(link_of(candidates, watched, outlook))
    if _TELLING_BLERS[0] < bler < _TELLING_BLERS[1]:
        margin.std_db = LOGISTIC_GAIN * margin.margin_db / math.log((1 - bler) / bler)


@inline
def _pick_at(
    sinr_db: float,
    candidates: Records[McsCandidate],
    guess: int,
    outlook: Outlook,
    probes: ProbeTuning,
) -> int:
    for order in range(len(ALL_ORDERS)):
        outlook.sinr_db[order] = sinr_db
    return choose_mcs(candidates, guess, outlook, probes).usual
