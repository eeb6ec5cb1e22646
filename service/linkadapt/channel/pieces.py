"""A UE's SRS reports as they are kept: which of them serves each PRB, and their matrices.

They are one array of `Piece`s, which never changes. The matrices lie behind it in the same
allocation, so whoever holds the array, or a slice of it, may read them. A copy holds none.
"""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of
from linkadapt.kernels.addresses import int16_pointer
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.nr.tbs import MAX_PRBS

# A PRB this near to a sounded one takes its channel. The widest SRS that fits a carrier leaves at
# most 6 PRBs of it out (TS 38.211 table 6.4.1.4.3-1).
MAX_UNSOUNDED_PRBS = 8
# An estimate this much older than those held comes from a slot counter that was restarted.
RESTART_SLOTS = 1024
_UNSERVED = -1


class Report(NamedTuple):
    slot: int
    start_prb: int
    end_prb: int  # the first after it
    prg_size: int
    num_ports: int
    num_antennas: int
    iq_address: int  # of its smoothed matrix: int16, [PRGs, ports, antennas, (I, Q)]
    scale: float  # from that to a channel at unit noise
    power: float  # of the flat channel with the same capacity for one port
    noise: float  # these two as in `LayerQuality`
    selectivity: float


class Piece(NamedTuple):
    """A run of PRBs that one report serves. A UE's follow one another up the band."""

    start_prb: int
    end_prb: int
    is_last: bool  # of its UE
    is_hop: bool  # its UE has other reports
    age_rank: int  # of its report among the UE's: 0 for the newest
    report: Report


_PIECE, _REPORT = dtype_of(Piece), dtype_of(Report)
_PIECE_BYTES = _PIECE.itemsize


@one_type_kernel
def new_pieces(count: int, matrix_bytes: int) -> tuple[Records[Piece], int]:
    """Unfilled, and the address of the room for their matrices."""
    room: Any = np.empty(count + -(-matrix_bytes // _PIECE_BYTES), _PIECE)
    return room[:count], int(np.int64(room.ctypes.data)) + count * _PIECE_BYTES


@inline
def serve_alone(piece: Any) -> None:
    """Completes the one `Piece` of a UE with a single report."""
    piece.start_prb = max(piece.report.start_prb - MAX_UNSOUNDED_PRBS, 0)
    piece.end_prb = min(piece.report.end_prb + MAX_UNSOUNDED_PRBS, MAX_PRBS)
    piece.is_last, piece.is_hop, piece.age_rank = True, False, 0


@inline
def count_of_first_ue(pieces: Records[Piece]) -> int:
    count = 1
    while not pieces[count - 1].is_last:
        count += 1
    return count


@one_type_kernel
def matrix_bytes_of(pieces: Records[Piece]) -> int:
    return _matrix_bytes(_reports_of(pieces))


@one_type_kernel
def with_report(held: Records[Piece], single: Records[Piece]) -> Records[Piece]:
    """The UE's pieces once a `single` report has come, or none if newer ones hide all of it.

    A report of other ports or antennas, or after a restart of the slots, replaces them all.
    """
    if len(held) == 0:
        return single
    new, old = single[0].report, _reports_of(held)
    if old[0].slot - new.slot > RESTART_SLOTS:
        return single
    if new.num_ports != old[0].num_ports or new.num_antennas != old[0].num_antennas:
        return single if new.slot >= old[0].slot else single[:0]
    num_newer = 0
    while num_newer < len(old) and old[num_newer].slot > new.slot:
        num_newer += 1
    visible: Any = np.empty(len(old) + 1, _REPORT)
    is_sounded, count = np.zeros(MAX_PRBS, np.bool_), 0
    for rank in range(len(old) + 1):
        report = new if rank == num_newer else old[rank - (rank > num_newer)]
        is_visible = False
        for prb in range(report.start_prb, min(report.end_prb, MAX_PRBS)):
            is_visible, is_sounded[prb] = is_visible or not is_sounded[prb], True
        if is_visible:
            visible[count], count = report, count + 1
        elif rank == num_newer:
            return single[:0]
    return single if count == 1 else _laid_out(visible[:count])


@one_type_kernel
def _reports_of(pieces: Records[Piece]) -> Records[Report]:
    """Of one UE, newest first."""
    reports: Any = np.empty(len(pieces), _REPORT)
    count = 0
    for index in range(len(pieces)):
        piece = pieces[index]
        reports[piece.age_rank], count = piece.report, max(count, piece.age_rank + 1)
    return reports[:count]  # type: ignore[no-any-return]


@one_type_kernel
def _laid_out(reports: Records[Report]) -> Records[Piece]:
    """For several, newest first. Their matrices are copied, and their addresses changed."""
    ranks = np.full(MAX_PRBS + 1, _UNSERVED)  # the last entry ends the last run
    _find_serving(reports, ranks[:MAX_PRBS])
    count = 0
    for prb in range(MAX_PRBS):
        count += ranks[prb] != _UNSERVED and ranks[prb] != ranks[prb + 1]
    pieces, address = new_pieces(count, _matrix_bytes(reports))
    for rank in range(len(reports)):
        report: Any = reports[rank]
        source, copy = int16_pointer(report.iq_address), int16_pointer(address)
        for at in range(num_values_of(report)):
            copy[at] = source[at]
        report.iq_address, address = address, address + 2 * num_values_of(report)
    index = start_prb = 0
    for end_prb in range(1, MAX_PRBS + 1):
        if ranks[end_prb] != ranks[start_prb]:
            if ranks[start_prb] != _UNSERVED:
                piece: Any = pieces[index]
                piece.start_prb, piece.end_prb, index = start_prb, end_prb, index + 1
                piece.is_last, piece.is_hop, piece.age_rank = index == count, True, ranks[start_prb]
                piece.report = reports[piece.age_rank]
            start_prb = end_prb
    return pieces


@inline
def _find_serving(reports: Records[Report], ranks: Ints) -> None:
    """Each PRB takes the newest report that covers it, or else the nearest within reach."""
    for prb in range(len(ranks)):
        least_gap = MAX_UNSOUNDED_PRBS + 1
        for rank in range(len(reports)):
            gap = max(reports[rank].start_prb - prb, prb - reports[rank].end_prb + 1, 0)
            if gap < least_gap:
                ranks[prb], least_gap = rank, gap


@inline
def num_values_of(report: Report) -> int:
    """In its matrix, with I and Q apart."""
    num_prgs = (report.end_prb - report.start_prb) // report.prg_size
    return 2 * num_prgs * report.num_ports * report.num_antennas


@inline
def _matrix_bytes(reports: Records[Report]) -> int:
    total = 0
    for rank in range(len(reports)):
        total += 2 * num_values_of(reports[rank])
    return total
