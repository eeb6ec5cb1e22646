"""What some rounds of a code block leave in the soft buffer.

Each round covers a stretch of the circular buffer, and the interleaver gives each part of that one
bit level of its modulation. Where rounds overlap, their bits' SNRs add, unless they sent the very
same symbols. The information in the buffer is the sum of the BMDRs of all its places.
"""

import math
from typing import Annotated

import numpy as np

from linkadapt.arrays import Ints, Real, Record, Records
from linkadapt.checks import MAX_ROUNDS
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import LAST_POINT_GAP, MIN_SNR_DB, SNR_GRID_DB, STEP_DB, bmdr_at
from linkadapt.model.curves.bit_levels import LEVEL_SNRS, MAX_LEVELS
from linkadapt.nr.base_graphs import INFO_COLUMNS, PUNCTURED_COLUMNS

_MAX_STRETCHES = MAX_ROUNDS * (MAX_LEVELS + 1) + 1
_INFO_COLUMNS = (INFO_COLUMNS[1], INFO_COLUMNS[2])
_LAST_POINT = len(SNR_GRID_DB) - LAST_POINT_GAP
# Adding the LLRs of the same QAM symbols gains less than adding the symbols would. Their SINRs add
# as if raised to this power. Fitted to our link on AWGN.
QAM_CHASE_POWER = 1.12


class FailedBlock(Record):
    """A transport block that is to be sent again, by its shortest code block."""

    tbs_bits: int = 0
    num_code_blocks: int = 0
    base_graph: int = 0
    info_bits: int = 0
    lifting_size: int = 0
    buffer_bits: int = 0  # the size of the circular buffer
    first_round: int = 0  # its place among the `Round`s of a batch
    num_rounds: int = 0  # that have failed
    std_db: float = 0.0  # of an error that their SINRs share
    rv: int = 0  # of the next round,
    start_bit: int = 0  # and where that starts in the buffer


class Round(Record):
    """One transmission of a code block."""

    coded_bits: int = 0
    modulation_order: int = 0
    rv: int = 0
    start_bit: int = 0
    sinr_db: float = 0.0  # effective


class SoftBuffer(Record):
    """The stretches of the buffer that some rounds cover. Within one, all bits are alike."""

    num_rounds: int
    orders: Annotated[Ints, (np.int64, (MAX_ROUNDS,))]
    # The first round that sent the very same symbols as each.
    first_alike: Annotated[Ints, (np.int64, (MAX_ROUNDS,))]
    num_stretches: int
    starts: Annotated[Real, (np.float64, (_MAX_STRETCHES + 1,))]
    bits: Annotated[Real, (np.float64, (_MAX_STRETCHES,))]
    # How often each bit level of each round was sent on each stretch.
    copies: Annotated[Real, (np.float64, (MAX_ROUNDS, MAX_LEVELS, _MAX_STRETCHES))]
    bmdrs: Annotated[Real, (np.float64, (_MAX_STRETCHES,))]  # as `information` last found them


@helper
def cover(rounds: Records[Round], buffer_bits: int, buffer: SoftBuffer) -> float:
    """Fills `buffer` for these rounds, and returns how many of its bits they cover."""
    edges = buffer.starts
    edges[0] = 0
    edges[1] = buffer_bits
    num_edges = 2
    buffer.num_rounds = len(rounds)
    for index in range(len(rounds)):
        buffer.orders[index] = rounds[index].modulation_order
        buffer.first_alike[index] = _first_alike(rounds, rounds[index])
        for level in range(_num_levels(rounds[index].modulation_order) + 1):
            num_edges = _insert(edges, num_edges, _level_start(rounds[index], level) % buffer_bits)
    count = 0
    covered_bits = 0.0
    for edge in range(num_edges - 1):
        start = edges[edge]
        end = edges[edge + 1]
        if _count_copies(rounds, (start + end) / 2, buffer_bits, buffer.copies[:, :, count]):
            buffer.starts[count] = start
            buffer.bits[count] = end - start
            covered_bits += end - start
            count += 1
    buffer.num_stretches = count
    return covered_bits


@inline
def _num_levels(order: int) -> int:
    return max(order // 2, 1)


@inline
def _level_start(sent: Round, level: int) -> float:
    """Counted on past the buffer's end."""
    return sent.start_bit + sent.coded_bits * level / _num_levels(sent.modulation_order)


@inline
def _first_alike(rounds: Records[Round], sent: Round) -> int:
    index = 0
    while not (
        rounds[index].coded_bits == sent.coded_bits
        and rounds[index].modulation_order == sent.modulation_order
        and rounds[index].rv == sent.rv
    ):
        index += 1
    return index


@inline
def _insert(rising: Real, count: int, value: float) -> int:
    """Into the first `count`, unless it is there. Returns their new number."""
    place = 0
    while rising[place] < value:
        place += 1
    if rising[place] == value:
        return count
    for at in range(count, place, -1):
        rising[at] = rising[at - 1]
    rising[place] = value
    return count + 1


@inline
def _count_copies(rounds: Records[Round], bit: float, buffer_bits: int, copies: Real) -> bool:
    """Fills `copies` [rounds, levels] for one place in the buffer. False if it has none."""
    is_sent = False
    for index in range(len(rounds)):
        for level in range(_num_levels(rounds[index].modulation_order)):
            laps_before = math.ceil((_level_start(rounds[index], level) - bit) / buffer_bits)
            laps_after = math.ceil((_level_start(rounds[index], level + 1) - bit) / buffer_bits)
            copies[index, level] = laps_after - laps_before
            is_sent |= laps_after > laps_before
    return is_sent


@helper
def information(buffer: SoftBuffer, sinrs_db: Real) -> float:
    """In bits, with an SINR for each round. Fills `buffer.bmdrs`."""
    snrs = buffer.bmdrs[: buffer.num_stretches]
    snrs[:] = 1e-9
    for index in range(buffer.num_rounds):
        if buffer.first_alike[index] != index:
            continue
        point = (_chased_db(buffer, index, sinrs_db) - MIN_SNR_DB) / STEP_DB
        point = min(max(point, 0.0), _LAST_POINT)
        below = int(point)
        order = buffer.orders[index]
        for level in range(_num_levels(order)):
            curve = LEVEL_SNRS[order >> 1, level]
            level_snr = curve[below] + (point - below) * (curve[below + 1] - curve[below])
            for stretch in range(len(snrs)):
                snrs[stretch] += buffer.copies[index, level, stretch] * level_snr
    total = 0.0
    for stretch in range(len(snrs)):
        buffer.bmdrs[stretch] = bmdr_at(2, 10 * math.log10(snrs[stretch]))
        total += buffer.bits[stretch] * buffer.bmdrs[stretch]
    return float(total)


@inline
def _chased_db(buffer: SoftBuffer, first: int, sinrs_db: Real) -> float:
    """The SINR of a round's symbols, with those of its exact repeats."""
    total_db = sinrs_db[first]
    power = 1.0 if buffer.orders[first] <= 2 else QAM_CHASE_POWER
    for index in range(first + 1, buffer.num_rounds):
        if buffer.first_alike[index] == first:
            total = 10 ** (power * total_db / 10) + 10 ** (power * sinrs_db[index] / 10)
            total_db = 10 * math.log10(total) / power
    return float(total_db)


@helper
def find_erasures(
    block: FailedBlock, buffer: SoftBuffer, efficiency: float, erasures: Real
) -> None:
    """Fills `erasures` with what is unknown of each column of the base graph: one less its mean
    BMDR, where `buffer.bmdrs` count by `efficiency`. Filler bits are known."""
    stretch = 0
    for column in range(len(erasures)):
        start = _column_start(block, column)
        end = _column_start(block, column + 1)
        unknown_bits = float(end - start)
        while stretch < buffer.num_stretches and buffer.starts[stretch] < end:
            stretch_end = buffer.starts[stretch] + buffer.bits[stretch]
            common_bits = min(stretch_end, end) - max(buffer.starts[stretch], start)
            unknown_bits -= max(common_bits, 0.0) * min(efficiency * buffer.bmdrs[stretch], 1.0)
            if stretch_end > end:
                break
            stretch += 1
        erasures[column] = unknown_bits / block.lifting_size


@inline
def _column_start(block: FailedBlock, column: int) -> int:
    """In the circular buffer, which has neither the punctured columns nor the filler bits."""
    bit = column * block.lifting_size
    info_end = _INFO_COLUMNS[block.base_graph - 1] * block.lifting_size
    fillers = min(max(bit, block.info_bits), info_end) - block.info_bits
    return bit - fillers - PUNCTURED_COLUMNS * block.lifting_size
