"""Reads a CSV file with a row for each transmission. docs/trial.md lists its columns."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice, pairwise

from linkadapt import checks
from linkadapt.decision.mcs_tables import McsTables, TableKey
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.files.csv_cells import GROUPED, Header, number, plain_text, rows_of
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.nr.tbs import MAX_PRBS
from linkadapt.replay.logs.content import Line
from linkadapt.replay.logs.logged import (
    HarqProcesses,
    Log,
    LoggedPusch,
    SlotCounter,
    as_result,
    slots_per_frame,
)
from linkadapt.slot.mcs_limits import table_number
from linkadapt.values import Outcome, PowerHeadroom

# As `find_header` takes them. A name is also that of its field in `LoggedPusch`, if there is one.
HEADINGS = {
    "slot": r"slot(number|index)?",
    "frame": r"frame(number)?|sfn",
    "cell": r"cell(id)?|pci",
    "ue": r"ue(id|index)?|c?rnti",
    "start_prb": r"(start|first)p?rb|p?rbstart",
    "num_prbs": r"(num|nof|n)?p?rbs|(num|nof|n)p?rb|rbsize",
    "mcs_index": r"i?mcs(index|idx)?",
    "crc": r"crc(ok)?|ack|outcome",
    "sinr_db": r"si?nr",
    "harq_round": r"(harq)?round",
    "harq_id": r"harq(id|pid|process)?|hid",
    "rv": r"rv",
    "k2_slots": r"k2(slots)?",
    "num_symbols": r"(num|nof|n)?symbols",
    "dmrs_res_per_prb": r"dmrsres(perprb)?",
    "num_layers": r"(num|nof|n)?layers|rank",
    "mcs_table": r"(mcs)?table",
    "tbs_bits": r"tbs(?=bits?$)",
    "ph_db": r"phr?|powerheadroom",
    "ph_prbs": r"phprbs",
}
REQUIRED = ("slot", "ue", "num_prbs", "mcs_index", "crc", "sinr_db")
_OPTIONAL_NUMBERS = (
    *("harq_round", "k2_slots", "num_symbols", "dmrs_res_per_prb", "num_layers", "tbs_bits"),
)
_OUTCOMES: Mapping[str, Outcome] = {
    **dict.fromkeys(("1", "ok", "ack", "true", "yes", "pass", "wahr", "vrai"), "ack"),
    **dict.fromkeys(("0", "ko", "nack", "false", "no", "fail", "falsch", "faux"), "nack"),
    "dtx": "dtx",
}
_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
_HEAD_ROWS = 4000  # that tell the subcarrier spacing
_LATE_SLOTS = 200  # by which rows may be out of order. Further back is a restart.
_MOST_DCI_MCS = 31
_Cells = Mapping[str, str]


def read_table(
    lines: Iterable[Line], header: Header, mcs_tables: McsTables, log: Log
) -> Iterator[LoggedPusch]:
    """`lines` are all of the file's."""
    if missing := [name for name in REQUIRED if name not in header.columns]:
        seen = quoted(", ".join(header.cells), 200)
        raise InvalidInputError("", f"has no column for {', '.join(missing)}; its header is {seen}")
    rows = _data_rows(lines, header, log)
    head = list(islice(rows, _HEAD_ROWS))
    reader = _Reader([cells for _, cells in head], mcs_tables, log)
    for line, cells in chain(head, rows):
        try:
            yield reader.pusch_of(line, cells)
        except InvalidInputError as error:
            if error.field not in cells:  # a default that does not suit the other cells
                raise InvalidInputError(f"line {line}", str(error)) from None
            where = f"line {line}, column {quoted(header.cells[header.columns[error.field]])}"
            raise InvalidInputError(where, f"{quoted(cells[error.field])} {error.cause}") from None


def _data_rows(lines: Iterable[Line], header: Header, log: Log) -> Iterator[tuple[int, _Cells]]:
    """A row with no digit is empty, a row of units or a rule."""
    is_cut = False

    def texts() -> Iterator[str]:
        nonlocal is_cut
        for _, text in islice(lines, header.line, None):
            is_cut = not text.endswith("\n")
            yield plain_text(text)

    width = len(header.cells)
    last_place = max(header.columns.values())
    for line, row in rows_of(texts(), header.separator):
        if row == header.cells or not re.search(r"\d", "".join(row)) or row[0].startswith("#"):
            continue
        if any(row[width:]):
            cause = "has more cells than the header: is a comma both separator and decimal mark?"
            raise InvalidInputError(f"line {header.line + line}", cause)
        if is_cut and len(row) <= last_place:
            log.passed_over["are cut short or garbled"] += 1
            continue
        row += [""] * (width - len(row))
        yield header.line + line, {name: row[place] for name, place in header.columns.items()}


class _Reader:
    def __init__(self, head: list[_Cells], mcs_tables: McsTables, log: Log) -> None:
        self._mcs_tables = mcs_tables
        self._log = log
        self._processes = HarqProcesses()
        slots = [int(cells["slot"]) for cells in head if re.fullmatch(r"\d{1,15}", cells["slot"])]
        self._counters = defaultdict[int, SlotCounter](partial(SlotCounter, slots_per_frame(slots)))
        # With no frames, by cell: its restarts, what they add to a slot, and its latest slot.
        self._restarts = defaultdict[int, int](int)
        self._added_slots = defaultdict[int, int](int)
        self._latest_slots = defaultdict[int, int](int)
        wraps = sum(later < slot for slot, later in pairwise(slots))
        if head and "frame" not in head[0] and wraps > 2 and max(slots) < _LATE_SLOTS:
            raise InvalidInputError("", "has slots that wrap with each frame: add a column `frame`")

    def pusch_of(self, line: int, cells: _Cells) -> LoggedPusch:
        cell_id = self._log.cell_id(cells.get("cell") or "0")
        slot, restarts = self._slot_of(cell_id, cells)
        if not cells["ue"]:
            raise InvalidInputError("ue", "is empty")
        outcome, sinr_db = _result_of(cells)
        pusch = LoggedPusch(
            line=line,
            cell_id=cell_id,
            ue_id=self._log.ue_id(cell_id, restarts, cells["ue"]),
            slot=slot,
            start_prb=_whole(cells, "start_prb") if _has(cells, "start_prb") else 0,
            num_prbs=_whole(cells, "num_prbs"),
            outcome=outcome,
            sinr_db=sinr_db,
        )
        for name in _OPTIONAL_NUMBERS:
            if _has(cells, name):
                setattr(pusch, name, _whole(cells, name))
        self._add_mcs(pusch, cells)
        if _has(cells, "ph_db"):
            db = number("ph_db", cells["ph_db"])
            db = checks.number("ph_db", db, -checks.MAX_HEADROOM_DB, checks.MAX_HEADROOM_DB - 1)
            prbs = _whole(cells, "ph_prbs") if _has(cells, "ph_prbs") else pusch.num_prbs
            # A report in whole dB has been rounded down.
            pusch.power_headroom = PowerHeadroom(
                db + 0.5 * db.is_integer(), checks.whole_number("ph_prbs", prbs, 1, MAX_PRBS)
            )
        if "harq_round" not in cells and ("harq_id" in cells or "rv" in cells):
            rv = _whole(cells, "rv") if _has(cells, "rv") else 0
            size = pusch.tbs_bits or (pusch.mcs_index, pusch.num_prbs)
            pusch.harq_round = self._processes.round_of(pusch, cells.get("harq_id", size), size, rv)
        pusch.check()
        return pusch

    def _slot_of(self, cell_id: int, cells: _Cells) -> tuple[int, int]:
        """And the restarts before it."""
        slot = _whole(cells, "slot")
        if "frame" in cells:
            return self._counters[cell_id].count(_whole(cells, "frame"), slot), 0
        checks.whole_number("slot", slot, 0, checks.MAX_SLOT >> 10)
        if (latest := self._latest_slots[cell_id]) - slot > _LATE_SLOTS:
            self._restarts[cell_id] += 1
            self._added_slots[cell_id] += (latest // MAX_PERIOD_SLOTS + 100) * MAX_PERIOD_SLOTS
        self._latest_slots[cell_id] = slot
        return slot + self._added_slots[cell_id], self._restarts[cell_id]

    def _add_mcs(self, pusch: LoggedPusch, cells: _Cells) -> None:
        """An index beyond its table is a reserved one."""
        if name := cells.get("mcs_table"):
            pusch.mcs_table = name if TableKey(name) in self._mcs_tables.numbers else name.lower()
        table = self._mcs_tables.rows[table_number(self._mcs_tables, TableKey(pusch.mcs_table))]
        most = max(_MOST_DCI_MCS, len(table) - 1)
        mcs_index = checks.whole_number("mcs_index", _whole(cells, "mcs_index"), 0, most)
        pusch.mcs_index = mcs_index if mcs_index < len(table) else None


def _has(cells: _Cells, name: str) -> bool:
    return cells.get(name, "").lower() not in _NO_VALUE


def _whole(cells: _Cells, name: str) -> int:
    text = cells[name]
    if text.isdecimal() and len(text) < 20:
        return int(text)
    if name in ("slot", "frame", "tbs_bits"):  # Only these may reach a thousand.
        whole = re.sub(r"[.,]00?$", "", text)
        text = re.sub(r"\D", "", whole) if GROUPED.fullmatch(whole) else text
    if not (value := number(name, text)).is_integer():
        raise InvalidInputError(name, "is not a whole number")
    return int(value)


def _result_of(cells: _Cells) -> tuple[Outcome, float | None]:
    if (outcome := _OUTCOMES.get(re.sub(r"[.,]0+$", "", cells["crc"].lower()))) is None:
        raise InvalidInputError("crc", "is none of 1 or OK, 0 or KO, and DTX")
    text = cells["sinr_db"].lower().removesuffix("db").strip()
    if outcome == "dtx" or text in ("inf", "+inf", "-inf"):
        return as_result(outcome == "ack", -math.inf if text == "-inf" else math.inf)
    return as_result(outcome == "ack", math.nan if text in _NO_VALUE else number("sinr_db", text))
