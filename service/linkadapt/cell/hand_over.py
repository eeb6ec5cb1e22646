"""What has been learnt of a cell, taken out of the table and put back, for a hand-over.

`CellState` shows each UE's offsets as plain numbers, beside its opaque outer loop. On the way back
the loop is moved to where those numbers say, so a caller may edit them. Version 1 has only them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Records, zeros
from linkadapt.cell.cell import Cell
from linkadapt.cell.stored import StoredLoop
from linkadapt.checks import MAX_OTHER_DETECTORS
from linkadapt.configuration import Configuration
from linkadapt.errors import LimitError
from linkadapt.kernels.compiler import kernel
from linkadapt.learning import outer_loop
from linkadapt.learning.account import WORKSPACE, Standing
from linkadapt.learning.cell_prior import CellPriors, TableKey
from linkadapt.learning.context import DECODING_MEANS, DECODING_VARIANCES, DETECTOR, USUAL
from linkadapt.learning.forecast import History
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import OuterLoop, Prior
from linkadapt.learning.receiver_table import Table

# A loop that starts from plain offsets trusts them as far as one that has seen a few NACKs.
_PLAIN_STD_DB = 0.5
_PLAIN_UNEXPECTED_SHARE = 0.1
_PLAIN_TARGET = 0.1
_PLAIN_CRCS = 50
_SLIGHTLY_KNOWN = -1e-9  # as the excess variance of a detector's weight, to mark it as in use
Pause = Callable[[], object]  # is called between UEs, with no lock held, to let other work go first


class StoredContext(NamedTuple):
    """Of a cell or a UE."""

    weights: Real | None = None  # [`context.ROWS`, the features before the detectors']
    by_detector: Mapping[str, Real] = {}  # [`context.ROWS`]


class LearntUe(NamedTuple):
    """The fields are those of `UeState` in the proto file."""

    offsets_db: Mapping[str, float]
    default_offset_db: float
    nacks: int
    history: Records[History] | None = None  # an array of one
    loop: Records[StoredLoop] | None = None  # likewise
    context: StoredContext = StoredContext()


class ReceiverKey(NamedTuple):
    is_measured: bool
    detector: str
    rank_class: int


class SharedLessons(NamedTuple):
    """What a cell has learnt from all its UEs."""

    receivers: Mapping[ReceiverKey, Table]
    context: StoredContext


class LearntCell(NamedTuple):
    ues: Mapping[int, LearntUe]
    shared: SharedLessons | None = None  # None leaves the cell's as they are


def read_ue(cell: Cell, ue_id: int) -> LearntUe:
    """A copy. The caller holds the cell's lock."""
    states = cell.ues.states
    row = cell.ues.rows[ue_id]
    status = states.status[row]
    alone = slice(row, row + 1)
    history = states.histories[alone].copy() if status.has_history else None
    if not status.has_feedback:
        return LearntUe({}, 0.0, 0, history)
    context = _read_context(states.contexts[row], cell.detectors)
    if not status.standing.has_loop:
        return LearntUe({}, 0.0, 0, history, None, context)
    loop = zeros(StoredLoop, 1)
    loop["loop"][:] = states.loops[alone]
    loop["standing"][:] = states.status["standing"][alone]
    default_db = _mean_offset_db(states.loops[row])
    by_detector_db = _by_detector_db(cell, row)
    offsets_db = {
        name: default_db + float(by_detector_db[cell.detectors.index(name)])
        for name in context.by_detector
    }
    return LearntUe(offsets_db, default_db, int(status.standing.nacks), history, loop, context)


def read_shared(cell: Cell) -> SharedLessons:
    """A copy. The caller holds the cell's lock."""
    receivers = {
        ReceiverKey(key.is_measured, cell.detectors[key.detector], key.rank_class): table
        for key, table in cell.priors.tables.items()
    }
    return SharedLessons(receivers, _read_context(cell.weights, cell.detectors))


def write_cell(cell: Cell, learnt: LearntCell, configuration: Configuration, pause: Pause) -> None:
    """Replaces what has been learnt of these UEs. All of it, or none and a `LimitError`."""
    names = set[str]()
    if learnt.shared:
        names.update(learnt.shared.context.by_detector)
        names.update(key.detector for key in learnt.shared.receivers)
    for ue in learnt.ues.values():
        names.update(ue.offsets_db, ue.context.by_detector)
    with cell.lock:
        now = cell.now()
        others = names.union(cell.detectors).difference(configuration.detectors.names)
        if len(others) > MAX_OTHER_DETECTORS:
            cause = f"the cell would know more than {MAX_OTHER_DETECTORS} other detectors' names"
            raise LimitError("ues.offsets_db", cause)
        cell.ues.keep(learnt.ues, now)
        cell.columns_of(tuple(sorted(names)))
        cell.ues.touch(learnt.ues, now)
        if learnt.shared:
            tables = {
                TableKey(key.is_measured, cell.detectors.index(key.detector), key.rank_class): table
                for key, table in learnt.shared.receivers.items()
            }
            cell.priors = CellPriors.of(tables, len(cell.detectors), now)
            _write_context(learnt.shared.context, cell.detectors, cell.weights)
    for ue_id, ue in learnt.ues.items():
        pause()
        with cell.lock:
            if ue_id in cell.ues.rows:  # unless it has been released meanwhile
                _write_ue(cell, cell.ues.rows[ue_id], ue, configuration.link_model)


def _read_context(weights: Real, detectors: Sequence[str]) -> StoredContext:
    columns = {name: weights[:, DETECTOR + place] for place, name in enumerate(detectors)}
    return StoredContext(
        weights[:, :DETECTOR].copy() if weights[:, :DETECTOR].any() else None,
        {name: column.copy() for name, column in columns.items() if column.any()},
    )


def _write_context(stored: StoredContext, detectors: Sequence[str], weights: Real) -> None:
    weights[:] = 0
    if stored.weights is not None:
        weights[:, :DETECTOR] = stored.weights
    for name, column in stored.by_detector.items():
        weights[:, DETECTOR + detectors.index(name)] = column


def _write_ue(cell: Cell, row: int, ue: LearntUe, model: LinkModel) -> None:
    """A part that neither it nor the row has stays untouched, and so takes no memory."""
    states = cell.ues.states
    status = states.status[row]
    alone = slice(row, row + 1)
    has_loop = bool(ue.loop is not None or ue.offsets_db or ue.default_offset_db or ue.nacks)
    has_feedback = has_loop or ue.context.weights is not None
    if status.has_history or ue.history is not None:
        states.histories[alone] = zeros(History, 1) if ue.history is None else ue.history
    if status.has_feedback or has_feedback:
        states.loops[alone] = zeros(OuterLoop, 1)
        _write_context(ue.context, cell.detectors, states.contexts[row])
    status.has_history = ue.history is not None
    status.has_feedback = has_feedback
    status.has_grant = False
    status.latest_crc_slot = 0
    states.status["standing"][alone] = zeros(Standing, 1)
    if not has_loop:
        return
    loop = ue.loop
    if loop is None:
        _start_plain(loop := zeros(StoredLoop, 1), model)
    states.loops[alone] = loop["loop"]
    states.status["standing"][alone] = loop["standing"]
    status.standing.has_loop = True
    status.standing.nacks = ue.nacks
    _move_to_offsets(cell, row, ue)


def _move_to_offsets(cell: Cell, row: int, ue: LearntUe) -> None:
    loop = cell.ues.states.loops[row]
    weights = cell.ues.states.contexts[row]
    outer_loop.move_anchor(loop, ue.default_offset_db - _mean_offset_db(loop))
    by_detector_db = _by_detector_db(cell, row)
    for name, offset_db in ue.offsets_db.items():
        place = cell.detectors.index(name)
        column = weights[:, DETECTOR + place]
        if name not in ue.context.by_detector:
            column[DECODING_VARIANCES] = _SLIGHTLY_KNOWN
        more_db = offset_db - (ue.default_offset_db + float(by_detector_db[place]))
        column[DECODING_MEANS] += more_db
        outer_loop.move_anchor(loop, more_db * float(column[USUAL]))


def _by_detector_db(cell: Cell, row: int) -> Real:
    """What each of the cell's detectors adds to the UE's outer loop."""
    weights = cell.ues.states.contexts[row, :, DETECTOR:].astype(float)
    means_db = weights[DECODING_MEANS] + cell.weights[DECODING_MEANS, DETECTOR:]
    return np.asarray(means_db - means_db @ weights[USUAL])


def _mean_offset_db(loop: OuterLoop) -> float:
    return float(loop.anchor_db + loop.mean_db)


@kernel
def _start_plain(stored: Records[StoredLoop], model: LinkModel) -> None:
    work: Any = np.empty(1, WORKSPACE)
    prior = Prior(0.0, _PLAIN_STD_DB, _PLAIN_UNEXPECTED_SHARE)
    for index in range(len(stored)):
        loop = stored[index].loop
        outer_loop.start(loop, prior, _PLAIN_TARGET, model.tuning[0].loop, work[0].sums)
        loop.num_crcs = _PLAIN_CRCS
        stored[index].standing.has_settled = True
