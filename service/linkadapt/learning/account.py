"""The account of one UE's link, and the budget that it gives a transmission. This only reads it:
`learning.lessons` writes."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Records, dtype_of
from linkadapt.checks import MAX_DETECTORS
from linkadapt.decision.belief import Belief, ByHypothesis
from linkadapt.decision.budget import SinrBudget
from linkadapt.kernels.compiler import helper, inline
from linkadapt.learning import changes, context, credit, outer_loop
from linkadapt.learning.ageing import ageing_of
from linkadapt.learning.cell_prior import is_known, prior_of
from linkadapt.learning.context import DECODING, DETECTOR, LEVEL, SINR, SPREAD, Reading, Weights
from linkadapt.learning.credit import Credit
from linkadapt.learning.forecast import History, forecast, stale_std_db, uses_sinrs
from linkadapt.learning.kriging import Taps
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import OuterLoop, Sums
from linkadapt.learning.pusch import Pusch, layer_split_db, power_db
from linkadapt.learning.receiver_table import CellLoss

_MAX_FEATURES = context.num_features(MAX_DETECTORS)


class Standing(Record):
    """The small parts of an account."""

    has_loop: bool
    credit: Credit
    nacks: int  # that the loop has learnt from, up to MAX_NACKS
    missed_share: float  # of its blocks, whose SINRs show that they were never sent
    has_settled: bool  # and told its cell
    num_strays: int  # the latest SINRs in a row that were far from their forecasts


class Account(NamedTuple):
    standing: Standing
    history: History
    loop: OuterLoop
    weights: Weights  # of the context, its cell's too
    priors: Records[CellLoss]  # its cell's, as `CellPriors.summaries`


class Workspace(Record):
    taps: Taps
    sums: Sums
    belief: Belief
    failures: ByHypothesis
    features: Annotated[Real, (np.float32, (_MAX_FEATURES,))]  # x and x − x̄, as in `context`
    centred: Annotated[Real, (np.float32, (_MAX_FEATURES,))]


WORKSPACE: Any = dtype_of(Workspace)


class Expectation(NamedTuple):
    """Of the SINR that the receiver would report for a transmission."""

    is_measured: bool  # by measured SINRs, or else by estimates alone
    forecast_db: float  # over what the estimate gives
    level_change_db: float  # the forecaster's part of that
    fading_db: float  # its deviation, as errors have shown it,
    assumed_std_db: float  # and a further one that none has
    running_db: float  # the like of `forecast_db`, by a running mean,
    running_std_db: float  # and its deviation
    shape_db: float  # as in `Level`
    plain_weight: float  # these two as in `SinrBudget`
    reported_db: float
    context: Reading  # of the SINR effect
    spread_variance: float  # of the SPREAD effect, which is in `fading_db`


@inline
def features_of(account: Account, work: Workspace) -> tuple[Real, Real]:
    """x and x − x̄."""
    count = account.weights.ue.shape[1]
    return work.features[:count], work.centred[:count]


@helper
def expect(
    account: Account, pusch: Pusch, detector_db: float, model: LinkModel, work: Workspace
) -> Expectation:
    """`detector_db` is what the detector's equaliser reports on the estimate, over what LMMSE does.
    It leaves the features and the forecaster's taps in `work`."""
    is_measured = uses_sinrs(account.history, pusch)
    ageing = ageing_of(pusch, model.tuning[0].ageing)
    features, centred = features_of(account, work)
    context.describe(pusch, model.period_slots, account.weights, features)
    context.centre(features, account.weights, centred)
    of_sinr = context.read(account.weights, model.prior_variances, SINR, centred)
    shared_db = power_db(pusch.full_power_prbs, pusch.num_prbs) + layer_split_db(pusch.num_layers)
    shape_db = pusch.gain_db + detector_db - shared_db + ageing.mean_db + of_sinr.mean
    level = forecast(account.history, pusch, shape_db, model, work.taps)
    level_change_db = level.level_db - pusch.level.value_db
    assumed_std_db = stale_std_db(account.history, pusch)
    spread = Reading(0.0, 0.0)
    fading_db = level.std_db
    if is_measured:
        spread = context.read(account.weights, model.prior_variances, SPREAD, centred)
    else:
        fading_db = math.hypot(fading_db, pusch.shape.anywhere_std_db)
        assumed_std_db = math.hypot(assumed_std_db, ageing.std_db)
    spread_scale = math.exp(min(max(spread.mean, -context.MAX_SPREAD), context.MAX_SPREAD))
    return Expectation(
        is_measured=is_measured,
        forecast_db=level_change_db + ageing.mean_db,
        level_change_db=level_change_db,
        fading_db=fading_db * spread_scale,
        assumed_std_db=assumed_std_db,
        running_db=level.running_mean_db - pusch.level.value_db + ageing.mean_db,
        running_std_db=level.running_std_db,
        shape_db=shape_db,
        plain_weight=1 - level.informed_weight if is_measured else 0.0,
        reported_db=pusch.level.value_db + pusch.gain_db + detector_db,
        # With no SINRs its weights stay unknown, and those of the DECODING effect stand for both.
        context=Reading(of_sinr.mean, of_sinr.variance if is_measured else 0.0),
        spread_variance=spread.variance,
    )


@helper
def decoding_effect(
    account: Account, detector: int, sinr_db: float, model: LinkModel, work: Workspace
) -> Reading:
    """Completes the features that `expect` left with a detector and a reported SINR."""
    features, centred = features_of(account, work)
    features[LEVEL] = min(max(sinr_db / 10, -1.0), 3.0)
    for feature in range(DETECTOR, len(features)):
        features[feature] = feature == DETECTOR + detector
    context.centre(features, account.weights, centred)
    return context.read(account.weights, model.prior_variances, DECODING, centred)


@inline
def has_belief(account: Account, is_measured: bool) -> bool:
    return account.standing.has_loop and account.loop.is_measured == is_measured


@helper
def write_budget(
    account: Account,
    pusch: Pusch,
    expected: Expectation,
    detector: int,
    model: LinkModel,
    work: Workspace,
    budget: SinrBudget,
    belief: Belief,
) -> None:
    """Fills a blank `budget`, and if that `has_belief`, the `belief`. `work` is as `expect` left
    it. What the detector makes of the context is given with the outer loop."""
    write_forecast(expected, budget)
    sinr_db = expected.reported_db + expected.forecast_db + expected.context.mean
    decoding = decoding_effect(account, detector, sinr_db, model, work)
    of_detector_db = context.of_detectors(account.weights, features_of(account, work)[1])
    budget.context.mean_db += decoding.mean - of_detector_db
    loop = account.loop
    if has_belief(account, expected.is_measured):
        budget.context.std_db = math.sqrt(expected.context.variance + decoding.variance)
        budget.outer_loop.mean_db = loop.anchor_db + loop.mean_db + of_detector_db
        budget.outer_loop.std_db = loop.std_db
        budget.has_belief = True
        budget.belief_mean_db = loop.mean_db
        heard = (1 - outer_loop.read_belief(loop, belief)) * (1 - account.standing.missed_share)
        budget.unmendable_bler = 1 - heard
        budget.allowance = credit.allowance(account.standing.credit)
        budget.odds_of_better = changes.odds_of_better(
            account.weights, features_of(account, work)[0]
        )
        budget.probe_credit = credit.for_probes(account.standing.credit)
    elif expected.is_measured or is_known(account.priors, False, detector, pusch):
        prior = prior_of(
            account.priors, expected.is_measured, detector, pusch, model.tuning[0].loop
        )
        budget.outer_loop.mean_db = prior.mean_db
        budget.outer_loop.std_db = prior.std_db


@inline
def write_forecast(expected: Expectation, budget: SinrBudget) -> None:
    """The part of a budget that no CRC has a say in."""
    budget.forecast.mean_db = expected.forecast_db
    budget.forecast.std_db = math.hypot(expected.fading_db, expected.assumed_std_db)
    budget.assumed_std_db = expected.assumed_std_db
    budget.is_measured = expected.is_measured
    budget.plain_weight = expected.plain_weight
    budget.reported_db = expected.reported_db
    budget.sinr_context_db = expected.context.mean
    budget.context.mean_db = expected.context.mean
    budget.context.std_db = math.sqrt(expected.context.variance)
