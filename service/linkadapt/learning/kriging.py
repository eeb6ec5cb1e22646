"""Linear prediction of a fading power from a few past values at any slots.

How fast the level fades is not known, so there is one hypothesis about it in each SIMD lane.
"""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records, zeros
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
_ByTap = Annotated[Real, (np.float32, (MAX_TAPS * LANES,))]


class Factored(Record):
    """R = LDLᵀ for taps at these ages. It is kept, since soundings are periodic: the next UE's
    taps mostly have the same ages."""

    is_filled: bool
    ages: Annotated[Ints, (np.int64, (MAX_TAPS,))]  # in slots before the newest tap
    lower: Annotated[Real, (np.float32, (MAX_TAPS * MAX_TAPS * LANES,))]  # L, under its diagonal
    inverse_pivots: _ByTap  # D⁻¹
    # Room for L⁻¹r and L⁻¹x.
    correlations: _ByTap
    values: _ByTap


def new_factors() -> Records[Factored]:
    """For one table of correlations, [taps, hypotheses / LANES]."""
    return zeros(Factored, MAX_TAPS + 1, HYPOTHESES // LANES)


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
    table[table < 1e-9] = 0  # denormal products are slow
    return np.ascontiguousarray(table, np.float32)


@inline
def predict(
    slots: Ints, deviations: Real, slot: int, table: Real, first: int, factors: Records[Factored]
) -> tuple[Vec, Vec]:
    """The deviation from the mean at `slot`, and its variance as a share of the power's, under the
    LANES hypotheses from `first`: rᵀR⁻¹x and 1 − rᵀR⁻¹r.

    `slots` holds up to MAX_TAPS falling slots before `slot`, and `deviations` their values x. R is
    their correlation matrix and r their correlation with `slot`, both from `table`, which is
    as `correlations()`.
    """
    own = factors[len(slots), first // LANES]
    if not _is_for(own, slots):
        _factor(slots, table, first, own)
    deviation = simd.full(0.0)
    variance = simd.full(1.0)
    for tap in range(len(slots)):
        correlation = _correlation(table, slot - slots[tap], first)
        value = simd.full(deviations[tap])
        for newer in range(tap):
            factor = simd.load(own.lower, _at(tap, newer))
            correlation -= factor * simd.load(own.correlations, newer * LANES)
            value -= factor * simd.load(own.values, newer * LANES)
        simd.store(own.correlations, tap * LANES, correlation)
        simd.store(own.values, tap * LANES, value)
        gain = correlation * simd.load(own.inverse_pivots, tap * LANES)
        deviation = deviation + gain * value
        variance = variance - gain * correlation
    return deviation, simd.clip(variance, _LEAST_VARIANCE, 1.0)


@inline
def _is_for(factored: Factored, slots: Ints) -> bool:
    is_same = factored.is_filled
    for tap in range(len(slots)):
        is_same &= factored.ages[tap] == slots[0] - slots[tap]
    return is_same


@inline
def _factor(slots: Ints, table: Real, first: int, out: Factored) -> None:
    """Eliminates from the last row up, so that a pivot's column is unscaled while it is needed."""
    taps = len(slots)
    lower = out.lower
    out.is_filled = True
    for row in range(taps):
        out.ages[row] = slots[0] - slots[row]
        for column in range(row + 1):
            simd.store(
                lower, _at(row, column), _correlation(table, slots[row] - slots[column], first)
            )
    for pivot in range(taps):
        unit = 1 / simd.maximum(simd.load(lower, _at(pivot, pivot)), _LEAST_VARIANCE)
        simd.store(out.inverse_pivots, pivot * LANES, unit)
        for row in range(taps - 1, pivot, -1):
            factor = simd.load(lower, _at(row, pivot)) * unit
            for column in range(pivot + 1, row + 1):
                taken = factor * simd.load(lower, _at(column, pivot))
                simd.store(lower, _at(row, column), simd.load(lower, _at(row, column)) - taken)
            simd.store(lower, _at(row, pivot), factor)


@inline
def _correlation(table: Real, lag: int, first: int) -> Vec:
    return simd.load(table, min(abs(lag), LAGS - 1) * table.shape[1] + first)


@inline
def _at(row: int, column: int) -> int:
    return (row * MAX_TAPS + column) * LANES
