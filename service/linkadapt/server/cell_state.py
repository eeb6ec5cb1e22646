"""The stored form of what has been learnt of a cell."""

import re
from collections.abc import Callable, Mapping, MutableMapping
from functools import partial
from typing import TypeVar

from linkadapt import checks
from linkadapt.cell import migration, stored
from linkadapt.cell.cell import Cell
from linkadapt.cell.hand_over import (
    LearntCell,
    LearntUe,
    Pause,
    ReceiverKey,
    SharedLessons,
    StoredContext,
    read_shared,
    read_ue,
)
from linkadapt.entry_counts import MAX_FIELDS
from linkadapt.errors import InvalidInputError, LimitError, quoted
from linkadapt.learning.cell_prior import RANK_NAMES
from linkadapt.learning.lessons import MAX_NACKS
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.receiver_table import Table
from linkadapt.model.bundle.manifest import NAME_PATTERN
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.wire import MAX_MESSAGE_BYTES

FORMAT_VERSION = 3
_OFFSETS_DB = {1: (-20, 10), 2: (-300, 300), 3: (-1e4, 1e4)}  # their range in each version
MAX_NAMES = checks.MAX_DETECTORS  # all that a cell can know, with the enabled ones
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
        shared = read_shared(cell)
        ue_ids = sorted(ue_id for ue_id in cell.ues.rows if ue_id >= request.from_ue_id)
    state.context = _write_context(shared.context, state.detector_contexts)
    for key, table in sorted(shared.receivers.items()):
        state.receivers.add(
            detector=key.detector,
            rank_class=key.rank_class,
            of_measured_sinr=key.is_measured,
            num_ues=table.num_ues,
            likelihoods=stored.write_table(table),
        )
    size_bytes = state.ByteSize() + _SPARE_BYTES
    num_fields = _UE_FIELDS * (1 + len(state.receivers) + len(state.detector_contexts))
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
        ue.history = stored.write_history(learnt.history)
    if learnt.loop is not None:
        ue.outer_loop = stored.write_loop(learnt.loop)
    ue.context = _write_context(learnt.context, ue.rank_offsets)


def _write_context(context: StoredContext, by_detector: MutableMapping[str, bytes]) -> bytes:
    for name, weights in context.by_detector.items():
        by_detector[name] = stored.write_weights(weights)
    return b"" if context.weights is None else stored.write_weights(context.weights)


def read_state(state: pb.CellState, model: LinkModel, max_ues: int, pause: Pause) -> LearntCell:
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
            offsets = _read_offsets(ue, *_OFFSETS_DB[version])
            is_current = version == FORMAT_VERSION
            ues[ue.ue_id] = (
                _with_account(offsets, ue) if is_current else _migrated(offsets, ue, model)
            )
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    if version == 1:
        return LearntCell(ues)
    context = _read_context(state.context, "detector_contexts", state.detector_contexts)
    return LearntCell(ues, SharedLessons(_read_receivers(state), context))


def _read_offsets(ue: pb.UeState, low_db: float, high_db: float) -> LearntUe:
    nacks = checks.whole_number("nacks", ue.nacks, 0, MAX_NACKS)
    default_db = checks.number("default_offset_db", ue.default_offset_db, low_db, high_db)
    checks.check_count("offsets_db", len(ue.offsets_db), MAX_NAMES)
    offsets_db = {
        _name("offsets_db", name): checks.number(f"offsets_db.{name}", offset_db, low_db, high_db)
        for name, offset_db in ue.offsets_db.items()
    }
    return LearntUe(offsets_db, default_db, nacks)


def _with_account(offsets: LearntUe, ue: pb.UeState) -> LearntUe:
    return offsets._replace(
        history=_if_given("history", stored.read_history, ue.history),
        loop=_if_given("outer_loop", stored.read_loop, ue.outer_loop),
        context=_read_context(ue.context, "rank_offsets", ue.rank_offsets),
    )


def _migrated(offsets: LearntUe, ue: pb.UeState, model: LinkModel) -> LearntUe:
    estimates = _if_given("history", migration.read_estimates, ue.history)
    measured = _if_given("measured_sinr", migration.read_measured_sinr, ue.measured_sinr)
    if ue.history or ue.measured_sinr:
        offsets = offsets._replace(history=migration.history_of(estimates, measured, model))
    if (loop := _if_given("outer_loop", migration.read_loop, ue.outer_loop)) is None:
        return offsets
    ranks = _by_detector("rank_offsets", migration.read_rank_offsets, ue.rank_offsets)
    latest = ranks.get(ue.detector and _name("detector", ue.detector))
    context = StoredContext(migration.context_of(loop, latest))
    return offsets._replace(loop=migration.loop_of(loop), context=context)


def _read_context(content: bytes, field: str, by_detector: Mapping[str, bytes]) -> StoredContext:
    weights = _if_given("context", stored.read_context, content)
    return StoredContext(weights, _by_detector(field, stored.read_detector, by_detector))


def _by_detector(
    field: str, read: Callable[[bytes], _T], given: Mapping[str, bytes]
) -> dict[str, _T]:
    checks.check_count(field, len(given), MAX_NAMES)
    return {_name(field, name): _opaque(f"{field}.{name}", read, given[name]) for name in given}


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
            read = partial(stored.read_table, num_ues=num_ues)
            tables[key] = _opaque("likelihoods", read, receiver.likelihoods)
        except InvalidInputError as error:
            raise error.within(f"receivers[{index}]") from None
    return tables


def _name(field: str, name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInputError(field, f"{quoted(name)} cannot be a detector's name")
    return name


def _if_given(field: str, read: Callable[[bytes], _T], content: bytes) -> _T | None:
    return _opaque(field, read, content) if content else None


def _opaque(field: str, read: Callable[[bytes], _T], content: bytes) -> _T:
    try:
        return read(content)
    except ValueError as error:
        raise InvalidInputError(field, str(error)) from None
