"""What some rounds of a code block leave in the soft buffer, and at which SNR that decodes.

Each round covers a stretch of the circular buffer, and the interleaver gives each part of that one
bit level of its modulation. Where rounds overlap, their bits' SNRs add, unless they sent the
very same symbols. The information in the
buffer is the sum of the BMDRs of all its places.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.decision.density_evolution import Protograph, converges
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import MIN_SNR_DB, SNR_GRID_DB, STEP_DB, AwgnCurves, bmdr_at
from linkadapt.model.curves.bit_levels import MAX_LEVELS
from linkadapt.nr.base_graphs import INFO_COLUMNS, NUM_COLUMNS, PUNCTURED_COLUMNS
from linkadapt.nr.rate_matching import CircularBuffer
from linkadapt.nr.segmentation import Code

MAX_SNR_DB = float(SNR_GRID_DB[-1])
# Adding the LLRs of the same QAM symbols gains less than adding the symbols would. Their SINRs add
# as if raised to this power. Fitted to our link on AWGN.
_QAM_CHASE_POWER = 1.12
_PASSES = 3  # each cuts the SNR grid's 80 dB by 17, to 0.02 dB


class Sent(NamedTuple):
    """One round of a code block."""

    coded_bits: int
    modulation_order: int
    rv: int


class Coverage(NamedTuple):
    """The stretches of the buffer that some rounds cover. Within one, all bits are alike."""

    bits: Real  # [stretches]
    copies: Real  # [stretches, rounds, bit levels]
    orders: Ints  # [rounds]
    first_alike: Ints  # the first round that sent the very same symbols, [rounds]
    column_shares: Real  # of each column of the base graph that each is, [columns, stretches]
    unknown_shares: Real  # of each column that is no filler, [columns]
    graph: Protograph

    @classmethod
    def of(cls, code: Code, rounds: tuple[Sent, ...]) -> "Coverage":
        buffer, parts = CircularBuffer.of(code), []
        for index, sent in enumerate(rounds):
            levels = max(sent.modulation_order // 2, 1)
            ends = [
                buffer.starts[sent.rv] + sent.coded_bits * k / levels for k in range(levels + 1)
            ]
            parts += [(index, level, *pair) for level, pair in enumerate(pairwise(ends))]
        edges = np.unique(
            [0, buffer.size, *[end % buffer.size for one in parts for end in one[2:]]]
        )
        middles = (edges[1:] + edges[:-1]) / 2
        copies = np.zeros((len(middles), len(rounds), MAX_LEVELS))
        for index, level, start, end in parts:
            laps = np.ceil((end - middles) / buffer.size) - np.ceil((start - middles) / buffer.size)
            copies[:, index, level] = laps
        is_sent, lifting = copies.any(axis=(1, 2)), code.lifting_size
        column_edges = _column_edges(code)
        below = np.clip(edges, column_edges[:-1, None], column_edges[1:, None])
        shares = np.ascontiguousarray(np.diff(below)[:, is_sent] / lifting)
        return cls(
            bits=np.diff(edges)[is_sent],
            copies=copies[is_sent],
            orders=np.array([sent.modulation_order for sent in rounds]),
            first_alike=np.array([rounds.index(sent) for sent in rounds]),
            column_shares=shares,
            unknown_shares=np.diff(column_edges) / lifting,
            graph=Protograph.of(code.base_graph, np.asarray(shares.any(1))),
        )


def _column_edges(code: Code) -> Real:
    """Where each column starts in the circular buffer, which has no fillers, and the last ends."""
    lifting, info_columns = code.lifting_size, INFO_COLUMNS[code.base_graph]
    edges = np.arange(NUM_COLUMNS[code.base_graph] + 1.0) * lifting
    fillers = np.clip(edges, code.info_bits, info_columns * lifting) - code.info_bits
    return np.asarray(edges - fillers - PUNCTURED_COLUMNS * lifting)


class Curves(NamedTuple):
    level_snrs: Real  # `bit_levels.level_snrs()`
    awgn: AwgnCurves


@inline
def information(coverage: Coverage, sinrs_db: Real, curves: Curves) -> float:
    """In bits, with an SINR for each round."""
    total = 0.0
    for stretch in range(len(coverage.bits)):
        total += coverage.bits[stretch] * _bmdr_of(coverage, stretch, sinrs_db, curves)
    return float(total)


@inline
def _bmdr_of(coverage: Coverage, stretch: int, sinrs_db: Real, curves: Curves) -> float:
    snr = 1e-9
    for index in range(len(coverage.orders)):
        if coverage.first_alike[index] != index:
            continue
        point = min(
            max((_chased_db(coverage, index, sinrs_db) - MIN_SNR_DB) / STEP_DB, 0.0),
            len(SNR_GRID_DB) - 1.001,
        )
        below, row = int(point), coverage.orders[index] >> 1
        for level in range(max(row, 1)):
            low, high = (
                curves.level_snrs[row, level, below],
                curves.level_snrs[row, level, below + 1],
            )
            snr += coverage.copies[stretch, index, level] * (low + (point - below) * (high - low))
    return bmdr_at(curves.awgn, 2, 10 * math.log10(snr))


@inline
def _chased_db(coverage: Coverage, first: int, sinrs_db: Real) -> float:
    """The SINR of a round's symbols, with those of its exact repeats."""
    total_db, power = sinrs_db[first], 1.0 if coverage.orders[first] <= 2 else _QAM_CHASE_POWER
    for index in range(first + 1, len(coverage.orders)):
        if coverage.first_alike[index] == first:
            total = 10 ** (power * total_db / 10) + 10 ** (power * sinrs_db[index] / 10)
            total_db = 10 * math.log10(total) / power
    return float(total_db)


@kernel
def converging_snr_db(
    coverage: Coverage, sinrs_db: Real, efficiency: float, curves: Curves
) -> float:
    """The lowest SNR of the last round at which density evolution converges, if each BMDR counts
    by `efficiency`. It is MIN_SNR_DB or MAX_SNR_DB if it lies beyond them."""
    last, low, high = len(coverage.orders) - 1, MIN_SNR_DB, MAX_SNR_DB
    tried_db, bmdrs = sinrs_db.copy(), np.empty((len(coverage.bits), LANES), np.float32)
    erasures = np.empty((len(coverage.unknown_shares), LANES), np.float32)
    messages = np.empty((len(coverage.graph.columns), LANES), np.float32)
    for _ in range(_PASSES):
        step = (high - low) / (LANES + 1)
        for lane in range(LANES):
            tried_db[last] = low + (lane + 1) * step
            for stretch in range(len(bmdrs)):
                bmdrs[stretch, lane] = min(
                    efficiency * _bmdr_of(coverage, stretch, tried_db, curves), 1
                )
        for column in range(len(erasures)):
            erased = simd.full(coverage.unknown_shares[column])
            for stretch in range(len(bmdrs)):
                erased -= coverage.column_shares[column, stretch] * simd.load(
                    bmdrs, stretch * LANES
                )
            simd.store(erasures, column * LANES, simd.maximum(erased, 1e-9))
        failing = LANES - simd.total(converges(coverage.graph, erasures, messages))
        low, high = low + failing * step, high - (LANES - failing) * step
    return MIN_SNR_DB if low == MIN_SNR_DB else high
