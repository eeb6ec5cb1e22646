"""Fills a row from a protobuf message, or from the public Python value of the same name.

Both have the same field names, so one table of checks serves both.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields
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
        self._of_value = [(one.name, by_name[one.name], one.default) for one in fields(value_type)]
        self._by_descriptor: dict[Any, tuple[str, Check]] = {}

    def read(self, given: Any) -> _Row:
        row, name = self._row_type(), ""
        try:
            if hasattr(given, "ListFields"):
                known = self._by_descriptor
                for descriptor, value in given.ListFields():
                    name, check = known.get(descriptor) or self._add_descriptor(descriptor)
                    setattr(row, name, check(value))
            else:
                checks.instance("", given, self._value_type)
                for name, check, default in self._of_value:
                    if (value := getattr(given, name)) is not None or default is not None:
                        setattr(row, name, check(value))
            for name in self._required:
                if (value := getattr(row, name)) is None:
                    raise InvalidInputError("", "is missing")
                if not value:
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
            for one in list(given):
                rows.append(self.read(one))
        except InvalidInputError as error:
            raise error.within(f"{field}[{len(rows)}]") from None
        return rows

    def _add_descriptor(self, descriptor: Any) -> tuple[str, Check]:
        check = plain = self._by_name[descriptor.name]
        if convert := converter_for(descriptor):

            def check(value: Any) -> Any:
                return plain(convert(value))

        self._by_descriptor[descriptor] = descriptor.name, check
        return descriptor.name, check


def whole(low: int, high: int) -> Check:
    def check(value: Any) -> int:
        if type(value) is int and low <= value <= high:
            return value
        return checks.whole_number("", value, low, high)

    return check


def number(low: float, high: float, *, ends: bool = True) -> Check:
    def check(value: Any) -> float:
        if type(value) is float and low < value < high:
            return value
        return checks.number("", value, low, high, ends=ends)

    return check


def one_of(literal: object) -> Check:
    return lambda value: checks.one_of("", value, literal)


def instance(kind: type) -> Check:
    return lambda value: checks.instance("", value, kind)


def each(of_one: Fields[_Row], most: int) -> Check:
    return lambda given: of_one.read_each("", given, most)
