"""From a `SlotRequest`'s bytes to the engine's `Slot`. A part that is wrong costs only itself."""

import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from linkadapt import checks
from linkadapt.arrays import Records
from linkadapt.engine import NewReport, Slot, SlotFeedback
from linkadapt.errors import InvalidInputError
from linkadapt.request.feedback import FeedbackEntry, as_records
from linkadapt.request.group import GroupRequest
from linkadapt.request.patterns import UNKNOWN
from linkadapt.request.usual import Usual
from linkadapt.server.entry_limits import EntryLimits
from linkadapt.server.reading import GroupReader, read_feedback, read_report
from linkadapt.server.scanning.slot import keys_of, scan
from linkadapt.server.status import expired
from linkadapt.v1 import link_adaptation_pb2 as pb

_LIMITS = EntryLimits(pb.SlotRequest.DESCRIPTOR, {})


class ReadSlot(NamedTuple):
    slot: Slot
    number: int | None  # the message's `slot`
    errors: Sequence[InvalidInputError]  # of its feedback and reports


def read_slot(content: bytes, reader: GroupReader, wanted: Callable[[], bool]) -> ReadSlot:
    """Protobuf parses the message only if a part of it is unusual."""
    library = reader.library
    scanned = scan(content, library.handle, len(library.requests))
    if not (outline := scanned.outline).is_sound:
        return read_slot(_as_protobuf_writes(content), reader, wanted)

    def check_in_time() -> None:
        deadline_ns = 1000 * outline.deadline_unix_micros
        if (deadline_ns and time.time_ns() > deadline_ns) or not wanted():
            raise expired()

    cell_id, number = int(outline.cell_id), int(outline.slot) if outline.has_slot else None
    by_group = patterns = scanned.by_group.tolist()
    feedback = scanned.feedback
    groups: Sequence[GroupRequest | Exception] = ()
    released_ue_ids: Sequence[int] = ()
    reports: Sequence[NewReport] = ()
    errors: list[InvalidInputError] = []
    if (
        not scanned.is_feedback_usual
        or outline.has_releases
        or scanned.num_reports < outline.num_reports
        or UNKNOWN in by_group
    ):
        request = _parse(content)
        if not scanned.is_feedback_usual:
            feedback = _read_entries(request.feedback, errors)
        released_ue_ids = request.released_ue_ids
        patterns = [pattern for pattern in by_group if pattern != UNKNOWN]
        reports = _read_reports(request.srs_reports, scanned.num_reports, errors)
        groups = _read_groups(request, content, by_group, reader, check_in_time)
    slot = Slot(
        groups,
        cell_id,
        SlotFeedback(feedback, reader.configuration.candidates),
        released_ue_ids,
        reports,
        with_candidates=outline.with_candidates,
        check_in_time=check_in_time,
        usual=Usual(scanned.usual, cell_id, scanned.num_reports, library, by_group, patterns),
    )
    return ReadSlot(slot, number, errors)


def new_report(field: str, message: pb.SrsReport) -> NewReport:
    return NewReport(field, message.ue_id, read_report(field, message))


def _parse(content: bytes) -> pb.SlotRequest:
    _LIMITS.check(content)
    request = pb.SlotRequest.FromString(content)
    checks.check_count("groups", len(request.groups), checks.MAX_GROUPS)
    for field in ("feedback", "released_ue_ids", "srs_reports"):
        checks.check_count(field, len(getattr(request, field)), checks.MAX_ITEMS)
    return request


def _as_protobuf_writes(content: bytes) -> bytes:
    """Such bytes have a sound outline. Most messages that have none are refused here."""
    request = _parse(content)
    request.DiscardUnknownFields()
    return request.SerializeToString()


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


def _read_reports(
    messages: Sequence[pb.SrsReport], first: int, errors: list[InvalidInputError]
) -> list[NewReport]:
    reports = []
    for index, message in enumerate(messages[first:], first):
        try:
            reports.append(new_report(f"srs_reports[{index}]", message))
        except InvalidInputError as error:
            errors.append(error)
    return reports


def _read_groups(
    request: pb.SlotRequest,
    content: bytes,
    patterns: Sequence[int],
    reader: GroupReader,
    check_in_time: Callable[[], None],
) -> list[GroupRequest | Exception]:
    """Those whose pattern is UNKNOWN. The reader learns it, if it is a usual one."""
    cell_id, slot = request.cell_id, request.slot if request.HasField("slot") else None
    keys, key_ends = keys_of(content)
    groups: list[GroupRequest | Exception] = []
    for index, (key_start, key_end) in enumerate(pairwise([0, *key_ends.tolist()])):
        if patterns[index] != UNKNOWN:
            continue
        try:
            check_in_time()
            if (message := request.groups[index]).cell_id not in (0, cell_id):
                raise InvalidInputError("cell_id", f"is not the message's, {cell_id}")
            group = reader.read(message, cell_id, slot)
            reader.remember(keys[key_start:key_end], group)
            groups.append(group)
        except Exception as error:
            groups.append(error)
    return groups
