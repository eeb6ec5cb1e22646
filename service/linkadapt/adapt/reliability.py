"""The error rate of one MCS at an uncertain BMDR, and the margin that follows from it.

A code's waterfall is close to a normal curve in BMDR. A normal error in the BMDR therefore widens
it, and the widened curve gives the expected error rate. docs/method.md has the equations.
"""

import math

import numpy as np

from linkadapt.adapt.ladder import (
    BLOCK_PROBIT,
    BLOCKS,
    NODES,
    RATE,
    REQUIRED,
    SLOPES,
    SWEEPS,
    TARGET,
    TARGET_PROBIT,
    USABLE,
)
from linkadapt.arrays import Real
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.model.predictor.allocation_bmdr import FORECAST_STD, RUNNING, SPREAD, STD

# A grant must hold even if the BMDR is this many deviations lower than predicted. A search picks
# out the predictor's optimistic errors, and each UE should meet its target, not just the average.
CONFIDENCE = 0.75
# The three bias terms and the two deviation terms of `manifest.LinkError`.
Link = tuple[float, float, float, float, float]
NO_LINK_ERROR: Link = (0.0, 0.0, 0.0, 0.0, 0.0)
_MIDDLE = PROBITS.index(0.0)
_PROBITS = np.array(PROBITS)
CURVE_POINTS = len(PROBITS)
_MARGIN_PRECISION = 2e-4


@inline
def _along(xs: Real, ys: Real, x: float) -> float:
    """Piecewise linear, going on straight past both ends."""
    i = 1
    while i < len(xs) - 1 and xs[i] < x:
        i += 1
    return float(ys[i - 1] + (x - xs[i - 1]) * (ys[i] - ys[i - 1]) / (xs[i] - xs[i - 1]))


@inline
def _widen(rung: Real, stats: Real, link: Link, curve: Real) -> float:
    """Fills `curve` with the predicted BMDR at which the expected CER reaches each of `PROBITS`.

    Returns the BMDR that `CONFIDENCE` asks for on top.
    """
    # Decoding that beat the table earns nothing: the user's decoder may not share that luck.
    bias_db = max(link[0] + link[1] * stats[SPREAD] + link[2] * (rung[RATE] - 0.5), 0.0)
    std_db = link[3] + link[4] * stats[SPREAD]
    middle = rung[NODES + _MIDDLE] + bias_db * rung[SLOPES + _MIDDLE]
    for i in range(len(curve)):
        slope = rung[SLOPES + i]
        distance = rung[NODES + i] + bias_db * slope - middle
        variance = stats[STD] ** 2 + (std_db * slope) ** 2
        value = middle + math.copysign(
            math.sqrt(distance**2 + _PROBITS[i] ** 2 * variance), _PROBITS[i]
        )
        curve[i] = value if i == 0 else max(value, curve[i - 1] + 1e-10)
    return CONFIDENCE * math.sqrt(stats[STD] ** 2 + (std_db * rung[SLOPES + _MIDDLE + 1]) ** 2)


@inline
def _integral(running: Real, sweeps: float) -> float:
    samples = len(running) - 1
    whole = math.floor(sweeps)
    place = (sweeps - whole) * samples
    index = min(int(place), samples - 1)
    part = running[index] + (place - index) * (running[index + 1] - running[index])
    return float((whole * running[samples] + part) / samples)


@inline
def _block_bmdr(rung: Real, running: Real, block: int) -> float:
    """Symbols fill the subcarriers first, so a code block may see only a part of the band."""
    width = float(rung[SWEEPS])
    return (_integral(running, (block + 1) * width) - _integral(running, block * width)) / width


@inline
def _rates(rung: Real, running: Real, curve: Real, shift: float) -> tuple[float, float]:
    """The mean CER, and the BLER."""
    total = log_success = 0.0
    for block in range(int(rung[BLOCKS])):
        z = _along(curve, _PROBITS, _block_bmdr(rung, running, block) + shift)
        cer = min(0.5 * math.erfc(z / math.sqrt(2)), 1 - 1e-16)
        total, log_success = total + cer, log_success + math.log1p(-cer)
    return total / rung[BLOCKS], 0 - math.expm1(log_success)


@inline
def _surplus(rung: Real, running: Real, curve: Real, shift: float, precision: float) -> float:
    """How much BMDR could be lost before the target is missed; negative if it is missed.

    It lies between the surplus of the worst code block and of the best. The sign is always
    right, and the value at most `precision` too low.
    """
    if not rung[USABLE]:
        return -1.0
    needed = _along(_PROBITS, curve, rung[BLOCK_PROBIT]) - shift
    low, high = np.inf, -np.inf
    for block in range(int(rung[BLOCKS])):
        surplus = _block_bmdr(rung, running, block) - needed
        low, high = min(low, surplus), max(high, surplus)
    if low < 0 <= high:
        if _rates(rung, running, curve, shift)[1] > rung[TARGET]:
            high = 0.0
        else:
            low = 0.0
    while high - low > precision:
        middle = (low + high) / 2
        if _rates(rung, running, curve, shift - middle)[1] > rung[TARGET]:
            high = middle
        else:
            low = middle
    return low


@inline
def _width(curve: Real) -> float:
    """The waterfall's own deviation in BMDR."""
    return float((curve[_MIDDLE + 1] - curve[_MIDDLE]) / _PROBITS[_MIDDLE + 1])


@inline
def _held_back(rung: Real, stats: Real, link: Link, curve: Real) -> float:
    """As `_widen`, with the BMDR for the forecast's error. All code blocks share that error."""
    held = _widen(rung, stats, link, curve)
    if stats[FORECAST_STD] > 0:
        width = _width(curve)
        held += rung[TARGET_PROBIT] * (math.hypot(width, stats[FORECAST_STD]) - width)
    return held


@inline
def best_rung(
    rungs: Real, first: int, end: int, stats: Real, offset: float, link: Link, curve: Real
) -> tuple[int, float]:
    """The last rung from `first` to `end` that meets its target, or else `first`; its surplus."""
    running, surplus = stats[RUNNING:], -1.0
    offered = running[-1] / (len(running) - 1) + offset
    for row in range(end - 1, first - 1, -1):
        rung = rungs[row]
        # No margin is negative for a target under one half.
        if row == first or offered >= rung[REQUIRED] or rung[TARGET] >= 0.5:
            shift = offset - _held_back(rung, stats, link, curve)
            surplus = _surplus(rung, running, curve, shift, np.inf)
            if surplus >= 0:
                return row, surplus
    return first, surplus


@inline
def surplus_and_bler(
    rung: Real, stats: Real, offset: float, link: Link, curve: Real
) -> tuple[float, float]:
    running, held = stats[RUNNING:], _held_back(rung, stats, link, curve)
    surplus = _surplus(rung, running, curve, offset - held, _MARGIN_PRECISION)
    width = _width(curve)
    if stats[FORECAST_STD] < 0.25 * width or not rung[USABLE]:
        return surplus, _rates(rung, running, curve, offset)[1]
    above_middle = surplus + held + rung[TARGET_PROBIT] * width
    z = above_middle / math.hypot(width, stats[FORECAST_STD])
    return surplus, 0.5 * math.erfc(z / math.sqrt(2))


@kernel
def error_rates(rungs: Real, stats: Real, offsets: Real, link: Link) -> Real:
    """[(CER, BLER), groups, UEs] for `rungs` [groups, UEs, WIDTH]."""
    out = np.empty((2, len(rungs), len(offsets)))
    curve = np.empty(CURVE_POINTS)
    for group in range(len(rungs)):
        for ue in range(len(offsets)):
            _widen(rungs[group, ue], stats[group, ue], link, curve)
            rates = _rates(rungs[group, ue], stats[group, ue, RUNNING:], curve, offsets[ue])
            out[0, group, ue], out[1, group, ue] = rates
    return out
