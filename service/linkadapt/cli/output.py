"""Tables and JSON on standard output, and notes on standard error. Text is never markup."""

import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict

from rich import box
from rich.console import Console
from rich.table import Table


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)


def note(text: str) -> None:
    print(_printable(text), file=sys.stderr)


def print_line(text: str) -> None:
    print(_printable(text))


def print_json(value: object) -> None:
    print(json.dumps(value, default=asdict, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*("-" if cell is None else _printable(str(cell)) for cell in row))
    # Wide enough that no figure is ever cut short.
    Console(markup=False, emoji=False, highlight=False, width=400).print(table)


def note_llr_scales(source: str, scales: Mapping[int, float], given: float = 1.0) -> None:
    """`scales` are by modulation order, and were found on LLRs that had been multiplied by
    `given`. A built-in detector has none."""
    from linkadapt.nr.qam import NAMES

    if not scales:
        return
    found = ", ".join(
        f"{name} {given * scales[order]:.3g}" if order in scales else f"{name} not found"
        for order, name in NAMES.items()
    )
    note(f"{source}: the scale from its LLRs to log p(1)/p(0) is {found}")


def percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.3g}%" if share >= 1e-6 else "0%"
