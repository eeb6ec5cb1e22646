"""Checks a request's allocation and UEs, once, and turns them into values that the core trusts."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from numbers import Real as RealNumber
from typing import NamedTuple, TypeVar, get_args

from linkadapt.adapt.types import Ue
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.mcs import (
    MAX_RATE_X1024,
    MIN_RATE_X1024,
    MODULATION_ORDERS,
    STANDARD_TABLES,
    Mcs,
    McsTable,
)
from linkadapt.nr.tbs import MAX_PRBS, Allocation

MAX_LAYERS_PER_UE = 4
MAX_TABLE_ROWS = 64
_T = TypeVar("_T")


class Need(NamedTuple):
    """What a UE asks for, apart from its identity and its offset."""

    mcs_table: str
    mcs_indices: tuple[int, ...]
    num_layers: int
    target_bler: float


def whole_number(field: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, int | Integral) or not low <= int(value) <= high:
        raise InvalidInputError(
            field, f"must be a whole number from {low} to {high}, not {quoted(value)}"
        )
    return int(value)


def number(field: str, value: object, low: float, high: float, *, ends: bool = True) -> float:
    if isinstance(value, float | RealNumber) and (
        low < float(value) < high or (ends and value in (low, high))
    ):
        return float(value)
    span = f"[{low:g}, {high:g}]" if ends else f"({low:g}, {high:g})"
    raise InvalidInputError(field, f"must be a number in {span}, not {quoted(value)}")


def one_of(field: str, value: _T, literal: object) -> _T:
    if value not in (known := get_args(literal)):
        raise InvalidInputError(field, f"{quoted(value)} is not one of {', '.join(known)}")
    return value


def known_names(
    field: str, wanted: Sequence[str], known: Sequence[str], lead: str
) -> tuple[str, ...]:
    names = (wanted,) if isinstance(wanted, str) else tuple(dict.fromkeys(wanted))
    for name in names:
        if name not in known:
            listed = quoted(", ".join(known) or "none", 400)[1:].rstrip("'")
            raise InvalidInputError(field, f"{quoted(name)} is unknown; {lead} {listed}")
    return names


def check_allocation(allocation: Allocation) -> Allocation:
    checked = Allocation(
        whole_number("allocation.num_prbs", allocation.num_prbs, 1, MAX_PRBS),
        whole_number("allocation.num_symbols", allocation.num_symbols, 1, 14),
        whole_number("allocation.dmrs_res_per_prb", allocation.dmrs_res_per_prb, 0, 168),
        whole_number("allocation.overhead_res_per_prb", allocation.overhead_res_per_prb, 0, 168),
    )
    if checked.data_res <= 0:
        raise InvalidInputError(
            "allocation",
            "has no data: dmrs_res_per_prb and overhead_res_per_prb take all "
            f"{12 * checked.num_symbols} resource elements of num_symbols",
        )
    return checked


def check_group_size(count: int) -> None:
    if not 1 <= count <= MAX_LAYERS:
        raise InvalidInputError("ues", f"must hold 1 to {MAX_LAYERS} UEs, not {count}")


def check_ues(
    ues: Sequence[Ue], tables: Mapping[str, McsTable]
) -> tuple[tuple[Need, ...], list[float]]:
    """Each UE's need and its BMDR offset."""
    check_group_size(len(ues))
    needs, offsets, seen = [], [], set()
    for place, ue in enumerate(ues):
        try:
            if whole_number("ue_id", ue.ue_id, 0, 2**32 - 1) in seen:
                raise InvalidInputError("ue_id", f"{ue.ue_id} is repeated")
            seen.add(ue.ue_id)
            offset = ue.bmdr_offset
            offsets.append(0.0 if offset is None else number("bmdr_offset", offset, -1, 1))
            layers = whole_number("num_layers", ue.num_layers, 1, MAX_LAYERS_PER_UE)
            target = number("target_bler", ue.target_bler, 0, 1, ends=False)
            needs.append(Need(ue.mcs_table, _allowed(ue, tables), layers, target))
        except InvalidInputError as error:
            raise InvalidInputError(f"ues[{place}].{error.field}", error.cause) from None
    return tuple(needs), offsets


def _allowed(ue: Ue, tables: Mapping[str, McsTable]) -> tuple[int, ...]:
    known_names("mcs_table", [ue.mcs_table], list(tables), "there are")
    table = tables[ue.mcs_table]
    low, high = _index("min_mcs", ue.min_mcs, table), _index("max_mcs", ue.max_mcs, table)
    for order in ue.modulation_orders:
        if order not in MODULATION_ORDERS:
            raise InvalidInputError(
                "modulation_orders", f"{quoted(order)} is not 2, 4, 6 or 8 bits per symbol"
            )
    if low is not None and high is not None and low > high:
        raise InvalidInputError("min_mcs", f"{low} is above max_mcs, {high}")
    if (fixed := _index("fixed_mcs", ue.fixed_mcs, table)) is not None:
        return (fixed,)
    indices = range(low or 0, len(table) if high is None else high + 1)
    if len(ue.modulation_orders) == 0:
        return tuple(indices)
    orders = set(ue.modulation_orders)
    if allowed := tuple(i for i in indices if table[i].modulation_order in orders):
        return allowed
    raise InvalidInputError(
        "modulation_orders",
        f"leaves no MCS from {indices[0]} to {indices[-1]} of table {quoted(ue.mcs_table)}",
    )


def _index(field: str, value: int | None, table: McsTable) -> int | None:
    if value is None:
        return None
    if isinstance(value, Integral) and value >= len(table):
        raise InvalidInputError(
            field, f"MCS {value} is reserved or beyond this table, which ends at {len(table) - 1}"
        )
    return whole_number(field, value, 0, len(table) - 1)


def with_custom_tables(custom: Mapping[str, Sequence[tuple[int, float]]]) -> dict[str, McsTable]:
    """The standard tables and `custom` ones, whose rows are (modulation order, rate × 1024)."""
    tables = dict(STANDARD_TABLES)
    for name, rows in custom.items():
        field = f"mcs_tables.{quoted(name)[1:-1]}"
        if not name or name in tables:
            raise InvalidInputError(field, "needs a name of its own, not a standard table's")
        if not 1 <= len(rows) <= MAX_TABLE_ROWS:
            raise InvalidInputError(field, f"must have 1 to {MAX_TABLE_ROWS} rows")
        tables[name] = tuple(_row(f"{field}[{i}]", i, row) for i, row in enumerate(rows))
    return tables


def _row(field: str, index: int, row: tuple[int, float]) -> Mcs:
    if len(row) != 2 or row[0] not in MODULATION_ORDERS:
        raise InvalidInputError(field, "must be [modulation order (2, 4, 6 or 8), rate × 1024]")
    rate = number(f"{field} rate × 1024", row[1], MIN_RATE_X1024, MAX_RATE_X1024)
    return Mcs(index, int(row[0]), rate)
