"""The tracker's part of the short cut for a usual slot. The caller holds a lock."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records, dtype_of
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.pieces import Piece, matrix_bytes_of, with_report
from linkadapt.decision.plan import DetectorArrays
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.prepared import Begun
from linkadapt.request.usual import UsualSlot, begin_usual
from linkadapt.tracking.directory import Directory, put_reports, reports_of, srs_bytes_in
from linkadapt.tracking.receiver_table import CellLoss
from linkadapt.tracking.rooms import Rooms
from linkadapt.tracking.steering import Cells, steer
from linkadapt.tracking.ue_table import UeArrays, kept_row

_PIECE = dtype_of(Piece)


@one_type_kernel
def store_usual(
    slot: Handle[UsualSlot], table: Handle[UeArrays], most_srs_bytes: int, now: float
) -> int:
    """Stores the slot's reports, up to the first whose UE is not kept yet or which may pass the
    limit. Returns how many that were."""
    own, directory, ues = slot.value, table.value.directory, table.value.ues
    for index, single in enumerate(own.reports):
        ue_id = own.sounded_ue_ids[index]
        row = kept_row(table, own.cell_id, ue_id)
        if (
            not ues[row].is_kept
            or srs_bytes_in(directory) + matrix_bytes_of(single) > most_srs_bytes
        ):
            return index
        pieces = with_report(reports_of(directory, own.cell_id, ue_id), single)
        if len(pieces):
            put_reports(directory, row, pieces)
            ues[row].used_at = now
    return len(own.reports)


class OneCell(NamedTuple):
    """As `steering.Cells`."""

    summaries: Records[CellLoss]
    row: int
    columns: Ints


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
    pieces, are_all_sounded = _stored_pieces(table.value.directory, own.cell_id, own.ue_ids)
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
    directory: Handle[Directory], cell_id: np.uint64, ue_ids: Ints
) -> tuple[Records[Piece], bool]:
    """Those of one UE after another, and whether each UE has any. Their matrices stay in the
    directory, so they can be read only while the lock is held."""
    by_ue = [reports_of(directory, cell_id, ue_id) for ue_id in ue_ids]
    count, are_all_sounded = 0, True
    for own in by_ue:
        count, are_all_sounded = count + len(own), are_all_sounded and len(own) > 0
    pieces: Any = np.empty(count, _PIECE)
    count = 0
    for own in by_ue:
        for index in range(len(own)):
            pieces[count], count = own[index], count + 1
    return pieces, are_all_sounded
