"""The stored form of what has been learnt of a cell."""

import re
from collections.abc import Mapping

from linkadapt.adapt import checks, outer_loop
from linkadapt.adapt.engine import Learnt
from linkadapt.adapt.history import History
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.model.bundle.manifest import NAME_PATTERN
from linkadapt.v1 import link_adaptation_pb2 as pb

FORMAT_VERSION = 1


def write_cell(cell_id: int, ues: Mapping[int, Learnt]) -> pb.CellState:
    state = pb.CellState(format_version=FORMAT_VERSION, cell_id=cell_id)
    for ue_id, (loop, history) in sorted(ues.items()):
        state.ues.add(
            ue_id=ue_id,
            offsets_db=loop.offsets_db,
            default_offset_db=loop.latest_db,
            nacks=loop.nacks,
            history=history.to_bytes() if history else b"",
        )
    return state


def read_cell(state: pb.CellState, max_ues: int) -> dict[int, Learnt]:
    if state.format_version != FORMAT_VERSION:
        cause = f"is {state.format_version}, and this release reads {FORMAT_VERSION}"
        raise InvalidInputError("format_version", cause)
    checks.check_count("ues", len(state.ues), max_ues)
    ues: dict[int, Learnt] = {}
    for place, ue in enumerate(state.ues):
        try:
            if ue.ue_id in ues:
                raise InvalidInputError("ue_id", f"{ue.ue_id} is repeated")
            ues[ue.ue_id] = _read_loop(ue), _read_history(ue.history)
        except InvalidInputError as error:
            raise error.within(f"ues[{place}]") from None
    return ues


def _read_loop(ue: pb.UeState) -> outer_loop.OuterLoop:
    loop, span = outer_loop.OuterLoop(), (outer_loop.MIN_OFFSET_DB, outer_loop.MAX_OFFSET_DB)
    loop.nacks = checks.whole_number("nacks", ue.nacks, 0, outer_loop.MAX_NACKS)
    loop.latest_db = checks.number("default_offset_db", ue.default_offset_db, *span)
    checks.check_count("offsets_db", len(ue.offsets_db), checks.MAX_NAMES)
    for name, offset_db in ue.offsets_db.items():
        if not re.fullmatch(NAME_PATTERN, name):
            raise InvalidInputError("offsets_db", f"{quoted(name)} cannot be a detector's name")
        loop.offsets_db[name] = checks.number(f"offsets_db.{name}", offset_db, *span)
    return loop


def _read_history(content: bytes) -> History | None:
    try:
        return History.from_bytes(content) if content else None
    except ValueError as error:
        raise InvalidInputError("history", str(error)) from None
