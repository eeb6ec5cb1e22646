"""Reads OpenAirInterface's log at the debug level of NR_MAC. With made-up values, a grant and its
result are

    ULSCH/PUSCH:  100. 2 RNTI 4a2b UL sched  100. 8 DCI L 2 start  0 RBS  24 startSymbol  0
        nb_symbol 13 dmrs_pos 804 MCS Table  0 MCS  9 nrOfLayers  1 num_dmrs_cdm_grps_no_data  2
        TBS  528 HARQ PID  0 round 0 RV 0 ...
    [gNB 0][PUSCH 0] CC_id 0 100.8 Received ULSCH sdu from PHY (rnti 4a2b) ul_cqi 150 TA 31
        sduP 0x7f00, rssi 900

Older versions lack the table and the layers, and newer ones the symbols. `TBS` is in bytes.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from linkadapt.nr.mcs import PRECODED_TABLES, STANDARD_TABLES, Mcs
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, size_on_resources
from linkadapt.replay.logs.content import Line
from linkadapt.replay.logs.logged import (
    FRAMES,
    Log,
    LoggedPusch,
    SlotCounter,
    as_result,
    slots_per_frame,
)

GRANT = re.compile(
    r"ULSCH/PUSCH: *(\d+)\. *(\d+) RNTI ([0-9a-fA-F]{1,4}) UL sched +(\d+)\. *(\d+) (.*)"
)
_FIELD = re.compile(r"([A-Za-z_]+) +([0-9a-f]+)\b")
_RESULT = re.compile(
    r"(?:\[gNB (?P<gnb>\d+)\].*?)?(?:CC_id (?P<carrier>\d+) +)?(?P<frame>\d+)\. *(?P<slot>\d+) "
    r"Received ULSCH sdu from PHY \(rnti (?P<rnti>[0-9a-fA-F]{1,4})\b.*? ul_cqi (?P<cqi>\d+)"
    r".* sduP (?P<sdu>\S+), rssi (?P<rssi>\d+)"
)
_START = "CMDLINE:"
_GRANT_MARK = "ULSCH/PUSCH:"
_RESULT_MARK = "Received ULSCH sdu"
_NO_CQI = 255
# By its number in the log: a table, and the one without transform precoding that stands for it.
_TABLES = (
    *[(table, name) for name, table in STANDARD_TABLES.items()],
    *[(PRECODED_TABLES[name][False], name) for name in ("qam64", "qam64_low_se")],
)
_HEAD_LINES = 4000  # that tell the subcarrier spacing
_MOST_WAITING = 4096  # grants


class _Grant(NamedTuple):
    line: int
    k2_slots: int
    fields: dict[str, str]


def read_oai(lines: Iterable[Line], log: Log) -> Iterator[LoggedPusch]:
    """A transmission's `line` is that of its grant."""
    useful = (line for line in lines if "ULSCH" in line[1] or _START in line[1])
    head = list(islice(useful, _HEAD_LINES))
    grants = [match for _, text in head if (match := GRANT.search(text))]
    slots_in_frame = slots_per_frame([int(match[place]) for match in grants for place in (2, 5)])
    counters = defaultdict[int, SlotCounter](partial(SlotCounter, slots_in_frame))
    waiting: dict[tuple[int, int, int], _Grant] = {}  # by RNTI, frame and slot
    for number, text in chain(head, useful):
        try:
            if match := GRANT.search(text):
                frame, slot, sent_frame, sent_slot = map(int, match.group(1, 2, 4, 5))
                k2_slots = (sent_frame - frame) % FRAMES * slots_in_frame + sent_slot - slot
                grant = _Grant(number, k2_slots, dict(_FIELD.findall(match[6])))
                waiting[int(match[3], 16), sent_frame, sent_slot] = grant
                if len(waiting) > _MOST_WAITING:
                    del waiting[next(iter(waiting))]
            elif _RESULT_MARK in text and (match := _RESULT.search(text)):
                key = int(match["rnti"], 16), int(match["frame"]), int(match["slot"])
                if key in waiting:
                    yield _pusch_of(waiting.pop(key), match, counters, log)
                else:
                    log.passed_over["are results with no grant, such as Msg3's"] += 1
            elif _START in text:
                waiting.clear()
                for counter in counters.values():
                    counter.restart()
            elif _GRANT_MARK in text or _RESULT_MARK in text:
                raise ValueError
        except (LookupError, ValueError):
            log.passed_over["are cut short or garbled"] += 1


def _pusch_of(
    grant: _Grant, result: re.Match[str], counters: dict[int, SlotCounter], log: Log
) -> LoggedPusch:
    """Lines that cannot be read raise a built-in error."""
    fields = grant.fields
    carrier = int(result["carrier"] or 0)
    cell_id = log.cell_id(f"{result['gnb'] or 0}" + f".{carrier}" * (carrier != 0))
    counter = counters[cell_id]
    slot = counter.count(int(result["frame"]), int(result["slot"]))
    sinr_db = math.nan if int(result["cqi"]) == _NO_CQI else int(result["cqi"]) / 2 - 64
    is_decoded = result["sdu"] not in ("(nil)", "0x0", "0")
    is_missed = not is_decoded and int(result["rssi"]) == 0
    outcome, known_db = as_result(is_decoded, -math.inf if is_missed else sinr_db)
    table, table_name = _TABLES[int(fields.get("Table", 0))]
    dmrs_symbols = int(fields["dmrs_pos"], 16).bit_count()
    pusch = LoggedPusch(
        line=grant.line,
        cell_id=cell_id,
        ue_id=log.ue_id(cell_id, counter.restarts, f"{int(result['rnti'], 16):#06x}"),
        slot=slot,
        start_prb=int(fields["start"]),
        num_prbs=int(fields["RBS"]),
        outcome=outcome,
        sinr_db=known_db,
        harq_round=int(fields["round"]),
        k2_slots=grant.k2_slots,
        num_symbols=int(fields.get("nb_symbol", 14)),
        dmrs_res_per_prb=6 * dmrs_symbols * int(fields.get("num_dmrs_cdm_grps_no_data", 2)),
        num_layers=int(fields.get("nrOfLayers", 1)),
        mcs_table=table_name,
        tbs_bits=8 * int(fields["TBS"]),
    )
    pusch.check()
    if (mcs_index := int(fields["MCS"])) < len(table):
        mcs = table[mcs_index]
        if "nb_symbol" not in fields:
            pusch.num_symbols = _symbols_of(pusch, mcs)
        plain = STANDARD_TABLES[table_name]
        pusch.mcs_index = mcs_index if table is plain else _nearest(plain, mcs).index
    return pusch


def _symbols_of(pusch: LoggedPusch, mcs: Mcs) -> int:
    """The most that give its TBS, or else all."""
    for num_symbols in range(14, pusch.dmrs_res_per_prb // SUBCARRIERS_PER_PRB, -1):
        res_per_prb = SUBCARRIERS_PER_PRB * num_symbols - pusch.dmrs_res_per_prb
        tbs_bits = size_on_resources(
            pusch.num_prbs, res_per_prb, mcs.code_rate, mcs.modulation_order, pusch.num_layers
        )
        if tbs_bits == pusch.tbs_bits:
            return num_symbols
    return 14


def _nearest(table: Iterable[Mcs], mcs: Mcs) -> Mcs:
    return min(table, key=lambda row: abs(row.spectral_efficiency - mcs.spectral_efficiency))
