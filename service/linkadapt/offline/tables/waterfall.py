"""Simulates one code's CER against SNR: the loop of the paper's Algorithm 1."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from linkadapt.model.curves.awgn import awgn_snr_db
from linkadapt.nr.segmentation import Code
from linkadapt.offline.link.awgn_link import count_errors
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.runner import Result, generator

MAX_SNR_DB = 38.0
_PROBIT_STEP = 0.75
_MAX_POINTS = 16


@dataclass(frozen=True)
class WaterfallSpec:
    code: Code
    seed: int
    lowest_cer: float
    max_trials: int
    max_errors: int


def simulate_waterfall(spec: WaterfallSpec) -> Result:
    """`points`: [snr_db, trials, errors], from above CER 50% down to `lowest_cer`.

    The SNRs are chosen as the curve emerges, so that few trials fall below the lowest CER.
    """
    rng, decoder = generator(spec.seed, spec.code), Decoder(spec.code)
    # A first guess of the dB that one probit takes, from the normal approximation.
    width_db = 5 / np.sqrt(spec.code.info_bits)
    snr_db = _half_point_db(decoder, width_db, rng) - 0.6 * width_db
    last = -float(ndtri(spec.lowest_cer))
    points: list[tuple[float, int, int]] = []
    probits: list[float] = []
    while len(points) < _MAX_POINTS and snr_db < MAX_SNR_DB:
        trials, errors = count_errors(decoder, snr_db, spec.max_trials, spec.max_errors, rng)
        points.append((snr_db, trials, errors))
        if errors <= spec.lowest_cer * trials:
            break
        probits.append(-float(ndtri((errors + 0.5) / (trials + 1))))
        if len(points) > 1:
            back = max(0, len(points) - 3)
            measured = (snr_db - points[back][0]) / max(probits[-1] - probits[back], 1e-3)
            width_db = float(np.clip(measured, width_db / 1.5, width_db * 2))
        # The costly last point is reached in one stride, and a little beyond.
        left = last + 0.2 - probits[-1]
        stride = left if left < 1.6 * _PROBIT_STEP else _PROBIT_STEP
        snr_db = round(snr_db + max(stride, 0.4) * width_db, 4)
    return {"points": np.array(points).reshape(-1, 3)}


def _half_point_db(decoder: Decoder, width_db: float, rng: np.random.Generator) -> float:
    code = decoder.code
    low, high = float(awgn_snr_db(code.modulation_order, code.rate)) - 2, MAX_SNR_DB
    while high - low > width_db / 4:
        middle = (low + high) / 2
        trials, errors = count_errors(decoder, middle, 64, 64, rng)
        low, high = (middle, high) if 2 * errors > trials else (low, middle)
    return round((low + high) / 2, 4)
