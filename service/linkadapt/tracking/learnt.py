"""What has been learnt of a cell, taken out of the table and put back, for a hand-over.

`CellState` shows each UE's offsets as plain numbers, beside its opaque outer loop. On the way back
the loop is moved to where those numbers say, so a caller may edit them. Version 1 has only them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records, zeros
from linkadapt.errors import LimitError
from linkadapt.kernels.compiler import kernel
from linkadapt.tracking import outer_loop
from linkadapt.tracking.cell_losses import TableKey
from linkadapt.tracking.history import History, HopTracks
from linkadapt.tracking.measured_sinr import MeasuredSinr
from linkadapt.tracking.outer_loop import MAX_ANCHOR_DB, Prior, Room
from linkadapt.tracking.receiver_table import Table
from linkadapt.tracking.ue_offsets import MAX_CLASS_DB, ClassOffset, UeLoop
from linkadapt.tracking.ue_table import UeTable

# Each name costs 32 bytes in every UE's row. This is twice as many as one UE's state may hold.
MAX_DETECTOR_NAMES = 128
# A loop that starts from plain offsets trusts them as far as one that has seen a few NACKs.
_PLAIN_STD_DB, _PLAIN_UNEXPECTED_SHARE, _PLAIN_TARGET = 0.5, 0.1, 0.1
_PLAIN_CRCS = 50
_LEAST_USAGE = 1e-6


class StoredLoop(NamedTuple):
    own: Records[UeLoop]  # an array of one
    detector: str  # of its latest CRC
    classes: Mapping[str, Records[ClassOffset]]  # by detector, [rank classes]


class LearntUe(NamedTuple):
    """The fields are those of `UeState` in the proto file."""

    offsets_db: Mapping[str, float]
    default_offset_db: float
    nacks: int
    history: Records[History] | None = None  # an array of one
    loop: StoredLoop | None = None
    measured: Records[MeasuredSinr] | None = None  # an array of one


class ReceiverKey(NamedTuple):
    is_measured: bool
    detector: str
    rank_class: int


class LearntCell(NamedTuple):
    ues: Mapping[int, LearntUe]
    receivers: Mapping[ReceiverKey, Table] | None = None  # None leaves the cell's as they are


def read_cell(table: UeTable, cell_id: int) -> LearntCell:
    rows, names = (
        np.flatnonzero(table.ues["is_kept"] & (table.ues["cell_id"] == cell_id)),
        list(table.detectors),
    )
    ues = {int(table.ues["ue_id"][row]): _read_ue(table, row, names) for row in rows.tolist()}
    receivers = {
        ReceiverKey(key.is_measured, names[key.detector], key.rank_class): own
        for key, own in table.cells.tables_of(cell_id).items()
    }
    return LearntCell(ues, receivers)


def _read_ue(table: UeTable, row: int, names: list[str]) -> LearntUe:
    ues, one = table.ues, slice(row, row + 1)
    history = table.histories[one].copy() if ues["has_history"][row] else None
    measured = table.measured[one].copy() if ues["has_measured"][row] else None
    if not ues["has_loop"][row]:
        return LearntUe({}, 0.0, 0, history, None, measured)
    own, classes = table.loops[one].copy(), table.classes[row, :].copy()
    used = {names[at]: classes[at, :] for at in np.flatnonzero(classes["usage"].any(1)).tolist()}
    default_db = _mean_offset_db(own)
    return LearntUe(
        offsets_db={name: default_db + _usual_db(ranks) for name, ranks in used.items()},
        default_offset_db=default_db,
        nacks=int(own["nacks"][0]),
        history=history,
        loop=StoredLoop(own, names[own["latest"]["detector"][0]] if names else "", used),
        measured=measured,
    )


def write_cell(table: UeTable, cell_id: int, cell: LearntCell, now: float, room: Room) -> None:
    names = {key.detector for key in cell.receivers or ()}
    for ue in cell.ues.values():
        names.update(ue.offsets_db, *((ue.loop.classes, [ue.loop.detector]) if ue.loop else ()))
    names -= {"", *table.detectors}
    if names and len(table.detectors) + len(names) > MAX_DETECTOR_NAMES:
        cause = f"the server would know more than {MAX_DETECTOR_NAMES} detectors' names"
        raise LimitError("ues.offsets_db", cause)
    table.keep(cell_id, cell.ues, now)
    for name in sorted(names):
        table.column_of(name)
    for ue_id, ue in cell.ues.items():
        row, ues = table.kept_row(cell_id, ue_id), table.ues
        if ues["has_hops"][row]:
            table.hop_tracks[row] = zeros(HopTracks)
        table.histories[row : row + 1] = zeros(History) if ue.history is None else ue.history
        table.measured[row : row + 1] = zeros(MeasuredSinr) if ue.measured is None else ue.measured
        ues["has_history"][row], ues["has_measured"][row] = (
            ue.history is not None,
            ue.measured is not None,
        )
        ues["has_loop"][row], ues["used_at"][row] = _write_loop(table, row, ue, room), now
    if cell.receivers is not None:
        tables = {
            TableKey(key.is_measured, table.detectors[key.detector], key.rank_class): own
            for key, own in cell.receivers.items()
        }
        table.cells.replace(cell_id, tables)


def _write_loop(table: UeTable, row: int, ue: LearntUe, room: Room) -> bool:
    """Returns whether the UE has one."""
    own, classes = table.loops[row : row + 1], table.classes[row, :]
    own[:], classes[:] = zeros(UeLoop), zeros(ClassOffset)
    if ue.loop:
        own[:] = ue.loop.own
        own["latest"]["detector"][0] = table.detectors.get(ue.loop.detector, 0)
        for name, ranks in ue.loop.classes.items():
            classes[table.detectors[name], :] = ranks
    elif ue.offsets_db or ue.default_offset_db or ue.nacks:
        _start_plain(own, room)
    else:
        return False
    anchor_db = own["loop"]["anchor_db"] + (ue.default_offset_db - _mean_offset_db(own))
    own["loop"]["anchor_db"][:] = anchor_db.clip(-MAX_ANCHOR_DB, MAX_ANCHOR_DB)
    own["nacks"][0] = ue.nacks
    for name, offset_db in ue.offsets_db.items():
        ranks = classes[table.detectors[name], :]
        if not ranks["usage"].any():
            ranks["usage"][:] = _LEAST_USAGE
        moved_db = ranks["offset_db"] + (offset_db - (ue.default_offset_db + _usual_db(ranks)))
        ranks["offset_db"][:] = moved_db.clip(-MAX_CLASS_DB, MAX_CLASS_DB)
    return True


@kernel
def _start_plain(loops: Records[UeLoop], room: Room) -> None:
    own = loops[0]
    outer_loop.start(
        own.loop, Prior(0.0, _PLAIN_STD_DB, _PLAIN_UNEXPECTED_SHARE), _PLAIN_TARGET, room
    )
    own.loop.num_crcs, own.has_settled = _PLAIN_CRCS, True


def _mean_offset_db(own: Records[UeLoop]) -> float:
    return float(own["loop"]["anchor_db"][0] + own["loop"]["mean_db"][0])


def _usual_db(ranks: Records[ClassOffset]) -> float:
    """Of one detector's rank classes, that of the one in most use."""
    return float(ranks["offset_db"][ranks["usage"].argmax()])
