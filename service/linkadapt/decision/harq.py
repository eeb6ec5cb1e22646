"""The waterfall of a retransmission, given that the earlier rounds failed.

The CER table knows first transmissions only. So a first transmission as long as all that the rounds
cover serves as a reference: it gives the waterfall's shape, and it scales the convergence table to
the CER table's decoder. The convergence table then tells how much more these rounds need.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Record, Records
from linkadapt.checks import MAX_ROUNDS
from linkadapt.decision.soft_buffer import (
    FailedBlock,
    Round,
    SoftBuffer,
    cover,
    find_erasures,
    information,
)
from linkadapt.decision.waterfall import along, upper_tail
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import MIN_SNR_DB, SNR_GRID_DB, bmdr_at
from linkadapt.model.curves.convergence import MAX_COLUMNS, ConvergenceTable, shortfall
from linkadapt.model.curves.table import OnWaterfall, Waterfalls, find_snr_nodes, node_bmdr, probit
from linkadapt.model.curves.table_format import PROBITS, UNREACHABLE_DB
from linkadapt.nr.segmentation import MAX_EFFECTIVE_RATE

_PROBITS = np.array(PROBITS)
_MIDDLE = PROBITS.index(0.0)
_MAX_SNR_DB = float(SNR_GRID_DB[-1])
_BISECTIONS = 14  # of the SNR grid's 80 dB, to 0.005 dB
# A round that failed though it was safer than this probit met something that no model saw.
_SAFEST_PROBIT = 3.0
_MAX_PROBIT = 10.0
_LEAST_MISSING = 0.05  # of its information bits, is what a block that narrowly failed still needs


class HarqTables(NamedTuple):
    cer: Waterfalls
    convergence: ConvergenceTable


class CombinedRounds(Record):
    """Some rounds of a code block together."""

    buffer: SoftBuffer
    reference_bits: int  # the length of the reference
    reference_order: int
    needed_bits: OnWaterfall  # the information at which the reference has the CER Q(PROBITS)


class HarqWork(Record):
    """Room for one block's sums."""

    failed: CombinedRounds  # the earlier rounds, which `combine` must have filled
    with_next: CombinedRounds
    reference: SoftBuffer
    sinrs_db: Annotated[Real, (np.float64, (MAX_ROUNDS,))]
    erasures: Annotated[Real, (np.float32, (MAX_COLUMNS,))]


@helper
def combine(
    block: FailedBlock, rounds: Records[Round], cer: Waterfalls, out: CombinedRounds
) -> None:
    covered_bits = round(cover(rounds, block.buffer_bits, out.buffer))
    out.reference_bits = max(covered_bits, math.ceil(block.info_bits / MAX_EFFECTIVE_RATE))
    out.reference_order = order = max(rounds[0].modulation_order, 2)
    nodes = out.needed_bits
    find_snr_nodes(cer, block.base_graph, block.info_bits, out.reference_bits, order, nodes)
    for node in range(len(nodes)):
        nodes[node] = out.reference_bits * node_bmdr(order, nodes, node)


@inline
def missing_bits(block: FailedBlock, failed_rounds: Records[Round], work: HarqWork) -> float:
    """Roughly the information that another round must bring, over all code blocks."""
    _shift(failed_rounds, -block.std_db, work.sinrs_db)
    missing = work.failed.needed_bits[_MIDDLE + 1] - information(work.failed.buffer, work.sinrs_db)
    return float(block.num_code_blocks * max(missing, _LEAST_MISSING * block.info_bits))


@inline
def find_waterfall(
    block: FailedBlock, rounds: Records[Round], tables: HarqTables, work: HarqWork, nodes_db: Real
) -> None:
    """Fills `nodes_db` with the AWGN SNRs of the last of `rounds` at which its CER is Q(PROBITS).
    That round is then overwritten.

    A block that fails now has failed before too. So the conditional error rate Q(z) is the plain
    one Q(z′) over the probability of that failure. The error that the earlier SINRs share and the
    noise each take their part of z′, as they most likely did.
    """
    now = work.with_next
    failed_rounds = rounds[:-1]
    combine(block, rounds, tables.cer, now)
    efficiency = efficiency_of(block, now, rounds[-1:], tables.convergence, work)

    earlier_probit, probit_per_db = _earlier_probit(failed_rounds, work)
    of_noise = 1 / math.hypot(1, probit_per_db * block.std_db)
    of_error = math.sqrt(1 - of_noise**2)
    lowered_db = min(_SAFEST_PROBIT / of_noise - earlier_probit, 0.0) / probit_per_db
    cer = min(upper_tail(min(earlier_probit * of_noise, _SAFEST_PROBIT)), 1 - 1e-16)
    has_failed = -math.expm1(block.num_code_blocks * math.log1p(-cer))

    # How much more information than the reference they need, where they most likely failed.
    surplus_db = max(earlier_probit / probit_per_db + lowered_db, 0.0)
    _shift(failed_rounds, lowered_db - surplus_db, work.sinrs_db)
    if converging_snr_db(block, now.buffer, efficiency, tables.convergence, work) == _MAX_SNR_DB:
        nodes_db[:] = UNREACHABLE_DB
        return
    need_scale = information(now.buffer, work.sinrs_db) / now.needed_bits[_MIDDLE]

    highest_db = -math.inf
    for node in range(len(_PROBITS)):
        z = min(probit(upper_tail(_PROBITS[node]) * has_failed), _MAX_PROBIT)
        _shift(failed_rounds, lowered_db - z * of_error * block.std_db, work.sinrs_db)
        needed_bits = need_scale * along(_PROBITS, now.needed_bits, z * of_noise)
        highest_db = max(_last_snr_db(now.buffer, work.sinrs_db, needed_bits), highest_db)
        nodes_db[node] = highest_db


@inline
def _shift(rounds: Records[Round], shift_db: float, sinrs_db: Real) -> None:
    for index in range(len(rounds)):
        sinrs_db[index] = rounds[index].sinr_db + shift_db


@inline
def _earlier_probit(failed_rounds: Records[Round], work: HarqWork) -> tuple[float, float]:
    """Of the earlier rounds' CER, and how much it grows with each dB."""
    failed = work.failed
    sinrs_db = work.sinrs_db
    _shift(failed_rounds, 0.0, sinrs_db)
    as_sent = along(failed.needed_bits, _PROBITS, information(failed.buffer, sinrs_db))
    _shift(failed_rounds, -1.0, sinrs_db)
    one_db_lower = along(failed.needed_bits, _PROBITS, information(failed.buffer, sinrs_db))
    return as_sent, max(as_sent - one_db_lower, 0.1)


@inline
def efficiency_of(
    block: FailedBlock,
    now: CombinedRounds,
    room: Records[Round],
    table: ConvergenceTable,
    work: HarqWork,
) -> float:
    """The BMDR at which the reference converges, over that at which half of such blocks decode.
    `room` is for one round."""
    reference = room[0]
    reference.coded_bits = now.reference_bits
    reference.modulation_order = now.reference_order
    reference.start_bit = 0
    cover(room, block.buffer_bits, work.reference)
    converging_db = converging_snr_db(block, work.reference, 1.0, table, work)
    half_decode = min(now.needed_bits[_MIDDLE] / now.reference_bits, 1.0)
    return float(bmdr_at(now.reference_order, converging_db) / half_decode)


@helper
def converging_snr_db(
    block: FailedBlock,
    buffer: SoftBuffer,
    efficiency: float,
    table: ConvergenceTable,
    work: HarqWork,
) -> float:
    """The lowest SNR of the last round at which the decoder converges, if each BMDR counts by
    `efficiency`. `work.sinrs_db` holds the other rounds' SINRs, and then this one too."""
    low_db = MIN_SNR_DB
    high_db = _MAX_SNR_DB
    last = buffer.num_rounds - 1
    for _ in range(_BISECTIONS):
        middle_db = work.sinrs_db[last] = (low_db + high_db) / 2
        information(buffer, work.sinrs_db)
        find_erasures(block, buffer, efficiency, work.erasures)
        if shortfall(table, block.base_graph, work.erasures) > 0:
            low_db = middle_db
        else:
            high_db = middle_db
    work.sinrs_db[last] = high_db
    return high_db


@inline
def _last_snr_db(buffer: SoftBuffer, sinrs_db: Real, needed_bits: float) -> float:
    """The one that brings the information to `needed_bits`. Changes the last of `sinrs_db`."""
    low_db = MIN_SNR_DB
    high_db = _MAX_SNR_DB
    for _ in range(_BISECTIONS):
        middle_db = sinrs_db[buffer.num_rounds - 1] = (low_db + high_db) / 2
        if information(buffer, sinrs_db) < needed_bits:
            low_db = middle_db
        else:
            high_db = middle_db
    return high_db if high_db < _MAX_SNR_DB else UNREACHABLE_DB
