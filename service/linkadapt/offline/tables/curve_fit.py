"""A smooth waterfall through error counts."""

import numpy as np
from scipy.special import log_ndtr, ndtri
from scipy.stats import norm

from linkadapt.arrays import Real
from linkadapt.model.curves.table_format import PROBITS, UNREACHABLE_DB

# A waterfall bends away from a straight probit line by about this share of its slope.
_USUAL_BEND, _BEND_STD = 0.05, 0.08


def measured_probits(trials: Real, errors: Real) -> tuple[Real, Real]:
    """Each point's z, where CER = Q(z), and the standard error of that z."""
    cer = (errors + 0.5) / (trials + 1)
    z = -ndtri(cer)
    return z, np.sqrt(cer * (1 - cer) / trials) / norm.pdf(z)


def fit_waterfall(snr_db: Real, trials: Real, errors: Real) -> Real:
    """The SNR at each of `PROBITS`.

    Over the measured range the SNR is a convex parabola in z. Below the lowest measured CER it goes
    on in a straight line against log CER, which is more cautious than the probit line.
    """
    z, error = measured_probits(trials, errors)
    if len(z) < 2 or np.ptp(z) < 0.5:
        return np.full(len(PROBITS), UNREACHABLE_DB)
    weights = 1 / np.hypot(error, 0.02)
    basis = np.stack([np.ones_like(z), z, z * z], axis=1) * weights[:, None]
    prior = np.array([[0, -_USUAL_BEND, 1]]) / _BEND_STD
    fit = np.linalg.lstsq(np.vstack([basis, prior]), np.append(snr_db * weights, 0), rcond=None)[0]
    start, end = max(z.min(), -1.0), z.max()
    if fit[2] < 0:
        fit = np.append(np.linalg.lstsq(basis[:, :2], snr_db * weights, rcond=None)[0], 0)
    nodes = np.array(PROBITS)
    inside = nodes.clip(start, end)
    slope = np.maximum(fit[1] + 2 * fit[2] * inside, 0.3 * np.ptp(snr_db) / np.ptp(z))
    hazard = np.exp(norm.logpdf(end) - log_ndtr(-end))  # −d ln Q / dz
    beyond = np.where(nodes > end, (log_ndtr(-end) - log_ndtr(-nodes)) / hazard, nodes - inside)
    return np.asarray(np.maximum.accumulate(np.polyval(fit[::-1], inside) + slope * beyond))
