"""From a `SlotRequest` to the engine's `Slot`. A part that is wrong costs only itself."""

from collections.abc import Callable, Sequence

import numpy as np

from linkadapt import checks
from linkadapt.arrays import Records
from linkadapt.engine import NewReport, Slot, SlotFeedback
from linkadapt.errors import InvalidInputError
from linkadapt.request.feedback import FeedbackEntry, as_records
from linkadapt.request.group import GroupRequest
from linkadapt.request.usual import UsualGroups
from linkadapt.server.reading import GroupReader, read_feedback, read_report
from linkadapt.server.scanning import Scanned, scan
from linkadapt.v1 import link_adaptation_pb2 as pb


def read_slot(
    request: pb.SlotRequest, reader: GroupReader, check_in_time: Callable[[], None]
) -> tuple[Slot, list[InvalidInputError]]:
    """Also the faults of its feedback and reports. Consumes `request.groups`."""
    checks.check_count("groups", len(request.groups), checks.MAX_GROUPS)
    for field in ("feedback", "released_ue_ids", "srs_reports"):
        checks.check_count(field, len(getattr(request, field)), checks.MAX_ITEMS)
    scanned, reports = scan(request), []
    errors: list[InvalidInputError] = []
    if (feedback := scanned.feedback) is None:
        feedback = _read_entries(request.feedback, errors)
    for index, message in enumerate(request.srs_reports[:]):
        try:
            reports.append(new_report(f"srs_reports[{index}]", message))
        except InvalidInputError as error:
            errors.append(error)
    usual, others = _read_groups(request, scanned, reader, check_in_time)
    slot = Slot(
        others,
        request.cell_id,
        SlotFeedback(feedback, reader.configuration.candidates),
        request.released_ue_ids,
        reports,
        with_candidates=request.with_candidates,
        check_in_time=check_in_time,
        usual=usual,
    )
    return slot, errors


def new_report(field: str, message: pb.SrsReport) -> NewReport:
    return NewReport(field, message.ue_id, read_report(field, message))


def _read_entries(
    messages: Sequence[pb.Feedback], errors: list[InvalidInputError]
) -> Records[FeedbackEntry]:
    entries = []
    for index, message in enumerate(messages):
        try:
            entries.append(read_feedback(index, message))
        except InvalidInputError as error:
            errors.append(error)
    return as_records(entries)


def _read_groups(
    request: pb.SlotRequest,
    scanned: Scanned,
    reader: GroupReader,
    check_in_time: Callable[[], None],
) -> tuple[UsualGroups | None, list[GroupRequest | Exception]]:
    """Those that follow a known pattern, and the others."""
    cell_id, slot = request.cell_id, request.slot if request.HasField("slot") else None
    patterns = reader.patterns if (slot or 0) <= checks.MAX_SLOT else {}
    found = list(map(patterns.get, scanned.keys))
    is_usual, known = list(map(bool, found)), list(filter(None, found))
    start_prbs, ue_ids = scanned.start_prbs, scanned.ue_ids
    others: list[GroupRequest | Exception] = []
    if len(known) < len(found):
        start_prbs, ue_ids = start_prbs[is_usual], ue_ids[np.repeat(is_usual, scanned.num_ues)]
        for message, key, skipped in zip(request.groups, scanned.keys, is_usual, strict=True):
            try:
                if not skipped:
                    check_in_time()
                    others.append(_read_group(message, key, reader, cell_id, slot))
            except Exception as error:
                others.append(error)
    usual = UsualGroups(is_usual, known, start_prbs, ue_ids, cell_id, slot) if known else None
    return usual, others


def _read_group(
    message: pb.SelectMcsRequest, key: bytes, reader: GroupReader, cell_id: int, slot: int | None
) -> GroupRequest:
    if message.cell_id not in (0, cell_id):
        raise InvalidInputError("cell_id", f"is not the message's, {cell_id}")
    group = reader.read(message, cell_id, slot)
    reader.remember(key, group)
    return group
