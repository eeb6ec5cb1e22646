"""Reads the log of OCUDU or srsRAN Project. With made-up values, the lines that count are

    2025-01-01T10:00:00.000000 [PHY     ] [I] [   100.8] PUSCH: rnti=0x4601 harq_id=0 prb=[4, 28)
        symb=[0, 14) mod=QPSK rv=0 tbs=528 crc=OK iter=2.0 sinr=9.3dB t=90.0us
    ... [MAC     ] [I] [   100.8] UL rnti=0x4601 ue=0 subPDUs: [SE_PHR: ph=[7..8)dB ...]
    ... [SCHED   ] [I] [   100.4] Slot decisions pci=1 ... UL: ue=0 rnti=0x4601 ...

The first has no cell, MCS, rank or round. `tbs` is in bytes.
"""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial
from itertools import chain, islice

from linkadapt.checks import MAX_HEADROOM_DB
from linkadapt.replay.logs.content import Line
from linkadapt.replay.logs.logged import (
    CRC_LAG_SLOTS,
    HarqProcesses,
    Log,
    LoggedPusch,
    SlotCounter,
    as_result,
    slots_per_frame,
)
from linkadapt.replay.logs.mcs_from_tbs import McsFinder
from linkadapt.values import PowerHeadroom

PUSCH = re.compile(r"\[ *(\d{1,4})\.(\d{1,3})\] +PUSCH: (?=.*\bprb=)(.*rnti=0x.*)")
_FIELD = re.compile(r"(\w+)=(\[[^\])=]*[\])]|\S+)")
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{1,6}")
_RANGE = re.compile(r"\[(\d+)(?:, *|\.\.)(\d+)\)")
_RNTI = re.compile(r"rnti=(0x[0-9a-fA-F]{1,4})\b")
_CELL = re.compile(r"\b(?:pci|cell|cell_index)=(\d{1,4})\b")
_HEADROOM = re.compile(r"SE_PHR: ph=\[(-?\d\d?)(?:\.\.|, *)(-?\d\d?)\)")
_START = "Built in "  # "Built in Release mode using commit ..."
_ORDERS = {"QPSK": 2, "16QAM": 4, "64QAM": 6, "256QAM": 8, "QAM16": 4, "QAM64": 6, "QAM256": 8}
_HEAD_LINES = 4000  # that tell the subcarrier spacing, and the cells of the first UEs
_KEPT_HEADROOMS = 16


def read_ocudu(lines: Iterable[Line], log: Log) -> Iterator[LoggedPusch]:
    useful = (line for line in lines if "rnti=" in line[1] or _is_context(line[1]))
    head = list(islice(useful, _HEAD_LINES))
    slots = [int(match[2]) for _, text in head if (match := PUSCH.search(text))]
    reader = _Reader(log, slots_per_frame(slots))
    for _, text in head:
        reader.note_cell(text, is_ahead=True)
    for number, text in chain(head, useful):
        if "PUSCH: " in text and (match := PUSCH.search(text)):
            try:
                if pusch := reader.pusch_of(number, text, match):
                    yield pusch
            except (KeyError, ValueError):
                log.passed_over["are cut short or garbled"] += 1
        elif "SE_PHR" in text:
            reader.note_headroom(text)
        elif _START in text:
            reader.note_start()
        else:
            reader.note_cell(text)


def _is_context(text: str) -> bool:
    return _START in text or "[SCHED" in text


class _Reader:
    def __init__(self, log: Log, slots_in_frame: int) -> None:
        self._log = log
        self._counters = defaultdict[int, SlotCounter](partial(SlotCounter, slots_in_frame))
        self._processes = HarqProcesses()
        self._finder = McsFinder()
        self._cells: dict[str, str] = {}  # by RNTI
        self._latest_cell = ""
        self._decoded: dict[str, LoggedPusch] = {}  # each RNTI's latest
        # By UE: each with the slot of the PUSCH that carried it.
        self._headrooms = defaultdict[int, deque[tuple[int, PowerHeadroom]]](
            lambda: deque(maxlen=_KEPT_HEADROOMS)
        )

    def note_start(self) -> None:
        for counter in self._counters.values():
            counter.restart()

    def note_cell(self, text: str, is_ahead: bool = False) -> None:
        """Only the scheduler's lines count. At the debug level, its UEs follow in a list."""
        if match := "[SCHED" in text and _CELL.search(text):
            self._latest_cell = match[1]
        if match or (self._latest_cell and text.startswith("- ")):
            for rnti in _RNTI.findall(text):
                if not (is_ahead and rnti in self._cells):
                    self._cells[rnti] = self._latest_cell

    def note_headroom(self, text: str) -> None:
        rnti = _RNTI.search(text)
        carrier = self._decoded.get(rnti[1]) if rnti else None
        if carrier and (match := _HEADROOM.search(text)):
            db = (int(match[1]) + int(match[2])) / 2
            if abs(db) <= MAX_HEADROOM_DB:
                headroom = PowerHeadroom(db, carrier.num_prbs)
                self._headrooms[carrier.ue_id].append((carrier.slot, headroom))

    def pusch_of(self, number: int, text: str, match: re.Match[str]) -> LoggedPusch | None:
        """None for one with only UCI. A line that cannot be read raises a built-in error."""
        fields = dict(_FIELD.findall(match[3]))
        sinr = fields.get("sinr") or fields.get("snr") or ""
        if not text.endswith("\n") and not sinr.endswith(("dB", "na")):
            raise ValueError
        if "crc" not in fields and (sinr or "t" in fields):
            return None
        rnti = fields["rnti"]
        cell_id = self._log.cell_id(
            fields.get("pci") or fields.get("cell") or self._cells.get(rnti, "0")
        )
        counter = self._counters[cell_id]
        time = _TIME.search(text)
        seconds = (datetime.fromisoformat(time[0]) - datetime.min).total_seconds() if time else None
        slot = counter.count(int(match[1]), int(match[2]), seconds)
        start_prb, num_prbs = _range_of(fields["prb"])
        sinr_db = float(sinr[:-2]) if sinr.endswith("dB") and sinr != "nadB" else math.nan
        outcome, known_db = as_result({"OK": True, "KO": False}[fields["crc"]], sinr_db)
        pusch = LoggedPusch(
            line=number,
            cell_id=cell_id,
            ue_id=self._log.ue_id(cell_id, counter.restarts, rnti),
            slot=slot,
            start_prb=start_prb,
            num_prbs=num_prbs,
            outcome=outcome,
            sinr_db=known_db,
            num_symbols=_range_of(fields.get("symb") or fields["symbols"])[1],
            tbs_bits=8 * int(fields["tbs"]),
        )
        pusch.check()
        self._complete(pusch, fields)
        if outcome == "ack":
            self._decoded[rnti] = pusch
        return pusch

    def _complete(self, pusch: LoggedPusch, fields: dict[str, str]) -> None:
        """With what only its UE's earlier lines tell."""
        harq_id = fields.get("harq_id") or fields.get("h_id") or pusch.tbs_bits
        rv = int(fields.get("rv", 0))
        pusch.harq_round = self._processes.round_of(pusch, harq_id, pusch.tbs_bits, rv)
        self._finder.complete(pusch, _ORDERS.get(fields["mod"], 0))
        if pusch.harq_round == 0 and pusch.mcs_index is None:
            self._log.passed_over["have a TBS that no MCS gives, and teach only their SINR"] += 1
        known_until = pusch.slot - pusch.k2_slots - CRC_LAG_SLOTS
        for slot, headroom in reversed(self._headrooms.get(pusch.ue_id, ())):
            if slot <= known_until:
                pusch.power_headroom = headroom
                break


def _range_of(text: str) -> tuple[int, int]:
    """Its start and its length."""
    if not (match := _RANGE.fullmatch(text)):
        raise ValueError
    return int(match[1]), int(match[2]) - int(match[1])
