"""Calibrates a network's uncertainty on whole allocations that it was not trained on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, logsumexp, ndtri, softmax

from linkadapt.arrays import Flags, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.model.features.kinds import LINEAR_KINDS
from linkadapt.model.predictor.allocation_bmdr import Calibration, summarise
from linkadapt.model.predictor.description import HeldOutError, Uncertainty
from linkadapt.model.predictor.network import Predictor
from linkadapt.offline.runner import Result

UNCALIBRATED = Uncertainty(scale=1, shared=1, decay=1)
# A linear detector's errors are close to normal, and its scale is matched where margins lie.
_MATCHED_SHARE = 0.02
# Student's law is a normal one whose precision has a gamma law, which is summed over these.
_PRECISIONS = np.geomspace(1e-4, 8, 200)
# The training mix holds degenerate groups, whose errors alone would give a tail of up to 0.6. By
# real decoding on UMa, more than this predicts too many errors and costs over 1% of the bits.
_MAX_TAIL = 0.2


class _Errors(NamedTuple):
    """One entry for each layer of each allocation."""

    error: Real
    raw_std: Real
    spread: Real
    label_variance: Real
    flat: Flags
    held_out: Flags


def calibrate(
    predictor: Predictor, shards: Sequence[Result]
) -> tuple[Uncertainty, dict[str, HeldOutError]]:
    """Fits on two allocations in three, and reports on the third."""
    data = _errors(predictor, shards)
    fit = ~data.held_out

    def own_std(scale: float, shared: float, decay: float) -> Real:
        kept = shared + (1 - shared) * np.exp(-data.spread / decay)
        return np.asarray(scale * kept * data.raw_std)

    def deviation(scale: float, shared: float, decay: float) -> Real:
        return np.asarray(np.sqrt(own_std(scale, shared, decay) ** 2 + data.label_variance))

    def unpack(x: Real) -> tuple[float, float, float]:
        return float(np.exp(x[0])), float(expit(x[1])), float(np.exp(x[2]))

    start = np.array([0.0, 0.0, -3.0])

    def misfit(x: Real) -> float:
        """Under a Student law, with a weak pull to the start for jobs with few allocations."""
        std = deviation(*unpack(x))[fit]
        likelihood = np.log(std) + 4.5 * np.log1p((data.error[fit] / std) ** 2 / 8)
        return float(likelihood.sum() + ((x - start) ** 2).sum())

    scale, shared, decay = unpack(minimize(misfit, start, method="Nelder-Mead").x)

    def excess(trial: float) -> float:
        ratio = (data.error / deviation(trial, shared, decay))[fit]
        return float(np.quantile(ratio, 1 - _MATCHED_SHARE) + ndtri(_MATCHED_SHARE))

    tail = 0.0
    if predictor.kind not in LINEAR_KINDS:
        harmful = fit & (data.error > 0)  # the predictor promised too much
        std = own_std(1.0, shared, decay)
        scale, tail = _fit_student(data.error[harmful], std[harmful], data.label_variance[harmful])
    elif excess(scale) > 0:
        scale = brentq(excess, scale, 5 * scale) if excess(5 * scale) < 0 else 5 * scale
    size, std = abs(data.error), deviation(scale, shared, decay)
    report = {
        name: HeldOutError(
            count=int(rows.sum()),
            mean=round(float(size[rows].mean()), 5),
            p99=round(float(np.quantile(size[rows], 0.99)), 5),
            within_1_std=round(float(np.mean(size[rows] <= std[rows])), 3),
            within_2_std=round(float(np.mean(size[rows] <= 2 * std[rows])), 3),
        )
        for name, kind in (("selective", ~data.flat), ("flat", data.flat))
        if (rows := kind & data.held_out).any()
    }
    return Uncertainty(
        scale=round(scale, 4), shared=round(shared, 4), decay=round(decay, 5), tail=round(tail, 4)
    ), report


def _fit_student(error: Real, std: Real, label_variance: Real) -> tuple[float, float]:
    """The most likely scale of `std` and 1 / degrees of freedom, under the labels' noise.

    A weak pull keeps both finite in a job with few allocations.
    """

    def misfit(x: Real) -> float:
        half_freedom = 0.5 / (_MAX_TAIL * expit(x[1]))
        weights = softmax(half_freedom * (np.log(_PRECISIONS) - _PRECISIONS))
        variance = (np.exp(x[0]) * std[:, None]) ** 2 / _PRECISIONS + label_variance[:, None]
        log_densities = -0.5 * (np.log(variance) + error[:, None] ** 2 / variance)
        return float(-logsumexp(log_densities, axis=1, b=weights).sum() + x @ x / 10)

    log_scale, tail = minimize(misfit, np.ones(2), method="Nelder-Mead").x
    return float(np.exp(log_scale)), float(_MAX_TAIL * expit(tail))


def _errors(predictor: Predictor, shards: Sequence[Result]) -> _Errors:
    rows = []
    for shard in shards:
        samples, layers = shard["bmdr"].shape[2:]
        predicted, _ = predictor.each_group(gram_matrix(shard["h"]), shard["orders"])
        summaries, _ = summarise(predicted, np.arange(layers + 1), Calibration(1.0, 1.0, 1.0))
        for group, bmdr in enumerate(summaries["mean"]):
            halves = shard["bmdr"][:, group]
            error = bmdr - halves.mean(0).clip(min=0).mean(0)
            noise = (((halves[0] - halves[1]) / 2) ** 2).mean(0) / samples
            # No grant hangs on a BMDR outside these.
            for layer in np.flatnonzero((bmdr > 0.05) & (bmdr < 0.99)):
                summary = summaries["std"][group, layer], summaries["spread"][group, layer]
                rows.append((error[layer], *summary, noise[layer], samples == 1, group % 3 == 2))
    error, std, spread, noise, flat, held_out = np.array(rows).T
    # One difference of halves says little about its own label's noise, so it is pooled among
    # labels of about the same difficulty.
    for kind in (0, 1):
        ranked = np.flatnonzero(flat == kind)[std[flat == kind].argsort()]
        for members in np.array_split(ranked, max(len(ranked) // 60, 1)):
            noise[members] = noise[members].sum() / max(len(members), 1)
    return _Errors(error, std, spread, noise + 1e-10, flat > 0, held_out > 0)
