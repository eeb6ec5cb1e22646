"""What one transmission teaches a UE's account, whoever chose its MCS.

Its SINR teaches the forecaster, and the context's effects on the SINR and on its spread. Its CRC
teaches the outer loop, and the context's effect on decoding. A CRC that comes with a SINR is judged
at that SINR, so that no error of the forecast blurs it.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Record, Records
from linkadapt.decision.belief import LOGISTIC_GAIN, Link, mendable_bler, total_std_db
from linkadapt.kernels.compiler import helper, inline
from linkadapt.learning import changes, context, credit, forecast, outer_loop
from linkadapt.learning.account import (
    Account,
    Expectation,
    Workspace,
    decoding_effect,
    expect,
    features_of,
    has_belief,
)
from linkadapt.learning.cell_prior import CellObservation, observe, prior_of
from linkadapt.learning.context import DECODING, SINR, SPREAD, Surprise
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import LOST, Prior, Verdict
from linkadapt.learning.pusch import NEVER_RECEIVED_DB, OURS, UNKNOWN, Block

MAX_NACKS = 1000  # counted
# A SINR is a stray if it misses its forecast by so many deviations and dB. A PHY reports such for
# a grant that its UE missed. So many in a row are the truth.
_STRAY_STDS = 3.5
_STRAY_DB = 12.0
_STRAYS_IN_A_ROW = 3
_UNDECODABLE_DB = -7.0  # below MCS 0. A SINR there is a stray from a third of those dB on.
_OURS_UP_TO = 3.0  # times the target. A grant may have twice, and was chosen some CRCs ago.
_MAX_SCORE = 3.0  # an error counts as at most so many deviations
_LEAST_NOISE_DB = 0.05
_SPREAD_QUANTILES = (0.01, 0.2)  # the deviation is made to fit at the target, within these
_CERTAIN_DB = 3.0  # a CRC this far and 3 deviations from its threshold was to be expected
_SETTLED_CRCS = 32  # after so many, and a NACK to bound it from above, an offset is worth telling
_SETTLED_SHARE = 0.3  # unless a ceiling or a loss is this likely


class Result(Record):
    """What came back of a block."""

    has_outcome: bool
    ack: bool
    has_crc: bool  # That outcome is of a first round, whose MCS is known.
    has_sinr: bool
    sinr_db: float
    chooser: int
    is_lowest_mcs: bool
    probe_bler: float  # as in `credit.count_grant`
    moved_db: float  # the deviation that PRBs add which are not those of its estimate


class Learnt(NamedTuple):
    was_lost: float  # as in `Verdict`
    num_observations: int  # for the cell
    # The effective SINR that the block had, as far as that is known, and its deviation.
    sinr_db: float
    std_db: float


@helper
def learn(
    account: Account,
    block: Block,
    result: Result,
    model: LinkModel,
    work: Workspace,
    observations: Records[CellObservation],
) -> Learnt:
    """`observations` is room for two."""
    detector_db = block.reported_db - (block.pusch.level.value_db + block.pusch.gain_db)
    expected = expect(account, block.pusch, detector_db, model, work)
    change_db = expected.forecast_db + expected.context.mean
    error_db = result.sinr_db - (block.reported_db + change_db)
    is_stray = (
        result.has_sinr and result.has_outcome and _is_stray(account, expected, result, error_db)
    )
    is_measured = result.has_sinr and not is_stray
    sinr_db = block.reported_db + change_db + (error_db if is_measured else 0.0)
    decoding = decoding_effect(account, block.detector, sinr_db, model, work)

    fading = expected.fading_db**2 + expected.context.variance + decoding.variance
    doubt = block.model_std_db**2 + block.estimate_std_db**2 + expected.assumed_std_db**2
    as_forecast = Link(
        sinr_db=block.effective_db + change_db + decoding.mean,
        threshold_db=block.threshold_db,
        width_db=block.width_db,
        fading_db=math.sqrt(fading),
        doubt_db=math.sqrt(doubt + result.moved_db**2),
    )
    link = as_forecast
    if is_measured:
        link = Link(
            sinr_db=as_forecast.sinr_db + error_db,
            threshold_db=block.threshold_db,
            width_db=block.width_db,
            fading_db=math.sqrt(decoding.variance),
            doubt_db=block.model_std_db,
        )
    is_on_credit = result.chooser == OURS and block.is_on_credit
    if result.chooser == UNKNOWN and result.has_crc and account.standing.has_loop:
        is_on_credit = _might_have_chosen(account, block, result, as_forecast, work)

    if result.has_sinr and expected.is_measured and result.sinr_db > _UNDECODABLE_DB:
        _learn_context(account, block, expected, error_db, model, work)
    if is_measured:
        level_db = block.pusch.level.value_db + expected.level_change_db + error_db
        forecast.add_sinr(
            account.history, block.pusch, level_db, expected.shape_db, model, work.taps
        )

    count = 0
    is_of_sinr = is_measured or expected.is_measured
    was_missed = is_stray and not result.ack
    was_lost = 1.0 if was_missed else 0.0
    has_crc = result.has_crc and not was_missed
    if result.has_crc:
        step = 1 / model.tuning[0].loop.lost_over
        account.standing.missed_share += step * (was_missed - account.standing.missed_share)
    if has_crc and _needs_new_loop(account, block, link, is_of_sinr, result, model):
        if not account.standing.has_loop and not expected.is_measured:
            _observe_first_crc(block, as_forecast, False, result.ack, observations[count])
            count += 1
        if is_of_sinr:
            _observe_first_crc(block, link, True, result.ack, observations[count])
            count += 1
        _start_loop(account, block, link, is_of_sinr, model, work)
    if has_crc and has_belief(account, is_of_sinr):
        was_lost = _learn_from_crc(account, block, link, result.ack, model, work)
        if is_on_credit:
            mendable_nacks = 0.0 if result.ack else 1 - was_lost
            credit.settle(
                account.standing.credit, block.target_bler, result.probe_bler, mendable_nacks
            )
        if count == 0 and result.ack and _has_just_settled(account, work):
            count = _observe_offset(account, block, observations)

    offset_db = account.loop.anchor_db + account.loop.mean_db if account.standing.has_loop else 0.0
    features, centred = features_of(account, work)
    sinr_shift_db, decoding_shift_db = context.note_usual(features, centred, account.weights)
    forecast.shift_sinrs(account.history, sinr_shift_db)
    outer_loop.move_anchor(account.loop, decoding_shift_db + (0.0 if is_of_sinr else sinr_shift_db))
    had_db = NEVER_RECEIVED_DB if was_missed else link.sinr_db + offset_db
    std_db = math.sqrt(link.fading_db**2 + link.doubt_db**2 + account.loop.std_db**2)
    return Learnt(was_lost, count, had_db, std_db)


@inline
def _is_stray(account: Account, expected: Expectation, result: Result, error_db: float) -> bool:
    standing = account.standing
    std_db = math.hypot(expected.fading_db, expected.assumed_std_db)
    if result.sinr_db < _UNDECODABLE_DB and not result.ack:
        return -error_db > max(_STRAY_STDS * std_db, _STRAY_DB / 3)
    is_far = expected.is_measured and abs(error_db) > max(_STRAY_STDS * std_db, _STRAY_DB)
    standing.num_strays = min(standing.num_strays + 1, _STRAYS_IN_A_ROW) if is_far else 0
    return 0 < standing.num_strays < _STRAYS_IN_A_ROW


@inline
def _might_have_chosen(
    account: Account, block: Block, result: Result, link: Link, work: Workspace
) -> bool:
    """Whether the block's BLER was to be within what a grant of ours may have, or it may be the
    probe that a map offered."""
    outer_loop.read_belief(account.loop, work.belief)
    bler = mendable_bler(work.belief, _anchored(account, link), work.failures)
    is_bold = bler > block.target_bler * (1.0 if result.is_lowest_mcs else _OURS_UP_TO)
    was_offered = account.standing.credit.has_offer and not result.is_lowest_mcs
    credit.note_unknown_crc(account.standing.credit, is_bold)
    return was_offered or not is_bold


@inline
def _anchored(account: Account, link: Link) -> Link:
    sinr_db = link.sinr_db + account.loop.anchor_db
    return Link(sinr_db, link.threshold_db, link.width_db, link.fading_db, link.doubt_db)


@inline
def _learn_context(
    account: Account,
    block: Block,
    expected: Expectation,
    error_db: float,
    model: LinkModel,
    work: Workspace,
) -> None:
    """From the error of a measured SINR's forecast. Its effect on the SINR learns from the error of
    a running mean instead: a sharp filter can turn the sign of an error that recurs with the TDD
    pattern, and the weights would run away."""
    centred = features_of(account, work)[1]
    tuning = model.tuning[0].context
    further_variance = expected.assumed_std_db**2 + expected.context.variance + _LEAST_NOISE_DB**2
    std_db = math.sqrt(expected.running_std_db**2 + further_variance)
    running_error_db = error_db + expected.forecast_db - expected.running_db
    score = min(max(running_error_db / std_db, -_MAX_SCORE), _MAX_SCORE)
    surprise = Surprise(slope=score / std_db, curvature=1 / std_db**2)
    context.learn(account.weights, model.prior_variances, SINR, centred, surprise, tuning)
    changes.watch_sinr(account.weights, model.prior_variances, centred, score, tuning.sinr_change)

    # Errors are seldom normal, and only their lower tail costs blocks. So the deviation learns from
    # whether an error fell below the quantile that a logistic law of it gives the target.
    share = min(max(block.target_bler, _SPREAD_QUANTILES[0]), _SPREAD_QUANTILES[1])
    log_odds = math.log((1 - share) / share)
    std_db = math.sqrt(expected.fading_db**2 + further_variance)
    is_below = LOGISTIC_GAIN * error_db / std_db < -log_odds
    falls_per_unit = share * (1 - share) * log_odds  # as the logarithm of the deviation grows
    variance = share * (1 - share) + falls_per_unit**2 * expected.spread_variance
    slope = falls_per_unit * (is_below - share) / variance
    surprise = Surprise(slope=slope, curvature=falls_per_unit**2 / variance)
    context.learn(account.weights, model.prior_variances, SPREAD, centred, surprise, tuning)


@inline
def _needs_new_loop(
    account: Account, block: Block, link: Link, is_of_sinr: bool, result: Result, model: LinkModel
) -> bool:
    """Once SINRs come with CRCs, the offset is from those. Until then an estimate is preferred. A
    CRC that was certain starts no loop, as at the top MCS of a very strong UE."""
    if account.standing.has_loop:
        is_preferred = result.has_sinr or account.history.is_paired if is_of_sinr else True
        return is_preferred and account.loop.is_measured != is_of_sinr
    prior = prior_of(account.priors, is_of_sinr, block.detector, block.pusch, model.tuning[0].loop)
    headroom_db = link.sinr_db + prior.mean_db - link.threshold_db
    std_db = math.hypot(prior.std_db, total_std_db(link))
    return (headroom_db if result.ack else -headroom_db) <= _CERTAIN_DB + 3 * std_db


@inline
def _start_loop(
    account: Account, block: Block, link: Link, is_of_sinr: bool, model: LinkModel, work: Workspace
) -> None:
    """From what the cell knows. An estimate's own error may last, so it widens that."""
    tuning = model.tuning[0].loop
    known = prior_of(account.priors, is_of_sinr, block.detector, block.pusch, tuning)
    prior = Prior(known.mean_db, math.hypot(known.std_db, link.doubt_db), known.unexpected_share)
    outer_loop.start(account.loop, prior, block.target_bler, tuning, work.sums)
    account.loop.is_measured = is_of_sinr
    standing = account.standing
    standing.has_loop = True
    standing.has_settled = False
    standing.nacks = 0
    credit.open_credit(standing.credit, block.target_bler)


@inline
def _learn_from_crc(
    account: Account,
    block: Block,
    link: Link,
    ack: bool,
    model: LinkModel,
    work: Workspace,
) -> float:
    """Returns the probability that no MCS would have decoded."""
    tuning = model.tuning[0]
    verdict = outer_loop.learn(
        account.loop, _anchored(account, link), ack, block.target_bler, tuning.loop, work.sums
    )
    account.standing.nacks = min(account.standing.nacks + (not ack), MAX_NACKS)
    features, centred = features_of(account, work)
    surprise = _surprise_of_crc(verdict, ack, tuning.context.least_odds_per_db)
    context.learn(
        account.weights, model.prior_variances, DECODING, centred, surprise, tuning.context
    )
    shift_db = changes.watch_crc(
        account.weights,
        model.prior_variances,
        features,
        verdict,
        ack,
        account.loop.is_measured,
        tuning.context.decoding_change,
    )
    outer_loop.move_anchor(account.loop, shift_db)
    return verdict.was_lost


@inline
def _surprise_of_crc(verdict: Verdict, ack: bool, least_odds_per_db: float) -> Surprise:
    """Blocks that the loop takes for lost may only have been of a bad kind. So the logarithm of the
    odds of an ACK is taken to rise with the SINR by at least so much."""
    variance = max(verdict.bler * (1 - verdict.bler), 1e-9)
    odds_per_db = max(verdict.acks_per_db / variance, least_odds_per_db)
    more_acks = verdict.bler - (not ack)
    return Surprise(slope=odds_per_db * more_acks, curvature=odds_per_db**2 * variance)


@inline
def _has_just_settled(account: Account, work: Workspace) -> bool:
    standing = account.standing
    is_plain = max(account.loop.ceiling_share, work.sums.by_state[LOST]) < _SETTLED_SHARE
    is_bounded = account.loop.num_crcs >= _SETTLED_CRCS and standing.nacks > 0
    if standing.has_settled or not (is_plain and is_bounded):
        return False
    standing.has_settled = True
    return True


@inline
def _observe_first_crc(
    block: Block, link: Link, is_measured: bool, ack: bool, out: CellObservation
) -> None:
    observe(block, is_measured, link.threshold_db - link.sinr_db, total_std_db(link), out)
    out.is_first_crc = True
    out.ack = ack


@inline
def _observe_offset(account: Account, block: Block, observations: Records[CellObservation]) -> int:
    """An offset from measured SINRs also tells that from estimates. Returns how many it filled."""
    loop = account.loop
    history = account.history
    offset_db = loop.anchor_db + loop.mean_db
    observe(block, loop.is_measured, offset_db, loop.std_db, observations[0])
    if not (loop.is_measured and history.is_paired and history.estimates.count):
        return 1
    offset_db += history.sinrs.mean_db - history.estimates.mean_db
    observe(block, False, offset_db, loop.std_db, observations[1])
    return 2
