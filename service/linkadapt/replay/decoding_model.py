"""How a log's receiver decodes, fitted in hindsight to its CRCs. No forecast of ours has a part.

A block with the reported SINR s, whose MCS has the threshold t on AWGN, decodes with

    P = (1 − its UE's share of lost blocks) / (1 + exp(−z)),    z = slope × (s − t) + offsets.

The offsets are by MCS, SINR, width, rank, UE and place in the TDD pattern, and by the SINRs of the
UE's neighbouring blocks, which average the noise of s out. Each weight has a prior with heavy
tails, so that one UE or slot may be far off. The fit is Newton's method inside EM.
"""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.diagnosis.puschs import Puschs, power_limit_db

_SINR_RANGE_DB = (-20.0, 40.0)
_MOST_UES = 48  # that have weights of their own, the busiest first
# The priors, in units of z. They only keep a short log's fit sane: a slope of 2 is a scatter of
# 0.85 dB around the threshold.
_SLOPE = 2.0
_SLOPE_STD = 0.7
_OFFSET_STD = 4.0
_UE_STD = 1.0
_PLACE_STD = 0.5
_MCS_STD = 1.0
_MCS_WEIGHTS = 32  # which are the last ones. A higher MCS index shares the last.
_PER_DB_STD = 0.2
_NEIGHBOURS_STD = 1.0
_NEIGHBOURS = (1, 4)  # on each side, in each of two means
_PER_OCTAVE_STD = 0.5
_PRIOR_DEGREES = 2  # of its Student's t
_USUAL_LOST_SHARE = 1e-3  # It counts as much as this many blocks:
_LOST_PRIOR_BLOCKS = 50
_ROUNDS = 25
_ROUNDS_WITHOUT_LOSSES = 10
_PLAUSIBLE_NATS = 5.0  # below the best fit's log-likelihood
_MOST_STEP = 2.0  # of the root mean square of z, in one round
_LEAST_SLOPE = 0.05


class DecodingModel(NamedTuple):
    features: Real  # [blocks, weights], of which the first is s − t and the second 1
    weights: Real
    covariance: Real  # of the weights
    lost_share: Real  # of each block's UE
    ack: Real
    mcs_indices: Ints

    @property
    def log_likelihood(self) -> float:
        decodes = (1 - self.lost_share) * _logistic(self.features @ self.weights.astype(np.float32))
        return float(np.log(np.where(self.ack, decodes, 1 - decodes)).sum())

    @property
    def loss_db(self) -> float:
        """How much more SINR its mean block needs than AWGN says."""
        offsets = self.features[:, 1:] @ self.weights[1:]
        return float(-np.median(offsets) / max(self.weights[0], _LEAST_SLOPE))

    def chance_at(self, mcs_indices: Ints, more_threshold_db: Real, weights: Real) -> Real:
        """That each block would have decoded at these MCS, whose thresholds are so much higher,
        given its own CRC. One that decoded would have at a lower MCS too, and one that failed at
        none higher."""
        z = self.features @ weights.astype(np.float32)
        logged = _logistic(z)
        by_mcs = weights[-_MCS_WEIGHTS:]
        gain = by_mcs.take(mcs_indices, mode="clip") - by_mcs.take(self.mcs_indices, mode="clip")
        gain -= max(weights[0], _LEAST_SLOPE) * more_threshold_db
        other = _logistic(z + gain * (gain * more_threshold_db < 0))  # No higher MCS does better.
        heard = 1 - self.lost_share
        after_failure = heard * (other - logged).clip(min=0) / (1 - heard * logged)
        return np.asarray(np.where(self.ack, np.minimum(other / logged, 1), after_failure))


def fit_decoding(
    blocks: Puschs, thresholds_db: Real, ues: Ints, period_slots: int
) -> list[DecodingModel]:
    """The plausible fits, the best first. Each block has an SINR, and `ues` numbers theirs from 0.

    Failures far above the threshold may be lost blocks, or may show a receiver that is much worse
    than its SINR says. So one fit starts from each view.
    """
    features, prior_stds = _features(blocks, thresholds_db, ues, period_slots)
    fits = [_fit(features, prior_stds, blocks, ues, has_losses) for has_losses in (False, True)]
    fits.sort(key=lambda fit: -fit.log_likelihood)
    return [fit for fit in fits if fit.log_likelihood > fits[0].log_likelihood - _PLAUSIBLE_NATS]


def _fit(
    features: Real, prior_stds: Real, blocks: Puschs, ues: Ints, has_losses: bool
) -> DecodingModel:
    """It starts with half of the failures as lost, or with none."""
    ack = blocks["ack"].astype(float)
    prior_means = np.zeros(len(prior_stds))
    prior_means[0] = _SLOPE
    weights = prior_means * has_losses
    lost_share = np.full(len(ack), (1 - ack.mean()) / 2 * has_losses)
    for turn in range(_ROUNDS):
        decodes = _logistic(features @ weights.astype(np.float32))
        was_lost = (1 - ack) * lost_share / (1 - (1 - lost_share) * decodes)
        if has_losses or turn >= _ROUNDS_WITHOUT_LOSSES:
            lost = np.bincount(ues, was_lost) + _LOST_PRIOR_BLOCKS * _USUAL_LOST_SHARE
            lost_share = (lost / (np.bincount(ues) + _LOST_PRIOR_BLOCKS))[ues]
        squares = _PRIOR_DEGREES * prior_stds**2 + (weights - prior_means) ** 2
        precisions = (_PRIOR_DEGREES + 1) / squares
        curvatures = ((1 - was_lost) * decodes * (1 - decodes)).astype(np.float32)
        hessian = features.T @ (features * curvatures[:, None]) + np.diag(precisions)
        errors = ((1 - was_lost) * (ack - decodes)).astype(np.float32)
        step = np.linalg.solve(hessian, errors @ features - precisions * (weights - prior_means))
        size = np.sqrt(np.average((features @ step.astype(np.float32)) ** 2, weights=curvatures))
        weights += step / max(size / _MOST_STEP, 1)
    return DecodingModel(
        features, weights, np.linalg.inv(hessian), lost_share, ack, blocks["mcs_index"]
    )


def _features(
    blocks: Puschs, thresholds_db: Real, ues: Ints, period_slots: int
) -> tuple[Real, Real]:
    """[blocks, weights], and the deviation of each weight's prior."""
    sinr_db = blocks["sinr_db"].clip(*_SINR_RANGE_DB)
    octaves = np.log2(blocks["num_prbs"])
    counts = np.bincount(ues)
    over_own_db = sinr_db - (np.bincount(ues, sinr_db) / counts.clip(min=1))[ues]
    columns = [
        (sinr_db - thresholds_db.clip(*_SINR_RANGE_DB), _SLOPE_STD),
        (np.ones(len(blocks)), _OFFSET_STD),
        (sinr_db - sinr_db.mean(), _PER_DB_STD),
        (octaves - octaves.mean(), _PER_OCTAVE_STD),
        (np.log2(blocks["num_layers"]), _UE_STD),
    ]
    level_db = sinr_db - power_limit_db(blocks)
    columns += [(_mean_around(level_db, ues, n) - level_db, _NEIGHBOURS_STD) for n in _NEIGHBOURS]
    for ue in np.argsort(-counts, kind="stable")[:_MOST_UES]:
        is_own = ues == ue
        columns += [(is_own, _UE_STD), ((is_own * over_own_db).astype(np.float32), _PER_DB_STD)]
    places = blocks["slot"] % period_slots
    columns += [(places == place, _PLACE_STD) for place in np.unique(places)]
    mcs_indices = blocks["mcs_index"].clip(max=_MCS_WEIGHTS - 1)
    columns += [(mcs_indices == index, _MCS_STD) for index in range(_MCS_WEIGHTS)]
    values, stds = zip(*columns, strict=True)
    return np.stack(values, axis=1, dtype=np.float32), np.array(stds)


def _mean_around(values: Real, ues: Ints, reach: int) -> Real:
    """Of each value, and of up to so many of its UE's before it and after it."""
    order = np.argsort(ues, kind="stable")
    in_order = ues[order]
    places = np.arange(len(ues))
    starts = np.maximum(places - reach, np.searchsorted(in_order, in_order))
    ends = np.minimum(places + reach + 1, np.searchsorted(in_order, in_order, side="right"))
    sums = np.append(0.0, np.cumsum(values[order], dtype=float))
    means = np.empty(len(ues))
    means[order] = (sums[ends] - sums[starts]) / (ends - starts)
    return means


def _logistic(z: Real) -> Real:
    return np.asarray(1 / (1 + np.exp(-z.clip(-30, 30), dtype=float)))
