"""Counts a message's entries before protobuf parses it.

An empty entry takes 2 bytes on the wire and about 100 once it is parsed, so the limit on a
message's size does not bound its memory. These two limits do.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from linkadapt import checks
from linkadapt.arrays import Bits, Ints, Record, Records, zeros
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.decision.retransmission import MAX_EARLIER_ROUNDS
from linkadapt.errors import InvalidInputError
from linkadapt.kernels import protobuf
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.server.cell_state import MAX_RECEIVERS

MAX_FIELDS = 1 << 20  # in one message, at every depth
# By field name. A list that passes its limit by less than `checks.MAX_ITEMS` is cheap to parse, and
# is refused afterwards, when it costs only its own group.
_LIMITS = {
    "groups": checks.MAX_GROUPS,
    "ues": MAX_LAYERS,
    "earlier": MAX_EARLIER_ROUNDS,
    "receivers": MAX_RECEIVERS,
    "shape": 3,
    **dict.fromkeys(("feedback", "reports", "srs_reports"), checks.MAX_ITEMS),
    **dict.fromkeys(("ue_ids", "released_ue_ids"), checks.MAX_ITEMS),
    **dict.fromkeys(("detectors", "modulation_orders"), checks.MAX_NAMES),
    **dict.fromkeys(("offsets_db", "rank_offsets"), checks.MAX_NAMES),
}
_NUMBERS = 32  # every field's number is below this
_MAX_DEPTH = 8  # of the contract's messages within one another
_NO_MESSAGE, _UNKNOWN_FIELD = -1, 0
_SOUND, _MALFORMED, _LONG_LIST, _TOO_MANY_FIELDS = range(4)


class FieldRule(Record):
    message: int  # the row of its own type's rules, or _NO_MESSAGE
    is_packed: bool  # it may be a run of varints
    most_parsed: int  # 0 if it is not repeated


class _Found(NamedTuple):
    verdict: int
    depth: int  # of the message that has the field at fault
    number: int  # of that field


class EntryLimits:
    """For one type of request. `limits` replaces the usual ones, by a field's full name."""

    def __init__(self, request: Any, limits: Mapping[str, int]) -> None:
        self._limits, self._types = limits, [request]
        for message in self._types:  # the list grows meanwhile
            inner = (field.message_type for field in message.fields if field.message_type)
            self._types += [one for one in dict.fromkeys(inner) if one not in self._types]
        self._rules = zeros(FieldRule, len(self._types), _NUMBERS)
        self._rules["message"] = _NO_MESSAGE
        for row, message in enumerate(self._types):
            for field in message.fields:
                self._rules[row, field.number] = (
                    self._types.index(field.message_type) if field.message_type else _NO_MESSAGE,
                    field.is_repeated and field.type == FieldDescriptor.TYPE_UINT32,
                    max(self._limit(field), checks.MAX_ITEMS) if field.is_repeated else 0,
                )

    def _limit(self, field: Any) -> int:
        return self._limits.get(field.full_name) or _LIMITS[field.name]

    def check(self, content: bytes) -> None:
        """Raises `InvalidInputError` or `DecodeError`."""
        # Every entry takes a byte.
        if len(content) <= checks.MAX_ITEMS or _is_sound(content, self._rules):
            return
        counts, path = np.zeros((_MAX_DEPTH, _NUMBERS), np.int64), np.zeros(_MAX_DEPTH, np.int64)
        found = _Found(*_count(np.frombuffer(content, np.uint8), self._rules, counts, path))
        if found.verdict == _MALFORMED:
            raise DecodeError
        if found.verdict == _TOO_MANY_FIELDS:
            cause = f"has more than the limit of {MAX_FIELDS} fields and entries in all"
            raise InvalidInputError("request", cause)
        raise self._long_list(found, counts, path)

    def _long_list(self, found: _Found, counts: Ints, path: Ints) -> InvalidInputError:
        message, names = self._types[0], list[str]()
        for depth, number in enumerate(path[: found.depth].tolist()):
            field = message.fields_by_number[number]
            index = f"[{counts[depth, number] - 1}]" if field.is_repeated else ""
            message, names = field.message_type, [*names, field.name + index]
        field, count = message.fields_by_number[found.number], counts[found.depth, found.number]
        many = f"at least {count}" if count >= MAX_FIELDS else count
        cause = f"has {many} entries, and the limit is {self._limit(field)}"
        return InvalidInputError(".".join([*names, field.name]), cause)


@one_type_kernel
def _is_sound(content: bytes, rules: Records[FieldRule]) -> bool:
    """As `_count`, for the usual message, whose counts Python need not see."""
    counts, path = np.zeros((_MAX_DEPTH, _NUMBERS), np.int64), np.zeros(_MAX_DEPTH, np.int64)
    return _count(np.frombuffer(content, np.uint8), rules, counts, path)[0] == _SOUND


@one_type_kernel
def _count(data: Bits, rules: Records[FieldRule], counts: Ints, path: Ints) -> tuple[int, int, int]:
    """Walks through the message and those inside it. Returns the fields of `_Found`.

    At each depth, `counts` [depth, field number] has the entries so far, and `path` the number of
    the field that leads deeper. A list that is too long is counted to its end, or to MAX_FIELDS.
    """
    rows, ends = np.zeros(_MAX_DEPTH, np.int64), np.full(_MAX_DEPTH, len(data))
    at = depth = total = long_list = 0
    while True:
        if long_list and (at == ends[depth] or counts[depth, long_list] >= MAX_FIELDS):
            return _LONG_LIST, depth, long_list
        if total > MAX_FIELDS and not long_list:
            return _TOO_MANY_FIELDS, depth, 0
        if at == ends[depth]:
            if depth == 0:
                return _SOUND, 0, 0
            depth -= 1
            continue
        field = protobuf.next_field(data, at, ends[depth])
        if field.end < 0:
            return _MALFORMED, depth, 0
        has_length = field.wire_type == protobuf.WITH_LENGTH
        number = field.number if field.number < _NUMBERS else _UNKNOWN_FIELD
        rule, entries = rules[rows[depth], number], 1
        if has_length and rule.is_packed:
            entries = protobuf.count_varints(data, field.start, field.end)
        counts[depth, number] += entries
        total, at = total + max(entries, 1), field.end
        if not long_list and 0 < rule.most_parsed < counts[depth, number]:
            long_list = number
        if has_length and rule.message != _NO_MESSAGE and not long_list:
            path[depth], depth, at = number, depth + 1, field.start
            rows[depth], ends[depth], counts[depth] = rule.message, field.end, 0
