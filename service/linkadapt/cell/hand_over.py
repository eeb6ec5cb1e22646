"""What has been learnt of a cell, taken out of the table and put back, for a hand-over.

`CellState` shows each UE's offsets as plain numbers, beside its opaque outer loop. On the way back
the loop is moved to where those numbers say, so a caller may edit them. Version 1 has only them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records, zeros
from linkadapt.cell.cell import Cell
from linkadapt.errors import LimitError
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import outer_loop
from linkadapt.learning.cell_losses import CellLosses, TableKey
from linkadapt.learning.history import History, HopTracks
from linkadapt.learning.measured_sinr import MeasuredSinr
from linkadapt.learning.outer_loop import MAX_ANCHOR_DB, Prior
from linkadapt.learning.receiver_table import Table
from linkadapt.learning.ue_offsets import MAX_CLASS_DB, ClassOffset, UeLoop
from linkadapt.learning.ue_state import UeStates
from linkadapt.learning.workspace import Workspace, loop_room, workspace

# In one cell, beside the enabled ones. Each name costs 32 bytes for every UE.
MAX_DETECTOR_NAMES = 128
# A loop that starts from plain offsets trusts them as far as one that has seen a few NACKs.
_PLAIN_STD_DB = 0.5
_PLAIN_UNEXPECTED_SHARE = 0.1
_PLAIN_TARGET = 0.1
_PLAIN_CRCS = 50
_LEAST_USAGE = 1e-6
Pause = Callable[[], object]  # is called between UEs, with no lock held, to let other work go first


class StoredLoop(NamedTuple):
    record: Records[UeLoop]  # an array of one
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


def read_ue(cell: Cell, ue_id: int) -> LearntUe:
    """A copy. The caller holds the cell's lock."""
    states = cell.ues.states
    row = cell.ues.rows[ue_id]
    names = cell.detectors
    status = states.status[row]
    alone = slice(row, row + 1)
    history = states.histories[alone].copy() if status.has_history else None
    measured = states.measured[alone].copy() if status.has_measured else None
    if not status.has_loop:
        return LearntUe({}, 0.0, 0, history, None, measured)
    loop = states.loops[alone].copy()
    classes = states.classes[row, :].copy()
    used = {names[at]: classes[at, :] for at in np.flatnonzero(classes["usage"].any(1)).tolist()}
    default_db = _mean_offset_db(loop[0])
    return LearntUe(
        offsets_db={name: default_db + _usual_db(ranks) for name, ranks in used.items()},
        default_offset_db=default_db,
        nacks=int(loop[0].nacks),
        history=history,
        loop=StoredLoop(loop, names[loop[0].latest.detector] if names else "", used),
        measured=measured,
    )


def read_receivers(cell: Cell) -> dict[ReceiverKey, Table]:
    return {
        ReceiverKey(key.is_measured, cell.detectors[key.detector], key.rank_class): table
        for key, table in cell.losses.tables.items()
    }


def write_cell(
    cell: Cell, learnt: LearntCell, enabled_detectors: Sequence[str], pause: Pause
) -> None:
    """Replaces what has been learnt of these UEs. All of it, or none and a `LimitError`."""
    names = {key.detector for key in learnt.receivers or ()}
    for ue in learnt.ues.values():
        names.update(ue.offsets_db, *((ue.loop.classes, [ue.loop.detector]) if ue.loop else ()))
    names.discard("")
    with cell.lock:
        now = cell.now()
        if len(names.union(cell.detectors).difference(enabled_detectors)) > MAX_DETECTOR_NAMES:
            cause = f"the cell would know more than {MAX_DETECTOR_NAMES} other detectors' names"
            raise LimitError("ues.offsets_db", cause)
        cell.ues.keep(learnt.ues, now)
        cell.columns_of(tuple(sorted(names)))
        cell.ues.touch(learnt.ues, now)
        if learnt.receivers is not None:
            tables = {
                TableKey(key.is_measured, cell.detectors.index(key.detector), key.rank_class): table
                for key, table in learnt.receivers.items()
            }
            cell.losses = CellLosses.of(tables, len(cell.detectors), now)
    for ue_id, ue in learnt.ues.items():
        pause()
        with cell.lock:
            if ue_id in cell.ues.rows:  # unless it has been released meanwhile
                _write_ue(cell.ues.states, cell.ues.rows[ue_id], ue, cell.detectors)


def _write_ue(states: UeStates, row: int, ue: LearntUe, detectors: Sequence[str]) -> None:
    """A part that neither it nor the row has stays untouched, and so takes no memory."""
    status = states.status[row]
    alone = slice(row, row + 1)
    if status.has_hops:
        states.hop_tracks[alone] = zeros(HopTracks, 1)
    if status.has_history or ue.history is not None:
        states.histories[alone] = zeros(History, 1) if ue.history is None else ue.history
    if status.has_measured or ue.measured is not None:
        states.measured[alone] = zeros(MeasuredSinr, 1) if ue.measured is None else ue.measured
    if status.has_loop:
        states.loops[alone] = zeros(UeLoop, 1)
        states.classes[alone] = zeros(ClassOffset, 1)
    status.has_hops = False
    status.has_history = ue.history is not None
    status.has_measured = ue.measured is not None
    status.has_loop = bool(ue.loop or ue.offsets_db or ue.default_offset_db or ue.nacks)
    if status.has_loop:
        _write_loop(states.loops[alone], states.classes[row, :], ue, detectors)


def _write_loop(
    loops: Records[UeLoop], classes: Records[ClassOffset], ue: LearntUe, detectors: Sequence[str]
) -> None:
    """Into an array of one blank loop, and its blank `classes` [detectors, rank classes]."""
    loop = loops[0]
    if ue.loop:
        loops[:] = ue.loop.record
        loop.latest.detector = detectors.index(ue.loop.detector) if ue.loop.detector else 0
        for name, ranks in ue.loop.classes.items():
            classes[detectors.index(name), :] = ranks
    else:
        _start_plain(loops, workspace())
    anchor_db = loop.loop.anchor_db + (ue.default_offset_db - _mean_offset_db(loop))
    loop.loop.anchor_db = min(max(anchor_db, -MAX_ANCHOR_DB), MAX_ANCHOR_DB)
    loop.nacks = ue.nacks
    for name, offset_db in ue.offsets_db.items():
        ranks = classes[detectors.index(name), :]
        if not ranks["usage"].any():
            ranks["usage"][:] = _LEAST_USAGE
        moved_db = ranks["offset_db"] + (offset_db - (ue.default_offset_db + _usual_db(ranks)))
        ranks["offset_db"][:] = moved_db.clip(-MAX_CLASS_DB, MAX_CLASS_DB)


@kernel
def _start_plain(loops: Records[UeLoop], work: Workspace) -> None:
    _start_settled(loops[0], work)


@inline
def _start_settled(ue: UeLoop, work: Workspace) -> None:
    prior = Prior(0.0, _PLAIN_STD_DB, _PLAIN_UNEXPECTED_SHARE)
    outer_loop.start(ue.loop, prior, _PLAIN_TARGET, loop_room(work))
    ue.loop.num_crcs = _PLAIN_CRCS
    ue.has_settled = True


def _mean_offset_db(ue: UeLoop) -> float:
    return float(ue.loop.anchor_db + ue.loop.mean_db)


def _usual_db(ranks: Records[ClassOffset]) -> float:
    """Of one detector's rank classes, that of the one in most use."""
    return float(ranks["offset_db"][ranks["usage"].argmax()])
