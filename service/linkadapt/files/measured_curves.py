"""Reads a decoder's measured AWGN curves from CSV, as spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from linkadapt.errors import InvalidInputError, quoted
from linkadapt.files.storage import read_text

MAX_BYTES = 16 << 20
_HEADER_WITHIN_ROWS = 50
# Headings are compared by their letters and digits, less any unit.
_HEADINGS = {
    "mcs": r"i?mcs(index|idx)?",
    "mcs_table": r"(mcs)?table",
    "block_size": r"tbs(ize)?|(transport)?block(size|length)",
    "code_block_size": r"cbs(ize)?|codeblock(size|length)",
    "coded_bits": r"(num)?coded(bits)?",
    "snr_db": r"si?nr|esn[0o]",
    "bler": r"t?bler|cer|fer|blockerrorrate",
    "errors": r"(n|num)?(block|frame|crc)?errors?(count)?",
    "trials": r"(n|num|total)?(trials|blocks|frames)(sent)?|total|(trial|block)count",
}
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ’])\d{3}(\1\d{3})*")


@dataclass(frozen=True)
class Point:
    line: int
    mcs: int
    mcs_table: str | None
    size_bits: int
    is_code_block: bool  # the size is a code block's with its CRC, not a transport block's
    coded_bits: int | None
    snr_db: float
    bler: float
    trials: int | None


def read_points(path: Path) -> list[Point]:
    rows, header, columns = _find_table(path, read_text(path, MAX_BYTES))
    # A row with no digit is empty, a row of units, a repeated header or a rule.
    units = next((row for _, row in rows[:1] if not re.search(r"\d", "".join(row))), [])
    rows = [
        (line, row)
        for line, row in rows
        if re.search(r"\d", "".join(row)) and row != header and not row[0].startswith("#")
    ]
    body = [
        (line, {name: row[place] if place < len(row) else "" for name, place in columns.items()})
        for line, row in rows
    ]
    for line, row in rows:
        if any(row[len(header) :]):
            cause = "has more cells than the header: is a comma both separator and decimal mark?"
            raise InvalidInputError(f"{path}, line {line}", cause)
    if not body:
        raise InvalidInputError(str(path), "has a header but no rows")
    fractions = "".join(cells["snr_db"] + cells.get("bler", "") for _, cells in body)
    place = columns.get("bler", len(header))
    unit = " ".join(header[place : place + 1] + units[place : place + 1])
    percent = bool(re.search("%|percent|pct", unit.lower()))
    points = []
    for line, cells in body:
        try:
            points.append(_point(line, cells, set(fractions) & set(".,"), percent))
        except InvalidInputError as error:
            heading = quoted(header[columns[error.field]])
            cause = f"{quoted(cells[error.field])} {error.cause}"
            raise InvalidInputError(f"{path}, line {line}, column {heading}", cause) from None
    return points


def _column_of(heading: str) -> str | None:
    word = re.sub(r"[^a-z0-9]", "", heading.lower())
    pattern = "(?:{})(?:in)?(?:db|bits?|percent|pct)?"
    return next((n for n, p in _HEADINGS.items() if re.fullmatch(pattern.format(p), word)), None)


def _find_table(
    path: Path, text: str
) -> tuple[list[tuple[int, list[str]]], list[str], dict[str, int]]:
    """The header is the early row, under any separator, in which most headings are known."""
    text = (
        unicodedata.normalize("NFKC", text)
        .replace("\ufeff", "")
        .replace("\u200b", "")
        .rstrip("\x1a")
    )
    best: tuple[int, str, int, list[str]] = (0, ",", 0, [])
    head = text.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS]
    try:
        for separator in ",;\t| ":
            for place, (_, row) in enumerate(_rows("\n".join(head), separator)):
                known = len({_column_of(cell) for cell in row} - {None})
                best = (known, separator, place, row) if known > best[0] else best
        _, separator, place, header = best
        rows = _rows(text, separator)[place + 1 :]
    except csv.Error as error:
        raise InvalidInputError(str(path), f"is not CSV: {error}") from error
    columns: dict[str, int] = {}
    for place, heading in enumerate(header):
        if (name := _column_of(heading)) and columns.setdefault(name, place) != place:
            both = f"{quoted(header[columns[name]])} and {quoted(heading)}"
            raise InvalidInputError(str(path), f"the columns {both} are both the {name}")
    _check_columns(path, header, columns)
    return rows, header, columns


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]


def _check_columns(path: Path, header: Sequence[str], columns: Mapping[str, int]) -> None:
    present = {
        "mcs": "mcs" in columns,
        "block_size (or code_block_size)": bool({"block_size", "code_block_size"} & set(columns)),
        "snr_db (per symbol, not Eb/N0)": "snr_db" in columns,
        "bler (or errors and trials)": "bler" in columns or {"errors", "trials"} <= set(columns),
    }
    if missing := [name for name, found in present.items() if not found]:
        seen = f"; its header is {quoted(', '.join(header), 200)}" if header else ""
        raise InvalidInputError(str(path), f"has no column for {', '.join(missing)}{seen}")


def _point(line: int, cells: Mapping[str, str], decimal_marks: set[str], percent: bool) -> Point:
    def count(name: str, least: int) -> int:
        text = cells[name].lower().removeprefix("mcs").strip()
        if grouped := _GROUPED.fullmatch(text):
            # 1.000 is a thousand only where the file's fractions are marked in another way.
            mark = grouped[1]
            doubtful = mark in decimal_marks or (mark in ".," and not decimal_marks)
            if doubtful and not grouped[2] and text.endswith("000"):
                raise InvalidInputError(name, "is ambiguous: write it without a separator")
            text = text.replace(mark, "")
        elif re.fullmatch(r"[\d.,]+[.,]00?", text) and _GROUPED.fullmatch(
            whole := re.sub(r"[.,]00?$", "", text)
        ):
            text = re.sub(r"\D", "", whole)
        value = _number(name, text)
        if value != int(value) or not least <= value < 1e12:
            raise InvalidInputError(name, f"must be a whole number of at least {least}")
        return int(value)

    trials = (
        count("trials", 1)
        if cells.get("trials") or (not cells.get("bler") and "trials" in cells)
        else None
    )
    if trials and (cells.get("errors") or not cells.get("bler")) and "errors" in cells:
        if (errors := count("errors", 0)) > trials:
            raise InvalidInputError("errors", f"is more than the {trials} trials")
        bler = errors / trials
    else:
        text = cells["bler"]
        bler = _number("bler", text.rstrip("% ")) / (100 if percent or "%" in text else 1)
        if not 0 <= bler <= 1:
            raise InvalidInputError("bler", "is outside 0 to 1; mark percentages with %")
    snr_db = _number("snr_db", cells["snr_db"].lower().removesuffix("db"))
    if not -50 <= snr_db <= 60:
        raise InvalidInputError("snr_db", "is outside -50 to 60 dB")
    size = "block_size" if "block_size" in cells else "code_block_size"
    return Point(
        line=line,
        mcs=count("mcs", 0),
        mcs_table=cells.get("mcs_table", "").lower() or None,
        size_bits=count(size, 1),
        is_code_block=size == "code_block_size",
        coded_bits=count("coded_bits", 1) if cells.get("coded_bits") else None,
        snr_db=snr_db,
        bler=bler,
        trials=trials,
    )


def _number(name: str, text: str) -> float:
    plain = re.sub("[\u2212\u2013]", "-", text).replace(",", ".").lstrip("'").strip()
    try:
        value = float(plain)
    except ValueError:
        raise InvalidInputError(name, "is not a number" if text else "is empty") from None
    if not math.isfinite(value):
        raise InvalidInputError(name, "is not a finite number")
    return value
