"""Replays a trace through the request path's own accounts and its rule for the MCS.

It leaves out what no tuning changes: the predictor, the search over modulation sets, and the cell's
prior for new UEs. So a transmission takes microseconds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records, dtype_of, zeros
from linkadapt.columns import UeRow
from linkadapt.configuration import Configuration
from linkadapt.decision.belief import Belief
from linkadapt.decision.budget import SinrBudget, shift_db
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.goodput import choose_mcs, expected_bler, most_bler
from linkadapt.decision.outlook import KEPT_JUDGED, Curve, JudgedMcs, Outlook, with_tail
from linkadapt.decision.waterfall import upper_tail
from linkadapt.kernels.compiler import generic_kernel, inline
from linkadapt.learning import context, credit, forecast
from linkadapt.learning.account import (
    WORKSPACE,
    Account,
    Workspace,
    expect,
    write_budget,
)
from linkadapt.learning.cell_prior import CellObservation, no_priors
from linkadapt.learning.context import Weights
from linkadapt.learning.forecast import History
from linkadapt.learning.lessons import Result, learn
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import OuterLoop
from linkadapt.learning.pusch import NOT_YET, OURS, Block
from linkadapt.learning.ue_state import Accounts, UeStates, UeStatus
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.tuning.trace import Recorded, Trace
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import read_group
from linkadapt.values import Group, Ue

_ORDER_EDGES_DB = (6.0, 13.0, 22.0)  # from QPSK to 16QAM, and so on
_MODEL_STD_DB = 0.1  # about that of `lmmse`
_BUDGET = dtype_of(SinrBudget)
_UE = dtype_of(UeRow)
_BELIEF = dtype_of(Belief)
_CURVE = dtype_of(Curve)
_JUDGED = dtype_of(JudgedMcs)
_OBSERVATION = dtype_of(CellObservation)


class Played(Record):
    """What one row of a trace got."""

    block: Block
    result: Result
    mcs: int  # its place among the candidates
    bits: float  # these two as expected of the true SINR
    bler: float
    predicted_bler: float
    # The effective SINR less its forecast, at the order that suits it, and that forecast's
    # deviation.
    error_db: float
    std_db: float


class Replayable(NamedTuple):
    trace: Trace
    candidates: Records[McsCandidate]  # [sizes, MCS]
    sizes: Ints  # of each row, as its place in those
    best_bits: Real  # of each row: those to expect of the best MCS for its true SINR

    @classmethod
    def of(cls, trace: Trace, configuration: Configuration) -> "Replayable":
        widths, sizes = np.unique(trace.rows["pusch"]["num_prbs"], return_inverse=True)
        ue = Ue(0, mcs_table=trace.mcs_table, target_bler=trace.target_bler)
        groups = [read_group(Group(Allocation(int(prbs)), [ue]), configuration) for prbs in widths]
        plan = plan_of(groups, configuration)
        # A size whose highest MCS cannot decode has the one below it again.
        starts = plan.ues["candidate_starts"]
        places = starts[:, :1] + np.arange((starts[:, -1] - starts[:, 0]).max())
        candidates = plan.candidates[np.minimum(places, starts[:, -1:] - 1)]
        return cls(trace, candidates, sizes, _best_bits(trace.rows, candidates, sizes))

    def without_crcs(self) -> "Replayable":
        """No MCS then bears on what is learnt, so a score is a smooth function of the tuning."""
        rows = self.trace.rows.copy()
        rows["is_granted"][:] = False
        return self._replace(trace=self.trace._replace(rows=rows))


def replay(cell: Replayable, model: LinkModel) -> tuple[Records[Played], Records[History]]:
    """Also gives each UE's history at the end."""
    rows = cell.trace.rows
    num_ues = int(rows["ue"].max()) + 1
    weights = np.zeros((num_ues + 1, context.ROWS, context.num_features(1)), np.float32)
    states = UeStates(
        zeros(UeStatus, num_ues), zeros(History, num_ues), zeros(OuterLoop, num_ues), weights[1:]
    )
    played = zeros(Played, len(rows))
    accounts = Accounts(states, weights[0], no_priors(1).summaries)
    _replay(rows, cell.candidates, cell.sizes, accounts, model, played)
    return played, states.histories


@generic_kernel
def _best_bits(rows: Records[Recorded], candidates: Records[McsCandidate], sizes: Ints) -> Real:
    bits = np.zeros(len(rows))
    for index in range(len(rows)):
        for place in range(candidates.shape[1]):
            mcs = candidates[sizes[index], place]
            bits[index] = max(bits[index], mcs.tbs_bits * (1 - _true_bler(rows[index], mcs)))
    return bits


@generic_kernel
def _replay(
    rows: Records[Recorded],
    candidates: Records[McsCandidate],
    sizes: Ints,
    accounts: Accounts,
    model: LinkModel,
    played: Records[Played],
) -> None:
    work: Any = np.empty(1, WORKSPACE)
    observations: Any = np.empty(2, _OBSERVATION)
    budgets: Any = np.zeros(2, _BUDGET)  # The second stays blank.
    ues: Any = np.zeros(1, _UE)  # with no `harq`
    beliefs: Any = np.empty(1, _BELIEF)
    judged: Any = np.empty(KEPT_JUDGED + 1, _JUDGED)
    curves: Any = np.empty(candidates.shape[1], _CURVE)
    sinr_db = np.empty(len(ALL_ORDERS))
    guesses = np.zeros(len(accounts.ues.status), np.int64)
    num_known = 0
    for index in range(len(rows)):
        while rows[num_known].known_from <= index:
            account = Account(
                accounts.ues.status[rows[num_known].ue].standing,
                accounts.ues.histories[rows[num_known].ue],
                accounts.ues.loops[rows[num_known].ue],
                Weights(accounts.context, accounts.ues.contexts[rows[num_known].ue]),
                accounts.priors,
            )
            known = played[num_known]
            learn(account, known.block, known.result, model, work[0], observations)
            num_known += 1
        row = rows[index]
        account = Account(
            accounts.ues.status[row.ue].standing,
            accounts.ues.histories[row.ue],
            accounts.ues.loops[row.ue],
            Weights(accounts.context, accounts.ues.contexts[row.ue]),
            accounts.priors,
        )
        budgets[0] = budgets[1]
        outlook = Outlook(
            ues[0], sinr_db, curves, _MODEL_STD_DB, 0.0, budgets[0], beliefs[0], judged
        )
        played[index].mcs = guesses[row.ue]
        _grant(row, candidates[sizes[index], :], account, model, work[0], outlook, played[index])
        guesses[row.ue] = played[index].mcs


@inline
def _grant(
    row: Recorded,
    candidates: Records[McsCandidate],
    account: Account,
    model: LinkModel,
    work: Workspace,
    room: Outlook,
    played: Played,
) -> None:
    """Fills `played`, whose `mcs` is a guess. A UE of which nothing is known gets the lowest
    MCS."""
    tuning = model.tuning[0]
    budget = room.budget
    block = played.block
    block.pusch = row.pusch
    pusch = block.pusch
    pusch.known_until = NOT_YET
    by_weight_db = tuning.ageing.mean_error_weight * row.by_mean_error_db
    pusch.gain_db += by_weight_db
    block.reported_db = pusch.level.value_db + pusch.gain_db
    if not pusch.has_estimate:
        forecast.stand_in_for_estimate(account.history, block)
    is_granted = row.is_granted and (pusch.has_estimate or account.history.sinrs.count > 0)
    write_budget(
        account,
        pusch,
        expect(account, pusch, 0.0, model, work),
        0,
        model,
        work,
        budget,
        room.belief,
    )
    for order in range(len(ALL_ORDERS)):
        shape_db = (1 - budget.plain_weight) * (row.by_order_db[order] - by_weight_db)
        room.sinr_db[order] = block.reported_db + shape_db + shift_db(budget)
    for place in range(len(candidates)):
        room.curves[place].threshold_db = candidates[place].threshold_db
        room.curves[place].width_db = candidates[place].width_db
        room.curves[place].doubt_db = _MODEL_STD_DB
    suited = 1
    for edge_db in _ORDER_EDGES_DB:
        suited += room.sinr_db[2] > edge_db
    played.error_db = row.true_db[suited] - room.sinr_db[suited]
    played.std_db = math.hypot(budget.forecast.std_db, budget.context.std_db)
    block.model_std_db = _MODEL_STD_DB
    std_db = with_tail(row.estimate_std_db, candidates[0].target_probit, tuning.estimate.tail_power)
    block.estimate_std_db = 0.0 if budget.is_measured else std_db
    outlook = Outlook(
        room.ue,
        room.sinr_db,
        room.curves,
        _MODEL_STD_DB,
        block.estimate_std_db,
        budget,
        room.belief,
        room.judged,
    )
    usual, pick = choose_mcs(candidates, played.mcs, outlook, tuning.probe)
    played.mcs = pick if is_granted else 0
    mendable_bler = expected_bler(candidates, played.mcs, outlook)
    mcs = candidates[played.mcs]
    block.effective_db = room.sinr_db[mcs.modulation_order >> 1] - shift_db(budget)
    block.threshold_db = mcs.threshold_db
    block.width_db = mcs.width_db
    block.target_bler = mcs.target_bler
    is_within = mendable_bler <= most_bler(candidates, played.mcs, outlook)
    block.is_on_credit = budget.has_belief and (is_within or pick > usual)
    forecast.note_grant(account.history, pusch, model, work.taps)

    result = played.result
    result.probe_bler = mendable_bler if is_granted and pick > usual else 0.0
    if is_granted and account.standing.has_loop:
        credit.count_grant(account.standing.credit, result.probe_bler)
    headroom_db = row.true_db[mcs.modulation_order >> 1] - mcs.threshold_db
    result.has_outcome = True
    result.ack = headroom_db > row.luck_stds * mcs.width_db and not row.is_lost
    result.has_crc = is_granted
    result.has_sinr = row.has_sinr
    result.sinr_db = row.sinr_db
    result.chooser = OURS
    played.bler = _true_bler(row, mcs) if is_granted else math.nan
    played.bits = mcs.tbs_bits * (1 - played.bler)
    played.predicted_bler = budget.unmendable_bler + (1 - budget.unmendable_bler) * mendable_bler


@inline
def _true_bler(row: Recorded, mcs: McsCandidate) -> float:
    headroom_db = row.true_db[mcs.modulation_order >> 1] - mcs.threshold_db
    return 1.0 if row.is_lost else upper_tail(headroom_db / mcs.width_db)
