"""The stored form of what has been learnt of a cell."""

import re
from collections.abc import Mapping

from linkadapt import checks
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.model.bundle.manifest import NAME_PATTERN
from linkadapt.tracking import history
from linkadapt.tracking.learnt import Learnt
from linkadapt.tracking.outer_loop import MAX_NACKS, MAX_OFFSET_DB, MIN_OFFSET_DB
from linkadapt.v1 import link_adaptation_pb2 as pb

FORMAT_VERSION = 1


def write_cell(cell_id: int, ues: Mapping[int, Learnt]) -> pb.CellState:
    state = pb.CellState(format_version=FORMAT_VERSION, cell_id=cell_id)
    for ue_id, learnt in sorted(ues.items()):
        state.ues.add(
            ue_id=ue_id,
            offsets_db=learnt.offsets_db,
            default_offset_db=learnt.default_offset_db,
            nacks=learnt.nacks,
            history=b"" if learnt.history is None else history.to_bytes(learnt.history),
        )
    return state


def read_cell(state: pb.CellState, max_ues: int) -> dict[int, Learnt]:
    if state.format_version != FORMAT_VERSION:
        cause = f"is {state.format_version}, and this release reads {FORMAT_VERSION}"
        raise InvalidInputError("format_version", cause)
    checks.check_count("ues", len(state.ues), max_ues)
    ues: dict[int, Learnt] = {}
    for index, ue in enumerate(state.ues):
        try:
            if ue.ue_id in ues:
                raise InvalidInputError("ue_id", f"{ue.ue_id} is repeated")
            ues[ue.ue_id] = _read_ue(ue)
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    return ues


def _read_ue(ue: pb.UeState) -> Learnt:
    span, offsets_db = (MIN_OFFSET_DB, MAX_OFFSET_DB), {}
    nacks = checks.whole_number("nacks", ue.nacks, 0, MAX_NACKS)
    default_db = checks.number("default_offset_db", ue.default_offset_db, *span)
    checks.check_count("offsets_db", len(ue.offsets_db), checks.MAX_NAMES)
    for name, offset_db in ue.offsets_db.items():
        if not re.fullmatch(NAME_PATTERN, name):
            raise InvalidInputError("offsets_db", f"{quoted(name)} cannot be a detector's name")
        offsets_db[name] = checks.number(f"offsets_db.{name}", offset_db, *span)
    try:
        stored = history.from_bytes(ue.history) if ue.history else None
    except ValueError as error:
        raise InvalidInputError("history", str(error)) from None
    return Learnt(offsets_db, default_db, nacks, stored)
