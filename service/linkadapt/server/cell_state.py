"""The stored form of what has been learnt of a cell."""

import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from linkadapt import checks
from linkadapt.cell import stored
from linkadapt.cell.cell import Cell
from linkadapt.cell.hand_over import (
    MAX_DETECTOR_NAMES,
    LearntCell,
    LearntUe,
    Pause,
    ReceiverKey,
    StoredLoop,
    read_receivers,
    read_ue,
)
from linkadapt.entry_counts import MAX_FIELDS
from linkadapt.errors import InvalidInputError, LimitError, quoted
from linkadapt.learning import history
from linkadapt.learning.cell_losses import RANK_NAMES
from linkadapt.learning.receiver_table import Table
from linkadapt.learning.ue_offsets import MAX_NACKS
from linkadapt.model.bundle.manifest import NAME_PATTERN
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.wire import MAX_MESSAGE_BYTES

FORMAT_VERSION = 2
_OFFSETS_DB = {1: (-20, 10), 2: (-300, 300)}  # their range in each version
MAX_NAMES = MAX_DETECTOR_NAMES + checks.MAX_NAMES  # all that a cell can know, with the enabled ones
MAX_RECEIVERS = 2 * len(RANK_NAMES) * MAX_NAMES
_UE_FIELDS = len(pb.UeState.DESCRIPTOR.fields) + 1  # with its own entry in the list
_MAP_ENTRY_FIELDS = 3
_SPARE_BYTES = 16  # for an entry's tag and length, or for `next_ue_id`
_T = TypeVar("_T")


def write_state(cell: Cell, request: pb.GetCellStateRequest, pause: Pause) -> pb.CellState:
    """No larger than a server takes. Only a request with `from_ue_id` may get a part of the UEs."""
    state = pb.CellState(format_version=FORMAT_VERSION, cell_id=request.cell_id)
    with cell.lock:
        cell.now()
        receivers = read_receivers(cell)
        ue_ids = sorted(ue_id for ue_id in cell.ues.rows if ue_id >= request.from_ue_id)
    for key, table in sorted(receivers.items()):
        state.receivers.add(
            detector=key.detector,
            rank_class=key.rank_class,
            of_measured_sinr=key.is_measured,
            num_ues=table.num_ues,
            likelihoods=stored.table_to_bytes(table),
        )
    size_bytes = state.ByteSize() + _SPARE_BYTES
    num_fields = _UE_FIELDS * (1 + len(state.receivers))
    for ue_id in ue_ids:
        pause()
        with cell.lock:
            if ue_id not in cell.ues.rows:
                continue
            learnt = read_ue(cell, ue_id)
        _write_ue(ue_id, learnt, ue := state.ues.add())
        size_bytes += ue.ByteSize() + _SPARE_BYTES
        num_fields += _UE_FIELDS + _MAP_ENTRY_FIELDS * (len(ue.offsets_db) + len(ue.rank_offsets))
        if size_bytes <= MAX_MESSAGE_BYTES and num_fields <= MAX_FIELDS:
            continue
        if not request.HasField("from_ue_id"):
            cause = f"is needed, since only {len(state.ues) - 1} of the cell's UEs fit a message"
            raise LimitError("from_ue_id", cause)
        del state.ues[-1]
        state.next_ue_id = ue_id
        break
    return state


def _write_ue(ue_id: int, learnt: LearntUe, ue: pb.UeState) -> None:
    ue.ue_id = ue_id
    ue.offsets_db.update(learnt.offsets_db)
    ue.default_offset_db = learnt.default_offset_db
    ue.nacks = learnt.nacks
    if learnt.history is not None:
        ue.history = history.to_bytes(learnt.history)
    if learnt.measured is not None:
        ue.measured_sinr = stored.MEASURED_SINR.to_bytes(learnt.measured)
    if loop := learnt.loop:
        ue.outer_loop = stored.OUTER_LOOP.to_bytes(loop.record)
        ue.detector = loop.detector
        for name, ranks in loop.classes.items():
            ue.rank_offsets[name] = stored.RANK_OFFSETS.to_bytes(ranks)


def read_state(state: pb.CellState, max_ues: int, pause: Pause) -> LearntCell:
    if (version := state.format_version) not in _OFFSETS_DB:
        cause = f"is {version}, and this release reads 1 to {FORMAT_VERSION}"
        raise InvalidInputError("format_version", cause)
    checks.check_count("ues", len(state.ues), max_ues)
    checks.check_count("receivers", len(state.receivers), MAX_RECEIVERS)
    ues: dict[int, LearntUe] = {}
    for index, ue in enumerate(state.ues):
        pause()
        try:
            if ue.ue_id in ues:
                raise InvalidInputError("ue_id", f"{ue.ue_id} is repeated")
            ues[ue.ue_id] = _read_ue(ue, *_OFFSETS_DB[version])
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    return LearntCell(ues, _read_receivers(state) if version > 1 else None)


def _read_ue(ue: pb.UeState, low_db: float, high_db: float) -> LearntUe:
    nacks = checks.whole_number("nacks", ue.nacks, 0, MAX_NACKS)
    default_db = checks.number("default_offset_db", ue.default_offset_db, low_db, high_db)
    checks.check_count("offsets_db", len(ue.offsets_db), MAX_NAMES)
    offsets_db = {
        _name("offsets_db", name): checks.number(f"offsets_db.{name}", offset_db, low_db, high_db)
        for name, offset_db in ue.offsets_db.items()
    }
    return LearntUe(
        offsets_db,
        default_db,
        nacks,
        history=_opaque("history", history.from_bytes, ue.history) if ue.history else None,
        loop=_read_loop(ue) if ue.outer_loop else None,
        measured=_opaque("measured_sinr", stored.MEASURED_SINR.from_bytes, ue.measured_sinr)
        if ue.measured_sinr
        else None,
    )


def _read_loop(ue: pb.UeState) -> StoredLoop:
    checks.check_count("rank_offsets", len(ue.rank_offsets), MAX_NAMES)
    classes = {
        _name("rank_offsets", name): _opaque(
            f"rank_offsets.{name}", stored.RANK_OFFSETS.from_bytes, content
        )
        for name, content in ue.rank_offsets.items()
    }
    record = _opaque("outer_loop", stored.OUTER_LOOP.from_bytes, ue.outer_loop)
    return StoredLoop(record, ue.detector and _name("detector", ue.detector), classes)


def _read_receivers(state: pb.CellState) -> dict[ReceiverKey, Table]:
    tables: dict[ReceiverKey, Table] = {}
    for index, receiver in enumerate(state.receivers):
        try:
            rank_class = checks.whole_number(
                "rank_class", receiver.rank_class, 0, len(RANK_NAMES) - 1
            )
            key = ReceiverKey(
                receiver.of_measured_sinr, _name("detector", receiver.detector), rank_class
            )
            if key in tables:
                raise InvalidInputError("rank_class", f"{rank_class} is repeated for its detector")
            num_ues = checks.whole_number("num_ues", receiver.num_ues, 0, checks.MAX_UINT32)
            read = partial(stored.table_from_bytes, num_ues=num_ues)
            tables[key] = _opaque("likelihoods", read, receiver.likelihoods)
        except InvalidInputError as error:
            raise error.within(f"receivers[{index}]") from None
    return tables


def _name(field: str, name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInputError(field, f"{quoted(name)} cannot be a detector's name")
    return name


def _opaque(field: str, read: Callable[[bytes], _T], content: bytes) -> _T:
    try:
        return read(content)
    except ValueError as error:
        raise InvalidInputError(field, str(error)) from None
