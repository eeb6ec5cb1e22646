"""The error rate of one MCS at an uncertain BMDR, and what that uncertainty costs in dB.

A code's waterfall is close to a normal curve in BMDR. A normal error in the BMDR therefore widens
it, and the widened curve gives the expected error rate. docs/method.md has the reasoning.

Each function takes `curve`, room for one BMDR at each of PROBITS, for the widened waterfall.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real
from linkadapt.decision.candidates import McsCandidate, waterfall_bmdr, waterfall_slope
from linkadapt.decision.waterfall import along, probits_at, upper_tail, upper_tails
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import snr_db_at
from linkadapt.model.curves.table import probit
from linkadapt.model.curves.table_format import PROBITS

_PROBITS = np.array(PROBITS)
_MIDDLE = PROBITS.index(0.0)  # where the error rate is one half
_MARGIN_PRECISION = 2e-4  # in BMDR: a fifth of the best predictor's mean error
# Decoding shows heavy tails down to a CER of 1e-5. Rarer errors are normal, at the scale of those.
_RAREST_PROBIT = 4.265
_JUST_BELOW = 1e-12  # in BMDR, so that a missed target has a surplus below 0, and not of 0
_LEAST_SLOPE = 2e-3  # BMDR per dB. It is that low only where no code works.
_LEAST_PROBITS = 0.02
OUT_OF_REACH_DB = 200.0  # the loss of a candidate that no BMDR brings to its target
_MAX_STD_DB = 3.0  # more only says that the BMDR is saturated


class LinkErrorLaw(NamedTuple):
    """The terms of `description.LinkError`, for kernels."""

    bias_db: float
    bias_per_spread_db: float
    bias_per_rate_db: float
    std_db: float
    std_per_spread_db: float


NO_LINK_ERROR = LinkErrorLaw(0.0, 0.0, 0.0, 0.0, 0.0)


class UeBmdr(NamedTuple):
    """All that is known of one UE's BMDR when it transmits."""

    cumulative: Real  # its integral over the band up to the end of each sample, [samples]
    ends: Real  # where each sample ends, in a band of length 1
    offset: float  # the request's, which adds to each sample
    std: float  # of the predictor's error in the mean
    tail: float  # of that error's law: see `description.Uncertainty`
    spread: float  # over the samples and layers
    link_error: LinkErrorLaw


class ModelError(NamedTuple):
    """With these, a normal curve in dB has a candidate's expected BLER where that is its target."""

    loss_db: float  # to the link's bias, to heavy tails and to the unevenness of the code blocks
    std_db: float  # of the predictor's and the link's errors


@helper
def model_error(mcs: McsCandidate, ue: UeBmdr, curve: Real) -> ModelError:
    if not mcs.is_decodable:
        return ModelError(0.0, 0.0)
    slope = max(waterfall_slope(mcs, _MIDDLE + 1), _LEAST_SLOPE)
    std_db = min(_widen(mcs, ue, curve) / slope, _MAX_STD_DB)
    needed_bmdr = ue.cumulative[-1] - _surplus(mcs, ue, curve)
    if needed_bmdr >= 1:
        return ModelError(OUT_OF_REACH_DB, std_db)
    on_awgn_db = mcs.threshold_db + mcs.target_probit * math.hypot(mcs.width_db, std_db)
    return ModelError(snr_db_at(mcs.modulation_order, needed_bmdr) - on_awgn_db, std_db)


@helper
def secant_std_db(mcs: McsCandidate, ue: UeBmdr, curve: Real, above_target_db: float) -> float:
    """Of the normal curve through the candidate's target and its expected BLER, at an SINR so far
    above that of the target. 0 where the two are too close to tell. `curve` is as `model_error`
    left it."""
    _, bler = _error_rates(mcs, ue, curve, ue.offset)
    more_probits = probit(bler) - mcs.target_probit
    is_telling = abs(more_probits) > _LEAST_PROBITS and more_probits * above_target_db > 0
    return above_target_db / more_probits if is_telling else 0.0


@inline
def cer_and_bler(mcs: McsCandidate, ue: UeBmdr, curve: Real) -> tuple[float, float]:
    """The expected error rates: the mean CER, and the BLER."""
    _widen(mcs, ue, curve)
    return _error_rates(mcs, ue, curve, ue.offset)


@helper
def _widen(mcs: McsCandidate, ue: UeBmdr, curve: Real) -> float:
    """Fills `curve` with the predicted BMDR at which the expected CER is Q(z), for z in PROBITS:

        b(0) + sign(z) √((b(z) − b(0))² + z² s²).

    b is the waterfall moved by the mean link error, and s² the variance of the predictor's and the
    link's errors together, as their tail makes it at z. Returns s at a CER of 10%, with no tail.
    """
    law = ue.link_error
    bias_db = law.bias_db + law.bias_per_spread_db * ue.spread
    # Decoding that beat the table earns nothing: the user's decoder may not share that luck.
    bias_db = max(bias_db + law.bias_per_rate_db * (mcs.code_rate - 0.5), 0.0)
    std_db = law.std_db + law.std_per_spread_db * ue.spread
    middle = waterfall_bmdr(mcs, _MIDDLE) + bias_db * waterfall_slope(mcs, _MIDDLE)
    log_blocks = math.log(mcs.num_code_blocks)
    for i in range(len(_PROBITS)):
        z = _PROBITS[i]
        slope = waterfall_slope(mcs, i)
        distance = waterfall_bmdr(mcs, i) + bias_db * slope - middle
        variance = (ue.std**2 + (std_db * slope) ** 2) * _tail_gain(z, ue.tail, log_blocks)
        value = middle + math.copysign(math.sqrt(distance**2 + z**2 * variance), z)
        curve[i] = value if i == 0 else max(value, curve[i - 1] + 1e-10)  # so it can be inverted
    return math.sqrt(ue.std**2 + (std_db * waterfall_slope(mcs, _MIDDLE + 1)) ** 2)


@inline
def _tail_gain(z: float, tail: float, log_blocks: float) -> float:
    """The variance of the normal law that has the errors' quantile at z, over that of their core.

    The C code blocks share those errors, so they are as rare as the transport block's
    failure, C × Q(z). That has the probit √(z² − 2 ln C), nearly.
    """
    if z <= 0 or tail == 0:
        return 1.0
    exponent = tail * min(z**2 - 2 * log_blocks, _RAREST_PROBIT**2)
    return (math.exp(exponent) - 1) / exponent if exponent > 1e-6 else 1.0


@helper
def _surplus(mcs: McsCandidate, ue: UeBmdr, curve: Real) -> float:
    """How much BMDR could be lost before the target is missed; negative if it is missed.

    It is at least the worst code block's, at the error rate that each may have. It is at most the
    best block's, and the worst one's if that alone had the whole target. The sign is always right,
    and the value within _MARGIN_PRECISION.
    """
    worst = np.inf
    best = -np.inf
    for block in range(mcs.num_code_blocks):
        bmdr = _block_bmdr(mcs, ue, block)
        worst = min(worst, bmdr)
        best = max(best, bmdr)
    needed = along(_PROBITS, curve, mcs.block_probit)
    low = worst - needed
    high = max(min(best - needed, worst - along(_PROBITS, curve, mcs.target_probit)), low)
    if low < 0 <= high:
        _, bler = _error_rates(mcs, ue, curve, 0.0)
        low, high = (low, -_JUST_BELOW) if bler > mcs.target_bler else (0.0, high)
    if high - low <= _MARGIN_PRECISION:
        return low
    return low + (high - low) * _share_to_lose(mcs, ue, curve, -low, high - low)


@inline
def _share_to_lose(mcs: McsCandidate, ue: UeBmdr, curve: Real, shift: float, most: float) -> float:
    """The share of `most` that the shifted BMDR can lose before its BLER reaches the target. Each
    SIMD lane tries one loss, and the answer lies between two of them."""
    lanes = simd.lane_numbers()
    bler = simd.full(0.0)
    losses = lanes * (most / (LANES - 1))
    for block in range(mcs.num_code_blocks):
        cer = upper_tails(probits_at(curve, _block_bmdr(mcs, ue, block) + shift, losses))
        bler += cer - bler * cer
    last = min(max(simd.total(simd.if_less(mcs.target_bler, bler, 0, 1)) - 1, 0), LANES - 2)
    below = simd.total(simd.if_equal(lanes, last, bler, 0))
    above = simd.total(simd.if_equal(lanes, last + 1, bler, 0))
    between = min(max((mcs.target_bler - below) / max(above - below, 1e-37), 0.0), 1.0)
    return float((last + between) / (LANES - 1))


@helper
def _error_rates(mcs: McsCandidate, ue: UeBmdr, curve: Real, shift: float) -> tuple[float, float]:
    """The mean CER, and BLER = 1 − Π (1 − CER), with `shift` added to each block's BMDR."""
    total = log_success = 0.0
    for block in range(mcs.num_code_blocks):
        z = along(curve, _PROBITS, _block_bmdr(mcs, ue, block) + shift)
        cer = min(upper_tail(z), 1 - 1e-16)  # the logarithm stays finite
        total += cer
        log_success += math.log1p(-cer)
    return total / mcs.num_code_blocks, 0 - math.expm1(log_success)


@helper
def _block_bmdr(mcs: McsCandidate, ue: UeBmdr, block: int) -> float:
    """Symbols fill the subcarriers first (TS 38.211 clause 6.3.1.6), so a code block may see only
    a part of the band."""
    sweeps = mcs.sweeps_per_block
    start = _integral(ue, block * sweeps)
    end = _integral(ue, (block + 1) * sweeps)
    return (end - start) / sweeps


@helper
def _integral(ue: UeBmdr, sweeps: float) -> float:
    """Of the BMDR over this many sweeps of the band."""
    cumulative = ue.cumulative
    ends = ue.ends
    whole = math.floor(sweeps)
    position = sweeps - whole
    last = len(ends) - 1
    sample = min(int(position * len(ends)), last)  # right if the samples are equally wide
    while sample < last and ends[sample] < position:
        sample += 1
    while sample > 0 and ends[sample - 1] > position:
        sample -= 1
    start, before = (ends[sample - 1], cumulative[sample - 1]) if sample else (0.0, 0.0)
    part = before + (position - start) / (ends[sample] - start) * (cumulative[sample] - before)
    return float(whole * cumulative[last] + part)
