"""The tracker's part of the short cut for a usual slot. The caller holds a lock."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.pieces import Piece, matrix_bytes_of, with_report
from linkadapt.decision.plan import DetectorArrays
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.prefetching import prefetch
from linkadapt.request.feedback import FeedbackEntry
from linkadapt.request.prepared import Begun
from linkadapt.request.usual import UsualSlot, begin_usual
from linkadapt.tracking.answers import Answer, answer
from linkadapt.tracking.cell_losses import Lesson
from linkadapt.tracking.directory import find_row, put_reports, reports_of, srs_bytes_in
from linkadapt.tracking.in_flight import InFlight
from linkadapt.tracking.matching import match
from linkadapt.tracking.receiver_table import CellLoss
from linkadapt.tracking.rooms import Rooms
from linkadapt.tracking.steering import Cells, steer
from linkadapt.tracking.ue_table import UeArrays

_PIECE = dtype_of(Piece)


class OneCell(NamedTuple):
    """As `steering.Cells`."""

    summaries: Records[CellLoss]
    row: int
    columns: Ints


class Taken(NamedTuple):
    crcs: Records[Answer]  # These four are as from `answer`.
    lessons: Records[Lesson]
    num_entries: int
    num_measurements: int
    num_reports: int  # up to the first whose UE is not kept yet, or which may pass the limit


@one_type_kernel
def take_usual(
    slot: Handle[UsualSlot],
    feedback: Records[FeedbackEntry],
    in_flight: InFlight,
    table: Handle[UeArrays],
    cell: Records[CellLoss],
    rooms: Handle[Rooms],
    most_srs_bytes: int,
    now: float,
) -> Taken | None:
    """Learns from the feedback, and stores the reports. If the feedback needs Python, it does
    nothing and returns None."""
    told, is_complete = match(in_flight, table, slot.value.cell_id, feedback, now)
    if not is_complete:
        return None
    num_reports = _store_reports(slot, table, most_srs_bytes, now)  # while the beliefs are fetched
    crcs, lessons, num_entries, num_measurements = answer(told, in_flight.ring, table, cell, rooms)
    return Taken(crcs, lessons, num_entries, num_measurements, num_reports)


@one_type_kernel
def _store_reports(
    slot: Handle[UsualSlot], table: Handle[UeArrays], most_srs_bytes: int, now: float
) -> int:
    own, directory, ues = slot.value, table.value.directory, table.value.ues
    for index, single in enumerate(own.reports):
        ue_id = own.sounded_ue_ids[index]
        row = find_row(directory, own.cell_id, ue_id)
        has_room = srs_bytes_in(directory) + matrix_bytes_of(single) <= most_srs_bytes
        if not (ues[row].is_kept and has_room):
            return index
        pieces = with_report(reports_of(directory, own.cell_id, ue_id), single)
        if len(pieces):
            put_reports(directory, row, pieces)
            ues[row].used_at = now
    return len(own.reports)


@one_type_kernel
def steer_usual(
    slot: Handle[UsualSlot],
    detectors: DetectorArrays,
    receiver: ReceiverLaw,
    table: Handle[UeArrays],
    cell: OneCell,
    rooms: Handle[Rooms],
    now: float,
) -> Begun | None:
    """`begin_usual` with the stored reports, and then `steer`. At any fault, it changes nothing and
    returns None."""
    own = slot.value
    pieces, are_all_sounded = _stored_pieces(table.value, own.cell_id, own.ue_ids)
    if not are_all_sounded:
        return None
    begun = begin_usual(slot, pieces, detectors, receiver)
    if begun is None:
        return None
    batch, asked = begun
    cells = Cells(cell.summaries, np.full(len(own.groups), cell.row), cell.columns)
    steer(batch, asked, table, cells, rooms, now, False)
    return batch, asked


@one_type_kernel
def _stored_pieces(
    table: UeArrays, cell_id: np.uint64, ue_ids: Ints
) -> tuple[Records[Piece], bool]:
    """Those of one UE after another, and whether each UE has any. Their matrices stay in the
    directory, so they can be read only while the lock is held."""
    rows, reports = np.empty_like(ue_ids), table.directory.value.reports
    count, are_all_sounded = 0, True
    for ue, ue_id in enumerate(ue_ids):
        rows[ue] = row = find_row(table.directory, cell_id, ue_id)
        count, are_all_sounded = (
            count + len(reports[row]),
            are_all_sounded and len(reports[row]) > 0,
        )
        prefetch(table.histories, row, row + 1)  # for `steer`
        prefetch(table.loops, row, row + 1)
    pieces: Any = np.empty(count, _PIECE)
    count = 0
    for row in rows:
        own = reports[row]
        for index in range(len(own)):
            pieces[count], count = own[index], count + 1
    return pieces, are_all_sounded
