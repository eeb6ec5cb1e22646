"""Counts a message's entries before protobuf parses it.

An empty entry takes 2 bytes on the wire and about 100 once it is parsed, so the limit on a
message's size does not bound its memory. These two limits do.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from linkadapt import checks, entry_counts
from linkadapt.arrays import Ints, zeros
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.entry_counts import MAX_DEPTH, MAX_FIELDS, NO_MESSAGE, NUMBERS, FieldRule
from linkadapt.errors import InvalidInputError
from linkadapt.server.cell_state import MAX_NAMES, MAX_RECEIVERS

# By field name, short or full. A list that passes its limit by less than `checks.MAX_ITEMS` is
# cheap to parse, and is refused afterwards, when it costs only its own group.
_LIMITS = {
    "groups": checks.MAX_GROUPS,
    "follow": checks.MAX_FOLLOWED,
    "ues": MAX_LAYERS,
    "linkadapt.v1.Follow.ues": checks.MAX_FOLLOWED,
    "linkadapt.v1.PlanSlotRequest.ues": checks.MAX_PLANNED_UES,
    "partner_ue_ids": MAX_LAYERS - 1,
    "earlier": checks.MAX_EARLIER_ROUNDS,
    "rv_sequence": checks.MAX_ROUNDS,
    "receivers": MAX_RECEIVERS,
    "shape": 3,
    **dict.fromkeys(("feedback", "reports", "srs_reports"), checks.MAX_ITEMS),
    **dict.fromkeys(("ue_ids", "released_ue_ids"), checks.MAX_ITEMS),
    **dict.fromkeys(("detectors", "modulation_orders"), checks.MAX_NAMES),
    **dict.fromkeys(("offsets_db", "rank_offsets", "detector_contexts"), MAX_NAMES),
}


class _Found(NamedTuple):
    verdict: int
    depth: int  # of the message that has the field at fault
    number: int  # of that field


class EntryLimits:
    """For one type of request. `limits` replaces the usual ones, by a field's full name."""

    def __init__(self, request: Any, limits: Mapping[str, int]) -> None:
        self._limits = _LIMITS | dict(limits)
        self._types = [request]
        for message in self._types:  # the list grows meanwhile
            inner = (field.message_type for field in message.fields if field.message_type)
            self._types += [
                inner_type for inner_type in dict.fromkeys(inner) if inner_type not in self._types
            ]
        self._rules = zeros(FieldRule, len(self._types), NUMBERS)
        self._rules["message"] = NO_MESSAGE
        for row, message in enumerate(self._types):
            for field in message.fields:
                self._rules[row, field.number] = (
                    self._types.index(field.message_type) if field.message_type else NO_MESSAGE,
                    field.is_repeated and field.type == FieldDescriptor.TYPE_UINT32,
                    max(self._limit(field), checks.MAX_ITEMS) if field.is_repeated else 0,
                )

    def _limit(self, field: Any) -> int:
        return self._limits.get(field.full_name) or _LIMITS[field.name]

    def check(self, content: bytes) -> None:
        """Raises `InvalidInputError` or `DecodeError`."""
        # Every entry takes a byte.
        if len(content) <= checks.MAX_ITEMS:
            return
        counts = np.zeros((MAX_DEPTH, NUMBERS), np.int64)
        path = np.zeros(MAX_DEPTH, np.int64)
        found = _Found(*entry_counts.count_entries(content, self._rules, counts, path))
        if found.verdict == entry_counts.SOUND:
            return
        if found.verdict == entry_counts.MALFORMED:
            raise DecodeError
        if found.verdict == entry_counts.TOO_MANY_FIELDS:
            cause = f"has more than the limit of {MAX_FIELDS} fields and entries in all"
            raise InvalidInputError("request", cause)
        raise self._long_list(found, counts, path)

    def _long_list(self, found: _Found, counts: Ints, path: Ints) -> InvalidInputError:
        message = self._types[0]
        names = list[str]()
        for depth, number in enumerate(path[: found.depth].tolist()):
            field = message.fields_by_number[number]
            index = f"[{counts[depth, number] - 1}]" if field.is_repeated else ""
            message = field.message_type
            names = [*names, field.name + index]
        field = message.fields_by_number[found.number]
        count = counts[found.depth, found.number]
        many = f"at least {count}" if count >= MAX_FIELDS else count
        cause = f"has {many} entries, and the limit is {self._limit(field)}"
        return InvalidInputError(".".join([*names, field.name]), cause)
