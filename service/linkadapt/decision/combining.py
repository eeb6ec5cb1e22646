"""What the later rounds of a block will add to its first, in closed form.

This serves the choice of a first round, which asks about many candidates. `decision.harq` is finer
and slower, and judges a retransmission once that is due.
"""

import math

import numpy as np

from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.retransmission import SIZED_SHARE
from linkadapt.decision.soft_buffer import QAM_CHASE_POWER
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import MIN_SNR_DB, STEP_DB, awgn_bmdr, bmdr_at, snr_db_at
from linkadapt.model.curves.bit_levels import LEVEL_SNRS
from linkadapt.nr.base_graphs import INFO_COLUMNS, NUM_COLUMNS, PUNCTURED_COLUMNS
from linkadapt.nr.rate_matching import MAX_RV, START_COLUMNS

# [base graph − 1, RV]: where each starts in the circular buffer, and last where that ends, over
# the code block's information bits.
_RV_STARTS = np.array(
    [
        np.divide([*START_COLUMNS[graph], NUM_COLUMNS[graph] - PUNCTURED_COLUMNS], columns)
        for graph, columns in INFO_COLUMNS.items()
    ]
)
_END = MAX_RV + 1
with np.errstate(divide="ignore"):
    _LEVEL_BMDRS = awgn_bmdr(2, 10 * np.log10(LEVEL_SNRS))  # [order // 2, level, SNR_GRID_DB]
_PLACES = 3  # in a small round, at which its bits are looked at


@inline
def rv_of(rv_sequence: int, harq_round: int) -> int:
    """`rv_sequence` is as in `UeRow`."""
    return rv_sequence >> 2 * harq_round & MAX_RV


@helper
def combining_gain_db(mcs: McsCandidate, rv_sequence: int, num_rounds: int) -> float:
    """The SINR that so many rounds of one size need less than the first alone.

    If they cover c times as much of the circular buffer, each bit needs 1 / c of the BMDR. Each
    bit is then sent `num_rounds` / c times, and its SINRs add.
    """
    starts = _RV_STARTS[mcs.base_graph - 1]
    length = mcs.coded_bits / mcs.info_bits
    used_rvs = 0  # a bit for each
    for harq_round in range(num_rounds):
        used_rvs |= 1 << rv_of(rv_sequence, harq_round)
    covered = 0.0
    next_start = starts[_END]  # The first round has RV 0, which follows the buffer's end.
    for rv in range(MAX_RV, -1, -1):
        if used_rvs >> rv & 1:
            covered += min(length, next_start - starts[rv])
            next_start = starts[rv]
    growth = covered / min(length, starts[_END])
    order = mcs.modulation_order
    needed_db = snr_db_at(order, bmdr_at(order, mcs.threshold_db) / growth)
    chase_power = 1.0 if order <= 2 else QAM_CHASE_POWER
    repeats_db = 10 * math.log10(num_rounds / growth) / chase_power
    return max(mcs.threshold_db - needed_db, 0.0) * (growth > 1) + repeats_db


@inline
def resent_worth(mcs: McsCandidate, rv: int) -> float:
    """What a bit of a small second round brings, over one that the first round did not send.

    A repeated bit brings only what was still unknown of it. That is little for the start of the
    first round, which the interleaver gave the most reliable bits of its symbols.
    """
    starts = _RV_STARTS[mcs.base_graph - 1]
    length = mcs.coded_bits / mcs.info_bits
    levels = _LEVEL_BMDRS[mcs.modulation_order >> 1]
    point = min(max(int((mcs.threshold_db - MIN_SNR_DB) / STEP_DB), 0), levels.shape[1] - 1)
    known = 0.0
    for place in range(_PLACES):
        offset = length * SIZED_SHARE * (place + 0.5) / _PLACES
        share_of_first = (starts[rv] + offset) % starts[_END] / length
        if share_of_first < 1:
            known += levels[int(share_of_first * max(mcs.modulation_order >> 1, 1)), point]
    return float(1 - known / _PLACES)
