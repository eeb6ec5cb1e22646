"""Code block errors on an AWGN channel, at the speed of the decoder.

With scrambling, the decoder sees LLRs whose law does not depend on the codeword. So the all-zero
word is sent, and each amplitude's LLRs are drawn from a pool that covers every level and the
quantiles of the noise.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.nr import qam
from linkadapt.offline.link.demapping import demap
from linkadapt.offline.link.ldpc_decoder import Decoder

_POOL = 1 << 16


def count_errors(
    decoder: Decoder, snr_db: float, max_trials: int, max_errors: int, rng: np.random.Generator
) -> tuple[int, int]:
    """(trials, errors), stopping at whichever limit comes first."""
    order = decoder.code.modulation_order
    pool = _llr_pool(order, snr_db)
    # [amplitudes, bits of each]
    by_axis = decoder.graph.sent.reshape(-1, order // 2, 2).transpose(0, 2, 1)
    positions = by_axis.reshape(-1, order // 2).astype(np.uint32)
    trials = errors = 0
    while trials < max_trials and errors < max_errors:
        picks = rng.bit_generator.random_raw(len(positions) * LANES // 4).view(np.uint16)
        _draw(pool, picks.reshape(-1, LANES), positions, decoder.llrs)
        errors += _count_wrong(decoder.run())
        trials += LANES
    return trials, errors


@cache
def _noise_quantiles(count: int) -> Real:
    return np.asarray(ndtri((np.arange(count) + 0.5) / count) * np.sqrt(0.5))


def _llr_pool(order: int, snr_db: float) -> Real:
    """[bits of an amplitude, _POOL], descrambled. The positive levels stand for all."""
    snr, half = 10 ** (snr_db / 10), qam.num_levels(order) // 2
    received = qam.amplitudes(order)[:half, None] + _noise_quantiles(_POOL // half) / np.sqrt(snr)
    matched = np.tile((snr * received).astype(np.float32).ravel(), (1, 1, 2, 1))
    llrs = demap(matched, np.full_like(matched, snr), np.array([order]))[0, 0::2]
    signs = 1 - 2 * np.repeat(qam.label_bits(order)[:half].T, _POOL // half, axis=1)
    return np.ascontiguousarray(llrs * signs, np.float32)


@generic_kernel
def _draw(pool: Real, picks: Ints, positions: Ints, llrs: Real) -> None:
    llrs[:] = 0
    for bit in range(len(pool)):
        for amplitude in range(len(positions)):
            position = positions[amplitude, bit]
            for lane in range(LANES):
                llrs[position, lane] += pool[bit, picks[amplitude, lane]]


@generic_kernel
def _count_wrong(ratios: Real) -> int:
    """An undecided bit counts as wrong: it must not favour the all-zero word."""
    wrong = np.zeros(LANES, np.int32)
    for bit in range(len(ratios)):
        for lane in range(LANES):
            wrong[lane] |= ratios[bit, lane] <= 1
    return int(wrong.sum())
