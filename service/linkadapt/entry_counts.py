"""Counts the entries of a protobuf message's lists, without parsing it."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Ints1D, Ints2D, Record, Records2D
from linkadapt.kernels.compiler import inline, kernel

MAX_FIELDS = 1 << 20  # in one message, at every depth
NUMBERS = 32  # Every known field's number is below this.
MAX_DEPTH = 8  # of the contract's messages within one another
NO_MESSAGE = -1
SOUND, MALFORMED, LONG_LIST, TOO_MANY_FIELDS = range(4)
_UNKNOWN_FIELD = 0
_VARINT, _FIXED_64, _WITH_LENGTH, _START_GROUP, _END_GROUP, _FIXED_32 = range(6)  # the wire types
_MAX_VARINT_BYTES = 10


class FieldRule(Record):
    message: int  # the row of its own type's rules, or NO_MESSAGE
    is_packed: bool  # it may be a run of varints
    most_parsed: int  # 0 if it is not repeated


class _Field(NamedTuple):
    number: int
    wire_type: int
    start: int  # of its content
    end: int  # or −1 if it is malformed or cut short


@kernel
def count_entries(
    content: bytes, rules: Records2D[FieldRule], counts: Ints2D, path: Ints1D
) -> tuple[int, int, int]:
    """Walks through the message and those inside it, by `rules` [message type, field number].
    Returns the verdict, and for a LONG_LIST the depth of its message and its field's number.

    At each depth, `counts` [depth, field number] has the entries so far, and `path` the number of
    the field that leads deeper. A list that is too long is counted to its end, or to MAX_FIELDS.
    """
    data = np.frombuffer(content, np.uint8)
    types = np.zeros(MAX_DEPTH, np.int64)
    ends = np.full(MAX_DEPTH, len(data))
    at = depth = total = long_list = 0
    open_groups = 0  # The contract has none, so all that is in one is unknown.
    while True:
        if long_list and (at == ends[depth] or counts[depth, long_list] >= MAX_FIELDS):
            return LONG_LIST, depth, long_list
        if total > MAX_FIELDS and not long_list:
            return TOO_MANY_FIELDS, depth, 0
        if at == ends[depth]:
            if open_groups or depth == 0:
                return MALFORMED if open_groups else SOUND, depth, 0
            depth -= 1
            continue
        field = _next_field(data, at, ends[depth])
        open_groups += int(field.wire_type == _START_GROUP)
        is_known = field.number < NUMBERS and open_groups == 0
        open_groups -= int(field.wire_type == _END_GROUP)
        if field.end < 0 or open_groups < 0:
            return MALFORMED, depth, 0
        number = field.number if is_known else _UNKNOWN_FIELD
        has_length = field.wire_type == _WITH_LENGTH
        rule = rules[types[depth], number]
        entries = 1
        if has_length and rule.is_packed:
            entries = _count_varints(data[field.start : field.end])
        counts[depth, number] += entries
        total += max(entries, 1)
        at = field.end
        if not long_list and 0 < rule.most_parsed < counts[depth, number]:
            long_list = number
        if has_length and rule.message != NO_MESSAGE and not long_list:
            path[depth] = number
            depth += 1
            at = field.start
            types[depth] = rule.message
            ends[depth] = field.end
            counts[depth] = 0


@inline
def _next_field(data: Bits, at: int, end: int) -> _Field:
    """The field that starts `at`, in a message that has the bytes before `end`."""
    tag, at = _varint(data, at, end)
    number = tag >> 3
    wire_type = tag & 7
    size = 0
    if at >= 0 and wire_type == _VARINT:
        _, at = _varint(data, at, end)
    elif at >= 0 and wire_type == _WITH_LENGTH:
        size, at = _varint(data, at, end)
    elif wire_type != _START_GROUP and wire_type != _END_GROUP:
        size = 8 if wire_type == _FIXED_64 else 4 if wire_type == _FIXED_32 else -1
    is_sound = at >= 0 and number > 0 and 0 <= size <= end - at
    return _Field(number, wire_type, at, at + size if is_sound else -1)


@inline
def _varint(data: Bits, at: int, end: int) -> tuple[int, int]:
    """Its value, and where the next thing starts, or −1 for that."""
    value = 0
    for count in range(min(_MAX_VARINT_BYTES, end - at)):
        byte = int(np.int64(data[at + count]))
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + count + 1
    return 0, -1


@inline
def _count_varints(data: Bits) -> int:
    count = 0
    for byte in data:
        count += int(byte < 0x80)
    return count
