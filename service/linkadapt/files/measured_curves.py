"""Reads a decoder's measured AWGN curves from CSV, as spreadsheets and simulators save it."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from linkadapt.errors import InvalidInputError, quoted
from linkadapt.files.csv_cells import (
    GROUPED,
    HEADER_WITHIN_LINES,
    find_header,
    number,
    plain_text,
    rows_of,
)
from linkadapt.files.curve_points import HIGHEST_SNR_DB, LOWEST_SNR_DB, MAX_BYTES, Point
from linkadapt.files.sionna_curves import sionna_points
from linkadapt.files.storage import read_text

# Headings are compared by their letters and digits, less any unit. A last 0 is HARQ
# round 0, as in OpenAirInterface's files.
_HEADINGS = {
    "mcs": r"i?mcs(index|idx)?",
    "mcs_table": r"(mcs)?table",
    "transform_precoding": r"transformprecod(ing|er)|dfts?(ofdm)?",
    "block_size": r"tbs(ize)?|(transport)?block(size|length)",
    "code_block_size": r"cbs(ize)?|codeblock(size|length)",
    "coded_bits": r"(num)?coded(bits)?",
    "snr_db": r"si?nr|esn[0o]",
    "bler": r"(channel)?t?bler0?|cer|fer|blockerrorrate",
    "errors": r"(n|num)?(block|frame|crc)?err(or)?s?(count)?0?",
    "trials": r"(n|num|total)?(trials|blocks|frames)(sent)?0?|total|(trial|block)count",
}
_MCS_IN_NAME = re.compile(r"mcs[ _-]?(\d\d?)(?!\d)", re.IGNORECASE)
_YES, _NO = ("1", "true", "yes", "on", "enabled"), ("0", "false", "no", "off", "disabled")


def read_points(path: Path, transform_precoding: bool | None = None) -> list[Point]:
    """From CSV or from Sionna's JSON. `transform_precoding` is only for the second."""
    # A guessed code page can garble only titles and notes, which are not used.
    text = read_text(path, MAX_BYTES).text
    if text.lstrip().startswith("{"):
        return sionna_points(path, text, transform_precoding)
    rows, header, columns = _find_table(path, text)
    named = _MCS_IN_NAME.search(path.name)
    _check_columns(path, header, {*columns, *(["mcs"] if named else [])})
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
    decimal_marks = set(fractions) & set(".,")
    place = columns.get("bler", len(header))
    unit = " ".join(header[place : place + 1] + units[place : place + 1])
    percent = bool(re.search("%|percent|pct", unit.lower()))
    points = []
    for line, cells in body:
        try:
            own = {"mcs": named[1], **cells} if named else cells
            points.append(_point(f"{path}, line {line}", own, decimal_marks, percent))
        except InvalidInputError as error:
            name = error.field if error.field in cells else "errors"  # which may hold the trials
            heading, cause = quoted(header[columns[name]]), f"{quoted(cells[name])} {error.cause}"
            raise InvalidInputError(f"{path}, line {line}, column {heading}", cause) from None
    return points


def _find_table(
    path: Path, text: str
) -> tuple[list[tuple[int, list[str]]], list[str], dict[str, int]]:
    """The rows after the header with their lines, the header, and the place of each column."""
    lines = list(io.StringIO(plain_text(text)))
    try:
        header = find_header(lines[:HEADER_WITHIN_LINES], _HEADINGS)
        rows = [(line, row) for line, row in rows_of(lines, header.separator) if line > header.line]
    except InvalidInputError as error:
        raise InvalidInputError(str(path), error.cause) from None
    return rows, header.cells, header.columns


def _check_columns(path: Path, header: Sequence[str], columns: set[str]) -> None:
    present = {
        "mcs (or a file name like mcs13.csv)": "mcs" in columns,
        "block_size (or code_block_size)": bool({"block_size", "code_block_size"} & columns),
        "snr_db (per symbol, not Eb/N0)": "snr_db" in columns,
        "bler (or errors and trials)": "bler" in columns or {"errors", "trials"} <= columns,
    }
    if missing := [name for name, found in present.items() if not found]:
        seen = f"; its header is {quoted(', '.join(header), 200)}" if header else ""
        raise InvalidInputError(str(path), f"has no column for {', '.join(missing)}{seen}")


def _point(where: str, cells: Mapping[str, str], decimal_marks: set[str], percent: bool) -> Point:
    if "trials" not in cells and "/" in cells.get("errors", ""):
        cells = {
            **cells,
            **dict(zip(("errors", "trials"), cells["errors"].split("/", 1), strict=True)),
        }

    def count(name: str, least: int) -> int:
        text = cells[name].lower().removeprefix("mcs").strip()
        if grouped := GROUPED.fullmatch(text):
            # 1.000 is a thousand only where the file's fractions are marked in another way.
            mark = grouped[1]
            doubtful = mark in decimal_marks or (mark in ".," and not decimal_marks)
            if doubtful and not grouped[2] and text.endswith("000"):
                raise InvalidInputError(name, "is ambiguous: write it without a separator")
            text = text.replace(mark, "")
        elif re.fullmatch(r"[\d.,]+[.,]00?", text) and GROUPED.fullmatch(
            whole := re.sub(r"[.,]00?$", "", text)
        ):
            text = re.sub(r"\D", "", whole)
        value = number(name, text)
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
        bler = number("bler", text.rstrip("% ")) / (100 if percent or "%" in text else 1)
        if not 0 <= bler <= 1:
            raise InvalidInputError("bler", "is outside 0 to 1; mark percentages with %")
    snr_db = number("snr_db", cells["snr_db"].lower().removesuffix("db"))
    if not LOWEST_SNR_DB <= snr_db <= HIGHEST_SNR_DB:
        raise InvalidInputError("snr_db", f"is outside {LOWEST_SNR_DB} to {HIGHEST_SNR_DB} dB")
    if (precoding := cells.get("transform_precoding", "").lower()) not in ("", *_YES, *_NO):
        raise InvalidInputError("transform_precoding", "is neither 0 nor 1")
    size = "block_size" if "block_size" in cells else "code_block_size"
    return Point(
        where=where,
        mcs=count("mcs", 0),
        mcs_table=cells.get("mcs_table", "").lower() or None,
        size_bits=count(size, 1),
        is_code_block=size == "code_block_size",
        coded_bits=count("coded_bits", 1) if cells.get("coded_bits") else None,
        snr_db=snr_db,
        bler=bler,
        trials=trials,
        transform_precoding=precoding in _YES if precoding else None,
    )
