"""Checks a request's allocation and UEs, once, and turns them into values that the core trusts."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from numbers import Real as RealNumber
from typing import NamedTuple, TypeVar, get_args

from linkadapt.adapt.types import Feedback, Outcome, Ue
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.mcs import (
    MAX_RATE_X1024,
    MIN_RATE_X1024,
    MODULATION_ORDERS,
    PI2_BPSK,
    PRECODED_TABLES,
    STANDARD_TABLES,
    Mcs,
    McsTable,
)
from linkadapt.nr.tbs import MAX_PRBS, Allocation, allows_transform_precoding

MAX_LAYERS_PER_UE = 4
MAX_TABLE_ROWS = 64
MAX_ITEMS = 4096  # feedback entries, SRS reports or released UEs in one call
MAX_NAMES = 64  # detectors or modulation orders in one list
MAX_ID, MAX_CELL_ID, MAX_SLOT = 2**32 - 1, 2**64 - 1, 2**53
_T = TypeVar("_T")


class TableKey(NamedTuple):
    name: str
    precoded: bool = False
    pi2_bpsk: bool = False


class Need(NamedTuple):
    """What a UE asks for, apart from its identity and its offset."""

    table: TableKey
    mcs_indices: tuple[int, ...]
    num_layers: int
    target_bler: float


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


def check_allocation(allocation: Allocation) -> Allocation:
    """Returns it without its place in the band, which no ladder depends on."""
    checked = Allocation(
        whole_number("allocation.num_prbs", allocation.num_prbs, 1, MAX_PRBS),
        whole_number("allocation.num_symbols", allocation.num_symbols, 1, 14),
        whole_number("allocation.dmrs_res_per_prb", allocation.dmrs_res_per_prb, 0, 168),
        whole_number("allocation.overhead_res_per_prb", allocation.overhead_res_per_prb, 0, 168),
    )
    whole_number("allocation.start_prb", allocation.start_prb, 0, MAX_PRBS - checked.num_prbs)
    if checked.data_res <= 0:
        raise InvalidInputError(
            "allocation",
            "has no data: dmrs_res_per_prb and overhead_res_per_prb take all "
            f"{12 * checked.num_symbols} resource elements of num_symbols",
        )
    return checked


def check_count(field: str, count: int, most: int) -> None:
    if count > most:
        raise InvalidInputError(field, f"has {count} entries, and the limit is {most}")


def check_cell_and_slot(cell_id: int, slot: int | None) -> tuple[int, int | None]:
    return (
        whole_number("cell_id", cell_id, 0, MAX_CELL_ID),
        None if slot is None else whole_number("slot", slot, 0, MAX_SLOT),
    )


def check_feedback(feedback: Sequence[Feedback]) -> None:
    check_count("feedback", len(feedback), MAX_ITEMS)
    for place, entry in enumerate(feedback):
        try:
            whole_number("decision_id", entry.decision_id, 0, MAX_CELL_ID)
            one_of("outcome", entry.outcome, Outcome)
            for name in ("ue_id", "harq_round", "used_mcs"):
                if name != "used_mcs" or entry.used_mcs is not None:
                    whole_number(name, getattr(entry, name), 0, MAX_ID)
        except InvalidInputError as error:
            raise error.within(f"feedback[{place}]") from None


def check_group_size(count: int) -> None:
    if not 1 <= count <= MAX_LAYERS:
        raise InvalidInputError("ues", f"must hold 1 to {MAX_LAYERS} UEs, not {count}")


def check_identities(ue_ids: Sequence[int], offsets: Sequence[float | None]) -> None:
    for place, (ue_id, offset) in enumerate(zip(ue_ids, offsets, strict=True)):
        try:
            if whole_number("ue_id", ue_id, 0, MAX_ID) in ue_ids[:place]:
                raise InvalidInputError("ue_id", f"{ue_id} is repeated")
            if offset is not None:
                number("bmdr_offset", offset, -1, 1)
        except InvalidInputError as error:
            raise error.within(f"ues[{place}]") from None


def identities(ues: Sequence[Ue]) -> tuple[list[int], list[float | None]]:
    """Each UE's id and BMDR offset, checked."""
    ue_ids, offsets = [ue.ue_id for ue in ues], [ue.bmdr_offset for ue in ues]
    check_identities(ue_ids, offsets)
    return list(map(int, ue_ids)), offsets


def check_needs(
    allocation: Allocation, ues: Sequence[Ue], tables: Mapping[TableKey, McsTable]
) -> tuple[Need, ...]:
    check_group_size(len(ues))
    needs = []
    for place, ue in enumerate(ues):
        try:
            layers = whole_number("num_layers", ue.num_layers, 1, MAX_LAYERS_PER_UE)
            target = number("target_bler", ue.target_bler, 0, 1, ends=False)
            key = table_key(ue.mcs_table, tables)
            if ue.transform_precoding or ue.pi2_bpsk:
                _check_precoding(allocation, ue)
                key = TableKey(key.name, True, bool(ue.pi2_bpsk))
            needs.append(Need(key, _allowed(ue, tables[key]), layers, target))
        except InvalidInputError as error:
            raise error.within(f"ues[{place}]") from None
    return tuple(needs)


def table_key(name: str, tables: Mapping[TableKey, McsTable]) -> TableKey:
    if not isinstance(name, str) or TableKey(name) not in tables:
        known_names(
            "mcs_table", [str(name)], [k.name for k in tables if not k.precoded], "there are"
        )
    return TableKey(str(name))


def _check_precoding(allocation: Allocation, ue: Ue) -> None:
    if not ue.transform_precoding:
        raise InvalidInputError("pi2_bpsk", "needs transform_precoding")
    if ue.num_layers != 1:
        raise InvalidInputError("num_layers", "must be 1 with transform_precoding")
    if not allows_transform_precoding(allocation.num_prbs):
        cause = f"needs a num_prbs with no prime factor but 2, 3 and 5, not {allocation.num_prbs}"
        raise InvalidInputError("transform_precoding", cause)


def _allowed(ue: Ue, table: McsTable) -> tuple[int, ...]:
    low, high = _index("min_mcs", ue.min_mcs, table), _index("max_mcs", ue.max_mcs, table)
    check_count("modulation_orders", len(ue.modulation_orders), MAX_NAMES)
    for order in ue.modulation_orders:
        if order not in MODULATION_ORDERS and not (ue.pi2_bpsk and order == PI2_BPSK):
            raise InvalidInputError(
                "modulation_orders",
                f"{quoted(order)} is not 2, 4, 6 or 8 bits per symbol, or 1 with pi2_bpsk",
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


def with_custom_tables(
    custom: Mapping[str, Sequence[tuple[int, float]]],
) -> dict[TableKey, McsTable]:
    """The standard tables and `custom` ones, whose rows are (modulation order, rate × 1024)."""
    tables = {TableKey(name): table for name, table in STANDARD_TABLES.items()}
    for name, variants in PRECODED_TABLES.items():
        tables |= {TableKey(name, True, bpsk): table for bpsk, table in variants.items()}
    for name, rows in custom.items():
        field = f"mcs_tables.{quoted(name)[1:-1]}"
        if not name or name in STANDARD_TABLES:
            raise InvalidInputError(field, "needs a name of its own, not a standard table's")
        if not 1 <= len(rows) <= MAX_TABLE_ROWS:
            raise InvalidInputError(field, f"must have 1 to {MAX_TABLE_ROWS} rows")
        table = tuple(_row(f"{field}[{i}]", i, row) for i, row in enumerate(rows))
        tables |= {
            TableKey(name): table,
            TableKey(name, True): table,
            TableKey(name, True, True): table,
        }
    return tables


def _row(field: str, index: int, row: tuple[int, float]) -> Mcs:
    if len(row) != 2 or row[0] not in MODULATION_ORDERS:
        raise InvalidInputError(field, "must be [modulation order (2, 4, 6 or 8), rate × 1024]")
    rate = number(f"{field} rate × 1024", row[1], MIN_RATE_X1024, MAX_RATE_X1024)
    return Mcs(index, int(row[0]), rate)
