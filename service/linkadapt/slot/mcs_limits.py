"""Which rows of its MCS table a UE may use."""

from functools import lru_cache
from typing import NamedTuple

from linkadapt import checks
from linkadapt.decision.mcs_tables import McsTables, TableKey
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.mcs import PI2_BPSK, McsTable

_CACHED = 1024  # A cell's UEs have few kinds.


class McsLimits(NamedTuple):
    table: int  # its place in `McsTables`
    mcs_indices: int  # as `UeRow.allowed_mcs`
    order_indices: int  # a bit for each one that those have
    least_efficiency: float  # of the lowest of those, in bits per resource element and layer
    most_efficiency: float


@lru_cache(_CACHED)
def mcs_limits(
    tables: McsTables,
    name: str,
    transform_precoding: bool,
    pi2_bpsk: bool,
    modulation_orders: tuple[int, ...],
    min_mcs: int | None,
    max_mcs: int | None,
    fixed_mcs: int | None,
) -> McsLimits:
    """From the fields of a `Ue`."""
    number = table_number(tables, TableKey(name, transform_precoding, pi2_bpsk))
    table = tables.rows[number]
    for field, index in (("min_mcs", min_mcs), ("max_mcs", max_mcs), ("fixed_mcs", fixed_mcs)):
        if index is not None and index >= len(table):
            cause = f"MCS {index} is reserved or beyond this table, which ends at {len(table) - 1}"
            raise InvalidInputError(field, cause)
    if PI2_BPSK in modulation_orders and not pi2_bpsk:
        cause = "1 is not 2, 4, 6 or 8 bits per symbol, or 1 with pi2_bpsk"
        raise InvalidInputError("modulation_orders", cause)
    low = min_mcs or 0
    high = len(table) - 1 if max_mcs is None else max_mcs
    if low > high:
        raise InvalidInputError("min_mcs", f"{low} is above max_mcs, {high}")
    allowed: McsTable = table[low : high + 1]
    if fixed_mcs is not None:
        allowed = (table[fixed_mcs],)
    elif modulation_orders:
        allowed = tuple(mcs for mcs in allowed if mcs.modulation_order in modulation_orders)
    if not allowed:
        cause = f"leaves no MCS from {low} to {high} of table {quoted(name)}"
        raise InvalidInputError("modulation_orders", cause)
    indices = sum(1 << mcs.index for mcs in allowed)
    return McsLimits(
        table=number,
        mcs_indices=indices - (indices >> 63 << 64),  # as a signed 64-bit number
        order_indices=sum({1 << (mcs.modulation_order >> 1) for mcs in allowed}),
        least_efficiency=allowed[0].spectral_efficiency,
        most_efficiency=allowed[-1].spectral_efficiency,
    )


def table_number(tables: McsTables, key: TableKey) -> int:
    if key not in tables.numbers:
        names = [known.name for known in tables.numbers if not known.transform_precoding]
        checks.known_names("mcs_table", [key.name], names, "there are")
    return tables.numbers[key]
