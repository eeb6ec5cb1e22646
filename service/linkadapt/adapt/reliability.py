"""The error rate of one MCS at an uncertain BMDR, and the margin that follows from it.

A code's waterfall is close to a normal curve in BMDR. A normal error in the BMDR therefore widens
it, and the widened curve gives the expected error rate. docs/method.md has the equations.
"""

import math

import numpy as np

from linkadapt.adapt.ladder import (
    BLOCKS,
    NODES,
    ORDER,
    RATE,
    SLOPES,
    SWEEPS,
    TARGET,
    TARGET_PROBIT,
    USABLE,
)
from linkadapt.arrays import Ints, Real, inline, kernel
from linkadapt.model.allocation_stats import BMDR, SPREAD, STD
from linkadapt.model.table_format import PROBITS

# A grant must hold even if the BMDR is this many deviations lower than predicted. A search picks
# out the predictor's optimistic errors, and each UE should meet its target, not just the average.
CONFIDENCE = 0.75
# The three bias terms and the two deviation terms of `manifest.LinkError`.
Link = tuple[float, float, float, float, float]
NO_LINK_ERROR: Link = (0.0, 0.0, 0.0, 0.0, 0.0)
_MIDDLE = PROBITS.index(0.0)
_PROBITS = np.array(PROBITS)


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
def _surplus(rung: Real, running: Real, curve: Real, shift: float, steps: int) -> float:
    """How much BMDR could be lost before the target is missed; negative if it is missed.

    It lies between the surplus of the worst code block and of the best. The sign is always
    right, and each of `steps` halves the error.
    """
    if not rung[USABLE]:
        return -1.0
    needed = _along(_PROBITS, curve, rung[TARGET_PROBIT]) - shift
    low, high = np.inf, -np.inf
    for block in range(int(rung[BLOCKS])):
        surplus = _block_bmdr(rung, running, block) - needed
        low, high = min(low, surplus), max(high, surplus)
    if low < 0 <= high:
        if _rates(rung, running, curve, shift)[1] > rung[TARGET]:
            high = 0.0
        else:
            low = 0.0
    for _ in range(steps if high - low > 1e-6 else 0):
        middle = (low + high) / 2
        if _rates(rung, running, curve, shift - middle)[1] > rung[TARGET]:
            high = middle
        else:
            low = middle
    return low


@kernel
def surpluses(
    rungs: Real, starts: Ints, sets: Ints, stats: Real, running: Real, offsets: Real, link: Link
) -> Real:
    """[sets, rungs]: each rung's surplus, and -inf for a rung of another modulation order."""
    out = np.full((len(sets), len(rungs)), -np.inf)
    curve = np.empty(len(_PROBITS))
    for choice in range(len(sets)):
        for ue in range(len(offsets)):
            own_stats, own_running = stats[choice, ue], running[choice, ue]
            for row in range(starts[ue], starts[ue + 1]):
                if rungs[row, ORDER] == sets[choice, ue]:
                    shift = offsets[ue] - _widen(rungs[row], own_stats, link, curve)
                    out[choice, row] = _surplus(rungs[row], own_running, curve, shift, 0)
    return out


@kernel
def explain(rungs: Real, stats: Real, running: Real, offsets: Real, link: Link) -> Real:
    """[UEs, (required BMDR, margin, predicted BLER, surplus)] for one rung of each UE."""
    out = np.empty((len(rungs), 4))
    curve = np.empty(len(_PROBITS))
    for ue in range(len(rungs)):
        rung, offered = rungs[ue], stats[ue, BMDR] + offsets[ue]
        shift = offsets[ue] - _widen(rung, stats[ue], link, curve)
        surplus = _surplus(rung, running[ue], curve, shift, 12)
        required = min(max(_along(_PROBITS, rung[NODES:SLOPES], rung[TARGET_PROBIT]), 0.0), 1.0)
        margin = offered - required - surplus
        if not rung[USABLE]:
            margin = max(offered - required, 0.0) + 1e-6
        out[ue, 0], out[ue, 1], out[ue, 3] = required, margin, surplus
        out[ue, 2] = _rates(rung, running[ue], curve, offsets[ue])[1]
    return out


@kernel
def error_rates(rungs: Real, stats: Real, running: Real, offsets: Real, link: Link) -> Real:
    """[(CER, BLER), groups, UEs] for `rungs` [groups, UEs, WIDTH]."""
    out = np.empty((2, len(rungs), len(offsets)))
    curve = np.empty(len(_PROBITS))
    for group in range(len(rungs)):
        for ue in range(len(offsets)):
            _widen(rungs[group, ue], stats[group, ue], link, curve)
            rates = _rates(rungs[group, ue], running[group, ue], curve, offsets[ue])
            out[0, group, ue], out[1, group, ue] = rates
    return out
