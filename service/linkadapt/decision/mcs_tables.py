"""The MCS tables that a configuration has, by number, for Python and for kernels."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Record, zeros
from linkadapt.checks import number
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.mcs import (
    ALL_ORDERS,
    MAX_RATE_X1024,
    MIN_RATE_X1024,
    MODULATION_ORDERS,
    PRECODED_TABLES,
    STANDARD_TABLES,
    Mcs,
    McsTable,
    reserved_indices,
)

MAX_TABLE_ROWS = 64  # twice what the DCI's MCS field holds, and the bits of `UeRow.allowed_mcs`


class TableKey(NamedTuple):
    name: str
    transform_precoding: bool = False
    pi2_bpsk: bool = False


class TableRecord(Record):
    num_rows: int
    top_efficiency: float  # bits per resource element and layer
    orders: Annotated[Ints, (np.int64, (MAX_TABLE_ROWS,))]  # these two by MCS index
    code_rates: Annotated[Real, (np.float64, (MAX_TABLE_ROWS,))]
    rising: Annotated[Ints, (np.int64, (MAX_TABLE_ROWS,))]  # the indices, by order and then by rate
    reserved_index: Annotated[Ints, (np.int64, (len(ALL_ORDERS),))]  # by order index


class McsTables:
    def __init__(self, tables: Mapping[TableKey, McsTable]) -> None:
        self.numbers = {key: place for place, key in enumerate(tables)}
        self.keys = list(tables)
        self.rows = list(tables.values())
        self.records = zeros(TableRecord, len(tables))
        for place, table in enumerate(self.rows):
            record = self.records[place]
            count = len(table)
            record.num_rows = count
            record.top_efficiency = max(mcs.spectral_efficiency for mcs in table)
            record.orders[:count] = [mcs.modulation_order for mcs in table]
            record.code_rates[:count] = [mcs.code_rate for mcs in table]
            record.rising[:count] = np.lexsort((record.code_rates[:count], record.orders[:count]))
            for order, index in reserved_indices(table).items():
                record.reserved_index[order >> 1] = index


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
