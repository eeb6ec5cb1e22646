"""The accounts of a cell's UEs, a row for each, as kernels take them."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, Records3D, Singles2D, Singles3D, dtype_of
from linkadapt.columns import UeRow
from linkadapt.decision.belief import Belief
from linkadapt.decision.budget import Budgets, SinrBudget
from linkadapt.kernels.compiler import kernel
from linkadapt.learning.account import (
    WORKSPACE,
    Account,
    Standing,
    expect,
    write_budget,
    write_forecast,
)
from linkadapt.learning.context import Weights
from linkadapt.learning.forecast import History
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import OuterLoop
from linkadapt.learning.pusch import Pusch, SentBlock
from linkadapt.learning.receiver_table import CellLoss

BLANK_ROW = 0  # stands for every UE that has no state: it learns nothing, and has no history
_BUDGET = dtype_of(SinrBudget)
_BELIEF = dtype_of(Belief)


class UeStatus(Record):
    used_at: float  # when a request last named it
    # Whether its other records are in use. Until then they stay untouched, and so take no memory.
    has_history: bool
    has_feedback: bool
    standing: Standing
    # What feedback with no decision id leaves unsaid is as in the UE's latest grant.
    has_grant: bool
    latest_grant: SentBlock
    latest_crc_slot: int  # of such feedback, plus 1
    # The effective SINR that its latest block had, over its measured SINR or else its estimate's.
    gap_db: float
    gap_std_db: float


class UeStates(NamedTuple):
    status: Records[UeStatus]
    histories: Records[History]
    loops: Records[OuterLoop]
    contexts: Singles3D  # [rows, `context.ROWS`, features]


class Accounts(NamedTuple):
    """All that a cell has learnt."""

    ues: UeStates
    context: Singles2D  # the cell's own weights
    priors: Records3D[CellLoss]


@kernel
def budgets_of(
    puschs: Records[Pusch],
    ues: Records[UeRow],
    rows: Ints1D,
    accounts: Accounts,
    detectors: Ints1D,
    model: LinkModel,
) -> Budgets:
    """`rows` holds each UE's, and `detectors` each enabled detector's place among the cell's."""
    budgets: Any = np.zeros((len(detectors), len(ues)), _BUDGET)
    beliefs: Any = np.empty(len(ues), _BELIEF)
    room: Any = np.empty(1, WORKSPACE)
    for ue in range(len(ues)):
        account = Account(
            accounts.ues.status[rows[ue]].standing,
            accounts.ues.histories[rows[ue]],
            accounts.ues.loops[rows[ue]],
            Weights(accounts.context, accounts.ues.contexts[rows[ue]]),
            accounts.priors,
        )
        expected = expect(account, puschs[ue], 0.0, model, room[0])
        for index, detector in enumerate(detectors):
            budget = budgets[index, ue]
            if ues[ue].follows_outer_loop:
                write_budget(
                    account, puschs[ue], expected, detector, model, room[0], budget, beliefs[ue]
                )
            else:
                write_forecast(expected, budget)
            if ues[ue].is_in_shadow:
                budget.allowance = 1.0
                budget.probe_credit = 0.0
    return Budgets(budgets, beliefs, model.tuning)
