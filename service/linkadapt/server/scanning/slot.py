"""The `SlotRequest` itself."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Ints, Records, dtype_of
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.checks import MAX_GROUPS, MAX_ITEMS, MAX_SLOT
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.protobuf import VARINT, WITH_LENGTH, Field, next_field
from linkadapt.request.feedback import NO_SLOT, FeedbackEntry
from linkadapt.request.patterns import MAX_KEY_BYTES, UNKNOWN, LibraryArrays, find_pattern
from linkadapt.request.usual import UsualGroup, UsualSlot
from linkadapt.server.field_numbers import SLOT_REQUEST
from linkadapt.server.scanning.feedback import TELLS, UNUSUAL, scan_feedback
from linkadapt.server.scanning.group import scan_group
from linkadapt.server.scanning.report import scan_report

_ENTRY, _GROUP = dtype_of(FeedbackEntry), dtype_of(UsualGroup)
_MAX_FIELDS = MAX_GROUPS + 3 * MAX_ITEMS + len(SLOT_REQUEST)  # of a message within the limits


class Outline(NamedTuple):
    """A message's own fields, and the lengths of its lists."""

    cell_id: np.uint64
    has_slot: bool
    slot: np.uint64
    deadline_unix_micros: np.uint64
    with_candidates: bool
    num_feedback: int
    num_reports: int
    num_groups: int
    has_releases: bool
    is_sound: bool  # well-formed at this level, and within the limits. If not, it is incomplete.


class Scanned(NamedTuple):
    outline: Outline
    is_feedback_usual: bool  # every entry
    feedback: Records[FeedbackEntry]  # those that tell something
    num_reports: int  # the usual ones, before any other
    by_group: Ints  # each one's pattern, or UNKNOWN
    usual: Handle[UsualSlot]


@one_type_kernel
def outline_of(content: bytes) -> Outline:
    data, with_candidates, has_slot, has_releases = (
        np.frombuffer(content, np.uint8),
        False,
        False,
        False,
    )
    at = count = cell_id = slot = deadline = num_feedback = num_reports = num_groups = 0
    while 0 <= at < len(data) and count < _MAX_FIELDS:
        field = next_field(data, at, len(data))
        at, count = field.end, count + 1
        has_releases |= field.number == SLOT_REQUEST.released_ue_ids
        num_feedback += _is_entry(field, SLOT_REQUEST.feedback)
        num_reports += _is_entry(field, SLOT_REQUEST.srs_reports)
        num_groups += _is_entry(field, SLOT_REQUEST.groups)
        number = field.number if field.wire_type == VARINT else 0
        if number == SLOT_REQUEST.cell_id:
            cell_id = field.value
        elif number == SLOT_REQUEST.slot:
            has_slot, slot = True, field.value
        elif number == SLOT_REQUEST.with_candidates:
            with_candidates = field.value != 0
        elif number == SLOT_REQUEST.deadline_unix_micros:
            deadline = field.value
    is_within_limits = max(num_feedback, num_reports) <= MAX_ITEMS and num_groups <= MAX_GROUPS
    return Outline(
        cell_id=np.uint64(cell_id),
        has_slot=has_slot,
        slot=np.uint64(slot),
        deadline_unix_micros=np.uint64(deadline),
        with_candidates=with_candidates,
        num_feedback=num_feedback,
        num_reports=num_reports,
        num_groups=num_groups,
        has_releases=has_releases,
        is_sound=at == len(data) and is_within_limits,
    )


@inline
def _is_entry(field: Field, number: int) -> bool:
    return field.number == number and field.wire_type == WITH_LENGTH


@inline
def _slot_of(outline: Outline) -> int:
    return int(np.int64(outline.slot)) if outline.has_slot else NO_SLOT


@one_type_kernel
def _entries(data: Bits, outline: Outline, number: int) -> list[Field]:
    """Those of one list. A message that is not sound has none."""
    entries, at = [], 0 if outline.is_sound else len(data)
    while at < len(data):
        field = next_field(data, at, len(data))
        if _is_entry(field, number):
            entries.append(field)
        at = field.end
    return entries


@one_type_kernel
def scan(content: bytes, library: Handle[LibraryArrays], num_patterns: int) -> Scanned:
    data, outline = np.frombuffer(content, np.uint8), outline_of(content)
    cell_id, slot = int(np.int64(outline.cell_id)), _slot_of(outline)

    messages = _entries(data, outline, SLOT_REQUEST.feedback)
    feedback: Any = np.zeros(len(messages), _ENTRY)
    num_told, is_feedback_usual = 0, outline.is_sound
    for message in messages:
        found = scan_feedback(data, message, feedback[num_told])
        num_told += found == TELLS
        is_feedback_usual &= found != UNUSUAL

    messages = _entries(data, outline, SLOT_REQUEST.srs_reports)
    sounded_ue_ids, reports = np.empty(len(messages), np.int64), []
    for index, message in enumerate(messages):
        sounded_ue_ids[index], single = scan_report(data, message)
        if len(single) == 0:
            break
        reports.append(single)

    messages = _entries(data, outline, SLOT_REQUEST.groups)
    by_group, key = np.full(len(messages), UNKNOWN), np.empty(MAX_KEY_BYTES, np.uint8)
    groups: Any = np.empty(len(messages), _GROUP)
    ue_ids, num_usual, num_ues = np.empty(len(messages) * MAX_LAYERS, np.int64), 0, 0
    for index, message in enumerate(messages):
        group = scan_group(data, message, cell_id, slot, key, ue_ids[num_ues:])
        if group.key_bytes and outline.slot <= np.uint64(MAX_SLOT):
            by_group[index] = find_pattern(library, num_patterns, key[: group.key_bytes])
        if by_group[index] != UNKNOWN:
            own = groups[num_usual]
            own.pattern, own.start_prb, own.slot = by_group[index], group.start_prb, group.slot
            num_usual, num_ues = num_usual + 1, num_ues + group.num_ues

    usual = UsualSlot(
        cell_id=outline.cell_id,
        sounded_ue_ids=sounded_ue_ids,
        reports=reports,
        library=library,
        groups=groups[:num_usual],
        ue_ids=ue_ids[:num_ues],
    )
    return Scanned(
        outline, is_feedback_usual, feedback[:num_told], len(reports), by_group, Handle(usual)
    )


@one_type_kernel
def keys_of(content: bytes) -> tuple[Bits, Ints]:
    """The keys of a message's groups, one after another, and where each ends. That of a group which
    cannot be usual is empty."""
    data, outline = np.frombuffer(content, np.uint8), outline_of(content)
    cell_id, slot = int(np.int64(outline.cell_id)), _slot_of(outline)
    messages = _entries(data, outline, SLOT_REQUEST.groups)
    keys = np.empty(min(len(data), len(messages) * MAX_KEY_BYTES), np.uint8)
    ends, ue_ids, end = np.empty(len(messages), np.int64), np.empty(MAX_LAYERS, np.int64), 0
    for index, message in enumerate(messages):
        end += scan_group(data, message, cell_id, slot, keys[end:], ue_ids).key_bytes
        ends[index] = end
    return keys, ends
