"""Linear prediction of a fading power from a few past values at any slots.

How fast the level fades is not known, so there is one hypothesis about it in each SIMD lane.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import LANES, Vec

MAX_TAPS = 10
HYPOTHESES = 2 * LANES
NO_MEMORY = 1  # the hypothesis that always predicts the mean
LAGS = 2048  # slots: one second at 30 kHz, after which even a walker's fading is forgotten
_STILL_SLOTS = 2000  # how slowly the power of the first hypothesis drifts
_TAPER_RADIANS = 40  # no real channel keeps J₀'s ripples for longer than this
_LEAST_VARIANCE = 1e-5  # single precision tells no smaller share of the power's


class _Family(NamedTuple):
    """Hypotheses at Doppler frequencies, in cycles a slot, that are evenly spaced in their log."""

    noise_share: float  # of noise, or of fading too fast to follow
    lowest_doppler: float
    highest_doppler: float
    num_dopplers: int


# Tuned on UMa. A stored history scores them by their index, so a change needs a new version of
# `CellState`.
_FAMILIES = (
    _Family(2e-5, 0.01, 0.2, 13),
    _Family(2e-3, 0.002, 0.15, 3),
    _Family(0.1, 0.002, 0.03, 4),
    _Family(0.35, 0.0005, 0.02, 5),
    _Family(0.7, 0.0005, 0.02, 5),
)
_WORK_ROWS = MAX_TAPS + 2
WORK_SIZE = _WORK_ROWS * _WORK_ROWS * LANES


@cache
def correlations() -> Real:
    """[lag in slots, hypothesis]. The last row also stands for all longer lags.

    The power of a Rayleigh channel has the autocorrelation J₀²(2π × Doppler × lag), and a share of
    what is measured is noise. The other two hypotheses are a power that stays where it last was,
    and one with no memory.
    """
    lags = np.arange(LAGS)
    columns = [np.exp(-lags / _STILL_SLOTS), 0 * lags]
    for family in _FAMILIES:
        dopplers = np.geomspace(family.lowest_doppler, family.highest_doppler, family.num_dopplers)
        columns.append((1 - family.noise_share) * fading_correlations(dopplers))
    return as_table(columns)


def fading_correlations(dopplers: Real) -> Real:
    """Of a Rayleigh channel's power, [LAGS, dopplers]."""
    phases = 2 * np.pi * np.arange(LAGS)[:, None] * dopplers
    # J₀(x) is the mean of cos(x sin θ) over a quarter turn.
    bessel = np.cos(phases[..., None] * np.sin((np.arange(32) + 0.5) * np.pi / 64)).mean(-1)
    return np.asarray(bessel**2 * np.exp(-((phases / _TAPER_RADIANS) ** 2)))


def as_table(columns: Sequence[Real]) -> Real:
    """For `predict`, from correlations that leave the noise out at lag 0."""
    table = np.column_stack(columns)
    table[0] = 1
    return np.where(table < 1e-9, 0, table).astype(np.float32)  # denormal products are slow


@inline
def _at(row: int, column: int) -> int:
    return (row * _WORK_ROWS + column) * LANES


@inline
def predict(
    slots: Ints, deviations: Real, slot: int, table: Real, first: int, work: Real
) -> tuple[Vec, Vec]:
    """The deviation from the mean at `slot`, and its variance as a share of the power's, under the
    LANES hypotheses from `first`: rᵀR⁻¹x and 1 − rᵀR⁻¹r.

    `slots` holds up to MAX_TAPS falling slots before `slot`, and `deviations` their values x. R is
    their correlation matrix and r their correlation with `slot`, both from `table`, which is
    as `correlations()`. `work` is room for WORK_SIZE numbers.
    """
    taps = len(slots)
    # Elimination on the covariance of the taps, bordered by the wanted slot and by the values.
    for row in range(taps + 1):
        for column in range(min(row + 1, taps)):
            lag = min(abs((slots[row] if row < taps else slot) - slots[column]), LAGS - 1)
            simd.store(work, _at(row, column), simd.load(table, lag * table.shape[1] + first))
    for column in range(taps):
        simd.store(work, _at(taps + 1, column), simd.full(deviations[column]))
    simd.store(work, _at(taps, taps), simd.full(1.0))
    simd.store(work, _at(taps + 1, taps), simd.full(0.0))
    for pivot in range(taps):
        unit = 1 / simd.maximum(simd.load(work, _at(pivot, pivot)), _LEAST_VARIANCE)
        for row in range(pivot + 1, taps + 2):
            factor = simd.load(work, _at(row, pivot)) * unit
            for column in range(pivot + 1, min(row, taps) + 1):
                value = simd.load(work, _at(row, column)) - factor * simd.load(
                    work, _at(column, pivot)
                )
                simd.store(work, _at(row, column), value)
    variance = simd.clip(simd.load(work, _at(taps, taps)), _LEAST_VARIANCE, 1.0)
    return 0 - simd.load(work, _at(taps + 1, taps)), variance
