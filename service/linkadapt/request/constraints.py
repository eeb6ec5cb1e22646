"""The MCS tables, and which of their rows each UE of a request may use."""

from collections.abc import Mapping, Sequence
from numbers import Integral

from linkadapt.checks import (
    MAX_NAMES,
    check_count,
    check_group_size,
    known_names,
    number,
    whole_number,
)
from linkadapt.decision.candidates import TableKey, UeConstraints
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
from linkadapt.nr.tbs import Allocation, allows_transform_precoding
from linkadapt.values import Ue

MAX_LAYERS_PER_UE = 4  # of one codeword (TS 38.211 clause 6.3.1.3)
MAX_TABLE_ROWS = 64  # twice what the DCI's MCS field holds


def check_constraints(
    allocation: Allocation, ues: Sequence[Ue], tables: Mapping[TableKey, McsTable]
) -> tuple[UeConstraints, ...]:
    check_group_size(len(ues))
    constraints = []
    for index, ue in enumerate(ues):
        try:
            layers = whole_number("num_layers", ue.num_layers, 1, MAX_LAYERS_PER_UE)
            target = number("target_bler", ue.target_bler, 0, 1, ends=False)
            key = table_key(ue.mcs_table, tables)
            if ue.transform_precoding or ue.pi2_bpsk:
                _check_precoding(allocation, ue)
                key = TableKey(key.name, True, bool(ue.pi2_bpsk))
            reserved = whole_number("reserved_res", ue.reserved_res, 0, allocation.data_res - 1)
            constraints.append(
                UeConstraints(key, _allowed(ue, tables[key]), layers, target, reserved)
            )
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    return tuple(constraints)


def table_key(name: str, tables: Mapping[TableKey, McsTable]) -> TableKey:
    if not isinstance(name, str) or TableKey(name) not in tables:
        names = [key.name for key in tables if not key.transform_precoding]
        known_names("mcs_table", [str(name)], names, "there are")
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
