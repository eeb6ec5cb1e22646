"""The header and the cells of a CSV file, as spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from linkadapt.errors import InvalidInputError, quoted

HEADER_WITHIN_LINES = 50
GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ’])\d{3}(\1\d{3})*")  # a whole number, by thousands
_SEPARATORS = ",;\t| "


class Header(NamedTuple):
    separator: str
    line: int  # its last one, from 1
    cells: list[str]
    columns: dict[str, int]  # the place of each that is known, by its name


def plain_text(text: str) -> str:
    """With no invisible or typographic forms."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return text.rstrip("\x1a")


def find_header(head: Sequence[str], headings: Mapping[str, str]) -> Header:
    """The row among these lines, under any separator, in which most headings are known.

    `headings` has a pattern for each column's name. It is matched against a heading's letters and
    digits, less any unit.
    """

    def name_of(heading: str) -> str | None:
        word = re.sub(r"[^a-z0-9]", "", heading.lower())
        form = "(?:{})(?:in)?(?:db|bits?|percent|pct)?"
        return next((n for n, p in headings.items() if re.fullmatch(form.format(p), word)), None)

    best = Header(",", 0, [], {})
    most_known = 0
    for separator in _SEPARATORS:
        for line, row in rows_of(head, separator):
            if (known := len(set(map(name_of, row)) - {None})) > most_known:
                best = Header(separator, line, row, {})
                most_known = known
    for place, heading in enumerate(best.cells):
        if (name := name_of(heading)) and best.columns.setdefault(name, place) != place:
            both = f"{quoted(best.cells[best.columns[name]])} and {quoted(heading)}"
            raise InvalidInputError("", f"the columns {both} are both the {name}")
    return best


def rows_of(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each with the number of its last line, from 1."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InvalidInputError("", f"is not CSV: {error}") from error


def number(name: str, text: str) -> float:
    """With a point or a comma as its decimal mark."""
    plain = re.sub("[\u2212\u2013]", "-", text).replace(",", ".").lstrip("'").strip()
    try:
        value = float(plain)
    except ValueError:
        raise InvalidInputError(name, "is not a number" if text else "is empty") from None
    if not math.isfinite(value):
        raise InvalidInputError(name, "is not a finite number")
    return value
