"""The limits of a request, and the checks of single numbers and names."""

from collections.abc import Sequence
from numbers import Integral
from numbers import Real as RealNumber
from typing import TypeVar, get_args

from linkadapt.errors import InvalidInputError, quoted

MAX_GROUPS = 1024  # in one message
MAX_ITEMS = 4096  # feedback entries, SRS reports or released UEs in one call
MAX_FOLLOWED = 1024  # UEs, by one stream
MAX_PLANNED_UES = 128  # that one plan chooses among
MAX_PLANNED_GROUPS = 16
MAX_HEADROOM_DB = 60  # a report spans −32 to 38 dB (TS 38.133 clause 10.1.17)
MAX_NAMES = 64  # detectors or modulation orders in one list
# In one cell, beside the enabled ones, from states that were handed over.
MAX_OTHER_DETECTORS = 128
MAX_DETECTORS = MAX_NAMES + MAX_OTHER_DETECTORS
MAX_UINT32 = 2**32 - 1  # these two are what the proto file's fields hold
MAX_UINT64 = 2**64 - 1
MAX_SLOT = 2**53  # up to here, a float64 tells slots apart
MAX_SINR_DB = 100  # of a measurement
MAX_SNR_DB = 100  # of an SRS report
MAX_ROUNDS = 8  # of a transport block
MAX_EARLIER_ROUNDS = MAX_ROUNDS - 1  # of a retransmission
_T = TypeVar("_T")


def whole_number(field: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, (int, Integral)) or not low <= int(value) <= high:
        raise InvalidInputError(
            field, f"must be a whole number from {low} to {high}, not {quoted(value)}"
        )
    return int(value)


def number(field: str, value: object, low: float, high: float, *, ends: bool = True) -> float:
    if isinstance(value, (float, RealNumber)) and (
        low < float(value) < high or (ends and value in (low, high))
    ):
        return float(value)
    span = f"[{low:g}, {high:g}]" if ends else f"({low:g}, {high:g})"
    raise InvalidInputError(field, f"must be a number in {span}, not {quoted(value)}")


def instance(field: str, value: object, kind: type[_T]) -> _T:
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" or kind.__name__.startswith("Srs") else "a"
        raise InvalidInputError(field, f"must be {article} {kind.__name__}, not {quoted(value)}")
    return value


def one_of(field: str, value: _T, literal: object) -> _T:
    if value not in (known := get_args(literal)):
        raise InvalidInputError(field, f"{quoted(value)} is not one of {', '.join(known)}")
    return value


def known_names(
    field: str, wanted: Sequence[str], known: Sequence[str], lead: str
) -> tuple[str, ...]:
    wanted = (wanted,) if isinstance(wanted, str) else wanted
    check_count(field, len(wanted), MAX_NAMES)
    names = tuple(dict.fromkeys(wanted))
    for name in names:
        if name not in known:
            listed = quoted(", ".join(known) or "none", 400)[1:].rstrip("'")
            raise InvalidInputError(field, f"{quoted(name)} is unknown; {lead} {listed}")
    return names


def check_count(field: str, count: int, most: int) -> None:
    if count > most:
        raise InvalidInputError(field, f"has {count} entries, and the limit is {most}")


def check_cell_id(cell_id: int) -> int:
    return whole_number("cell_id", cell_id, 0, MAX_UINT64)
