"""What a UE's CRCs have shown of its link, as a table of hypotheses, and the BLER that follows.

A hypothesis of the first rows says that the true effective SINR is the expected one, plus an
offset, plus a spread from block to block. Each row has one spread, and a cell for each offset. One
of the last row says that the SINR never passes a ceiling, as behind a distorting transmitter.

`learning.outer_loop` keeps the table up to date.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record
from linkadapt.decision.waterfall import upper_tail
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES, Vec

# These sizes and grids are part of `CellState`.
CELLS = 4 * LANES
ROWS = 5
HYPOTHESES = ROWS * CELLS
STEADY_ROW, SLIGHT_ROW, USUAL_ROW, WIDE_ROW, CEILING_ROW = range(ROWS)
# Offsets are OFFSET_SCALE_DB × sinh(OFFSET_STEP × the cell's distance from the middle): 0.27 dB
# apart in the middle, which parts any two MCS, and out to ±21 dB.
OFFSET_SCALE_DB = 3.4
OFFSET_STEP = 0.08
OFFSETS_DB = (OFFSET_SCALE_DB * np.sinh(OFFSET_STEP * (np.arange(CELLS) - 31.5))).astype("f4")
CEILINGS_DB = np.linspace(-5.5, 28.5, CELLS, dtype="f4")  # from MCS 0 to the top of qam256
# A row's spread is made of this share of the link's `doubt_db`, and of a deviation of its own.
_DOUBT_SHARES = np.array([0.0, 0.7, 1.0, 1.0, 1.0])
_SPREADS_DB = np.array([0.08, 0.55, 0.85, 2.2, 0.5])
_CEILING_SPREAD_DB = 0.3  # covers the gaps between ceilings
# The logistic curve 1 / (1 + exp(−this × z)) is within 0.01 of the normal one, with the heavier
# tail of fading and of short codes.
LOGISTIC_GAIN = 1.702
_MOST_LOG_ODDS = 36.0  # of an ACK, in bits: no block fails less often than 1.5e-11

ByHypothesis = Annotated[Real, (np.float32, (HYPOTHESES,))]


class Belief(Record):
    """Of each hypothesis: that it is true, and that the next block's fate is up to its MCS."""

    heard: ByHypothesis


class Link(NamedTuple):
    """One block at one MCS."""

    sinr_db: float  # the effective SINR to expect if the offset is 0
    threshold_db: float  # at which half of such blocks decode
    width_db: float  # the deviation of the waterfall around that
    fading_db: float  # that of the SINR around its forecast
    doubt_db: float  # that which the models give themselves. CRCs may show that it is less.


class Decoding(NamedTuple):
    """A `Link` in one row: P(ACK) = cap / (1 + exp(−gain × (headroom + the cell's dB)))."""

    cells_db: Real
    headroom_db: float
    gain: float
    cap: float


@inline
def total_std_db(link: Link) -> float:
    return math.sqrt(link.width_db**2 + link.fading_db**2 + link.doubt_db**2)


@inline
def bler_without_belief(link: Link) -> float:
    """Under the one hypothesis that the budget is right."""
    return upper_tail((link.sinr_db - link.threshold_db) / total_std_db(link))


@inline
def in_row(link: Link, row: int) -> Decoding:
    doubt_db = _DOUBT_SHARES[row] * link.doubt_db
    variance = link.width_db**2 + link.fading_db**2 + doubt_db**2 + _SPREADS_DB[row] ** 2
    headroom_db = link.sinr_db - link.threshold_db
    gain = LOGISTIC_GAIN / math.sqrt(variance)
    if row != CEILING_ROW:
        return Decoding(OFFSETS_DB, headroom_db, gain, 1.0)
    sharp = LOGISTIC_GAIN / math.sqrt(link.width_db**2 + _CEILING_SPREAD_DB**2)
    return Decoding(CEILINGS_DB, -link.threshold_db, sharp, 1 / (1 + math.exp(-gain * headroom_db)))


@inline
def failures(decoding: Decoding, first: int) -> Vec:
    """P(NACK) of a block that is heard, in the LANES cells from `first`. It is exact near 0."""
    per_db = decoding.gain * (1 / math.log(2))
    log_odds = simd.load(decoding.cells_db, first) * per_db + decoding.headroom_db * per_db
    odds = simd.rough_exp2(simd.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
    return decoding.cap / (1 + odds) + (1 - decoding.cap)


@helper
def mendable_bler(belief: Belief, link: Link, by_hypothesis: Real) -> float:
    """The BLER of the blocks that are not lost anyway. Fills `by_hypothesis` with each one's."""
    failed = heard = simd.full(0.0)
    # All ROWS first, so that their roots and divisions overlap.
    rows = in_row(link, 0), in_row(link, 1), in_row(link, 2), in_row(link, 3), in_row(link, 4)
    for row in range(ROWS):
        decoding = rows[row]
        for first in range(0, CELLS, LANES):
            at = row * CELLS + first
            fails = failures(decoding, first)
            simd.store(by_hypothesis, at, fails)
            mass = simd.load(belief.heard, at)
            failed = failed + mass * fails
            heard = heard + mass
    return float(simd.total(failed) / simd.total(heard))
