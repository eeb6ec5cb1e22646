"""Tells the formats of logs apart, by their content."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from linkadapt.decision.mcs_tables import McsTables
from linkadapt.errors import InvalidInputError
from linkadapt.files.csv_cells import HEADER_WITHIN_LINES, find_header, plain_text
from linkadapt.presets import PresetName
from linkadapt.replay.logs import oai, ocudu, table
from linkadapt.replay.logs.content import Line
from linkadapt.replay.logs.logged import Log, LoggedPusch

_LEAST_COLUMNS = 3  # that are known, of a CSV file
_EARLIER_LINES = 1000  # that are kept from before the first transmission
_SIGN_OF_OCUDU = re.compile(r"\] \[[DIWE]\] ")
_SIGN_OF_OAI = re.compile(
    r"ulsch_rounds|ULSCH/PUSCH:|\[(NR_[A-Z]+|UTIL|HW)\]|CMDLINE:|UE RNTI \w+ CU"
)
OCUDU_ADVICE = "For OCUDU or srsRAN, set `phy_level: info` under `log:`"
OAI_ADVICE = (
    'For OpenAirInterface, set NR_MAC to debug: `nr_mac_log_level = "debug"` in `log_config`'
)


class Format(NamedTuple):
    name: str
    preset: PresetName | None
    advice: str  # for a file of this format that holds no transmission
    read: Callable[[McsTables, Log], Iterator[LoggedPusch]]


def find_format(lines: Iterator[Line]) -> Format:
    head = list(islice(lines, HEADER_WITHIN_LINES))
    if not any(_SIGN_OF_OCUDU.search(text) or _SIGN_OF_OAI.search(text) for _, text in head):
        header = find_header([plain_text(text) for _, text in head], table.HEADINGS)
        if len(header.columns) >= _LEAST_COLUMNS:
            read = partial(table.read_table, chain(head, lines), header)
            return Format("a CSV file", None, "It has a header but no rows", read)
    return _find_stack(chain(head, lines))


def _find_stack(lines: Iterable[Line]) -> Format:
    earlier = deque[Line](maxlen=_EARLIER_LINES)
    advice = ""
    for line in lines:
        earlier.append(line)
        text = line[1]
        if "PUSCH: " in text and ocudu.PUSCH.search(text):
            return Format(
                "a log of OCUDU or srsRAN",
                "ocudu",
                OCUDU_ADVICE,
                lambda _, log: ocudu.read_ocudu(chain(earlier, lines), log),
            )
        if "PUSCH:" in text and oai.GRANT.search(text):
            return Format(
                "a log of OpenAirInterface",
                "oai",
                OAI_ADVICE,
                lambda _, log: oai.read_oai(chain(earlier, lines), log),
            )
        if not advice and _SIGN_OF_OCUDU.search(text):
            advice = OCUDU_ADVICE
        elif not advice and _SIGN_OF_OAI.search(text):
            advice = OAI_ADVICE
    if not earlier:
        raise InvalidInputError("", "is empty")
    if not advice:
        columns = ", ".join(table.REQUIRED)
        advice = f"{OCUDU_ADVICE}. {OAI_ADVICE}. A CSV file needs the columns {columns}"
    raise InvalidInputError("", f"has no line of a PUSCH. {advice}")
