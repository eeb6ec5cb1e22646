"""Fills a row from a protobuf message, or from the public Python value of the same name.

Both have the same field names, so one table of checks serves both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Generic, TypeVar

from linkadapt import checks
from linkadapt.errors import InvalidInputError
from linkadapt.slot.wire_values import converter_for

_Row = TypeVar("_Row")
# Gives the value that a row is to hold, or raises an `InvalidInputError` with no field.
Check = Callable[[Any], Any]


class Fields(Generic[_Row]):
    """The checks of one kind of message, by field name.

    A field that is not set leaves the row's default. For a `required` one, a default of None is
    then missing, and any other is checked. `finish` checks the fields against one another.
    """

    def __init__(
        self,
        value_type: type,
        row_type: type[_Row],
        required: Sequence[str] = (),
        finish: Callable[[_Row], None] | None = None,
        **by_name: Check,
    ) -> None:
        self._value_type = value_type
        self._row_type = row_type
        self._required = required
        self._finish = finish
        self._by_name = by_name
        self._of_value = [
            (field.name, by_name[field.name], field.default) for field in fields(value_type)
        ]
        self._by_descriptor: dict[Any, tuple[str, Check, tuple[float, float] | None]] = {}

    def read(self, given: Any) -> _Row:
        row = self._row_type()
        name = ""
        try:
            if isinstance(given, self._value_type) or not hasattr(given, "ListFields"):
                checks.instance("", given, self._value_type)
                for name, check, default in self._of_value:
                    if (value := getattr(given, name)) is not None or default is not None:
                        setattr(row, name, check(value))
            else:
                by_descriptor = self._by_descriptor
                for descriptor, value in given.ListFields():
                    name, check, inside = by_descriptor.get(descriptor) or self._learn(descriptor)
                    # protobuf has seen to a number's type, so most need no call.
                    is_sound = inside and inside[0] < value < inside[1]
                    setattr(row, name, value if is_sound else check(value))
            for name in self._required:
                if not (value := getattr(row, name)):
                    if value is None:
                        raise InvalidInputError("", "is missing")
                    self._by_name[name](value)
        except InvalidInputError as error:
            raise error.within(name) from None
        if self._finish:
            self._finish(row)
        return row

    def read_as(self, field: str, given: Any) -> _Row:
        try:
            return self.read(given)
        except InvalidInputError as error:
            raise error.within(field) from None

    def read_each(self, field: str, given: Sequence[Any], most: int) -> list[_Row]:
        checks.check_count(field, len(given), most)
        rows = []
        try:
            for entry in given:
                rows.append(self.read(entry))
        except InvalidInputError as error:
            raise error.within(f"{field}[{len(rows)}]") from None
        return rows

    def _learn(self, descriptor: Any) -> tuple[str, Check, tuple[float, float] | None]:
        check = self._by_name[descriptor.name]
        inside = check.inside if isinstance(check, Range) else None
        if convert := converter_for(descriptor):
            check = partial(_converted, convert, check)
        self._by_descriptor[descriptor] = descriptor.name, check, inside
        return descriptor.name, check, inside


def _converted(convert: Check, check: Check, value: Any) -> Any:
    return check(convert(value))


@dataclass(frozen=True)
class Range:
    """The `Check` of a number."""

    check: Check
    inside: tuple[float, float]  # Any number strictly between these passes it unchanged.

    def __call__(self, value: Any) -> Any:
        return self.check(value)


def whole(low: int, high: int) -> Range:
    return Range(partial(checks.whole_number, "", low=low, high=high), (low - 1, high + 1))


def number(low: float, high: float, *, ends: bool = True) -> Range:
    return Range(partial(checks.number, "", low=low, high=high, ends=ends), (low, high))


def one_of(literal: object) -> Check:
    return lambda value: checks.one_of("", value, literal)


def instance(kind: type) -> Check:
    return lambda value: checks.instance("", value, kind)


def each(of_one: Fields[_Row], most: int) -> Check:
    return lambda given: of_one.read_each("", given, most)
