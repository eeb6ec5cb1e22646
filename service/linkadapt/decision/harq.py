"""The waterfall of a retransmission, given that the earlier rounds failed.

The table knows first transmissions only. So a first transmission as long as all that the rounds
cover serves as a reference: it gives the waterfall's shape, and it scales density evolution to the
table's decoder. Density evolution then tells how much more information these rounds need.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real
from linkadapt.caching import cached_by_owner
from linkadapt.decision.soft_buffer import (
    MAX_SNR_DB,
    Coverage,
    Curves,
    Sent,
    converging_snr_db,
    information,
)
from linkadapt.decision.waterfall import along, upper_tail
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.curves.awgn import MIN_SNR_DB, awgn_bmdr, awgn_curves
from linkadapt.model.curves.bit_levels import level_snrs
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import PROBITS, UNREACHABLE_DB
from linkadapt.nr.segmentation import MAX_EFFECTIVE_RATE, Code

_CACHED_PATTERNS = 1024  # of about 8 kB each
_PROBITS = np.array(PROBITS)
_MIDDLE = PROBITS.index(0.0)
_BISECTIONS = 14  # of the SNR grid's 80 dB, to 0.005 dB
# A round that failed though it was safer than this probit met something that no model saw.
_SAFEST_PROBIT = 3.0
_LEAST_MISSING = 0.05  # of its information bits, is what a block that narrowly failed still needs


class _Pattern(NamedTuple):
    coverage: Coverage
    needed_bits: Real  # the information at which the reference has the CER Q(z), for z in PROBITS
    efficiency: float  # the share of that with which density evolution converges


@cached_by_owner(_CACHED_PATTERNS)
def _pattern(table: CerTable, code: Code, rounds: tuple[Sent, ...]) -> _Pattern:
    coverage, order = Coverage.of(code, rounds), max(rounds[0].modulation_order, 2)
    covered = max(round(coverage.bits.sum()), math.ceil(code.info_bits / MAX_EFFECTIVE_RATE))
    needed = table.bmdr_nodes(replace(code, coded_bits=covered, modulation_order=order))[0]
    reference = Coverage.of(code, (Sent(covered, order, 0),))
    converging = float(awgn_bmdr(order, converging_snr_db(reference, np.zeros(1), 1.0, _curves())))
    return _Pattern(coverage, covered * needed, converging / min(float(needed[_MIDDLE]), 1.0))


def _curves() -> Curves:
    return Curves(level_snrs(), awgn_curves())


def snr_nodes_db(
    table: CerTable,
    code: Code,
    num_code_blocks: int,
    rounds: Sequence[Sent],
    earlier_db: Real,
    std_db: float,
) -> Real:
    """The AWGN SNR of the last round at which its CER is Q(z), [links, PROBITS].

    `code` is the first round's. `earlier_db` has the effective SINRs of all rounds but the last,
    [links, rounds − 1], and `std_db` is the deviation of an error that they share.
    """
    before, now = _pattern(table, code, tuple(rounds[:-1])), _pattern(table, code, tuple(rounds))
    sinrs_db = np.zeros((len(earlier_db), len(rounds)))
    sinrs_db[:, :-1] = earlier_db
    return _nodes_db(before, now, num_code_blocks, sinrs_db, float(std_db), _curves())


def missing_bits(
    table: CerTable, code: Code, rounds: tuple[Sent, ...], sinrs_db: Sequence[float], std_db: float
) -> float:
    """Roughly the information that another round must bring to one code block."""
    before = _pattern(table, code, rounds)
    held = _information(before.coverage, np.array(sinrs_db) - std_db, _curves())
    return max(before.needed_bits.item(_MIDDLE + 1) - held, _LEAST_MISSING * code.info_bits)


@kernel
def _information(coverage: Coverage, sinrs_db: Real, curves: Curves) -> float:
    return information(coverage, sinrs_db, curves)


@kernel
def _nodes_db(
    before: _Pattern,
    now: _Pattern,
    num_code_blocks: int,
    sinrs_db: Real,
    std_db: float,
    curves: Curves,
) -> Real:
    """A block that fails now has failed before too. So the conditional error rate Q(z) is the plain
    one Q(z′) over the probability of that failure. The shared error and the noise each take their
    share of z′, as they most likely did."""
    nodes_db, tried_db = np.empty((len(sinrs_db), len(_PROBITS))), np.empty(sinrs_db.shape[1])
    for link in range(len(sinrs_db)):
        probit, per_db = _earlier_probit(before, sinrs_db[link], tried_db, curves)
        of_noise = 1 / math.hypot(1, per_db * std_db)
        of_error = math.sqrt(1 - of_noise**2)
        lowered_db = min(_SAFEST_PROBIT / of_noise - probit, 0.0) / per_db
        cer = min(upper_tail(min(probit * of_noise, _SAFEST_PROBIT)), 1 - 1e-16)
        failed = -math.expm1(num_code_blocks * math.log1p(-cer))
        # At the SINRs at which the earlier rounds most likely failed.
        _shift(sinrs_db[link], lowered_db - max(probit / per_db + lowered_db, 0.0), tried_db)
        scale = _scale_of_need(now, tried_db, curves)
        for node in range(len(_PROBITS)):
            z = _inverse_q(upper_tail(_PROBITS[node]) * failed)
            _shift(sinrs_db[link], lowered_db - z * of_error * std_db, tried_db)
            needed = scale * along(_PROBITS, now.needed_bits, z * of_noise)
            nodes_db[link, node] = _last_snr_db(now.coverage, tried_db, needed, curves)
    return nodes_db


@inline
def _shift(sinrs_db: Real, shift_db: float, out_db: Real) -> None:
    for index in range(len(sinrs_db)):
        out_db[index] = sinrs_db[index] + shift_db


@inline
def _earlier_probit(
    before: _Pattern, sinrs_db: Real, tried_db: Real, curves: Curves
) -> tuple[float, float]:
    """Of the earlier rounds' CER, and how much it grows with each dB."""
    _shift(sinrs_db, -1.0, tried_db)
    probit = along(before.needed_bits, _PROBITS, information(before.coverage, sinrs_db, curves))
    lower = along(before.needed_bits, _PROBITS, information(before.coverage, tried_db, curves))
    return probit, max(probit - lower, 0.1)


@kernel
def _scale_of_need(now: _Pattern, sinrs_db: Real, curves: Curves) -> float:
    """The information that these rounds need, over that of the reference. Changes the last SINR."""
    sinrs_db[-1] = converging_snr_db(now.coverage, sinrs_db, now.efficiency, curves)
    if sinrs_db[-1] == MAX_SNR_DB:
        return math.inf
    return float(information(now.coverage, sinrs_db, curves) / now.needed_bits[_MIDDLE])


@inline
def _last_snr_db(coverage: Coverage, sinrs_db: Real, needed: float, curves: Curves) -> float:
    """The one that brings the information to `needed`. Changes the last SINR."""
    low, high = MIN_SNR_DB, MAX_SNR_DB
    for _ in range(_BISECTIONS):
        middle = sinrs_db[-1] = (low + high) / 2
        if information(coverage, sinrs_db, curves) < needed:
            low = middle
        else:
            high = middle
    return high if high < MAX_SNR_DB else UNREACHABLE_DB


@inline
def _inverse_q(probability: float) -> float:
    low, high = -8.0, 10.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if upper_tail(middle) > probability else (low, middle)
    return low
