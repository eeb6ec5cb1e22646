"""A UE's budget for any grant of one slot, in parts that a planner can add up by itself."""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Ints1D, Record, Records, dtype_of
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import context
from linkadapt.learning.account import WORKSPACE, Account, Workspace, features_of, has_belief
from linkadapt.learning.cell_prior import is_known, prior_of
from linkadapt.learning.context import DECODING, SINR, SPREAD, Changes, Weights
from linkadapt.learning.forecast import forecast, stale_std_db, uses_sinrs
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.pusch import Pusch
from linkadapt.learning.ue_state import Accounts


class Outline(Record):
    shift_db: float  # the expected SINR over the estimate's, without ageing
    std_db: float
    is_measured: bool  # as in `SinrBudget`
    # What other layers, another width or another subband add to that SINR, in dB, and to the
    # logarithm of its deviation.
    sinr_changes: Changes
    spread_changes: Changes


_OUTLINE = dtype_of(Outline)


@kernel
def outline_links(
    puschs: Records[Pusch], rows: Ints1D, detector: int, accounts: Accounts, model: LinkModel
) -> Records[Outline]:
    """For one transmission of each UE, on its whole band. `rows` holds each one's."""
    outlines: Any = np.zeros(len(puschs), _OUTLINE)
    work: Any = np.empty(1, WORKSPACE)
    for index in range(len(puschs)):
        account = Account(
            accounts.ues.status[rows[index]].standing,
            accounts.ues.histories[rows[index]],
            accounts.ues.loops[rows[index]],
            Weights(accounts.context, accounts.ues.contexts[rows[index]]),
            accounts.priors,
        )
        _outline(account, puschs[index], detector, model, work[0], outlines[index])
    return outlines  # type: ignore[no-any-return]


@inline
def _outline(
    account: Account,
    pusch: Pusch,
    detector: int,
    model: LinkModel,
    work: Workspace,
    outline: Outline,
) -> None:
    """The forecast is for the UE's usual shape, so that it does not take this one for its level."""
    history = account.history
    weights = account.weights
    outline.is_measured = uses_sinrs(history, pusch)
    level = forecast(history, pusch, history.sinrs.mean_shape_db, model, work.taps)
    outline.shift_db = level.level_db - pusch.level.value_db
    variance = stale_std_db(history, pusch) ** 2
    if has_belief(account, outline.is_measured):
        outline.shift_db += account.loop.anchor_db + account.loop.mean_db
        variance += account.loop.std_db**2
    elif outline.is_measured or is_known(account.priors, False, detector, pusch):
        prior = prior_of(account.priors, outline.is_measured, detector, pusch, model.tuning[0].loop)
        outline.shift_db += prior.mean_db
        variance += prior.std_db**2

    features, centred = features_of(account, work)
    context.describe(pusch, model.period_slots, weights, features)
    context.centre(features, weights, centred)
    centred[context.LEVEL] = 0
    centred[context.DETECTOR :] = 0
    for effect in (SINR, DECODING):
        outline.shift_db += context.read(weights, model.prior_variances, effect, centred).mean
        context.add_changes(weights, effect, features, outline.sinr_changes)
    spread = 0.0
    if outline.is_measured:
        spread = context.read(weights, model.prior_variances, SPREAD, centred).mean
        context.add_changes(weights, SPREAD, features, outline.spread_changes)
    outline.std_db = math.sqrt(variance + (level.std_db * math.exp(spread)) ** 2)
