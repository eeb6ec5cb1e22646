"""Checks a retransmission, and the earlier rounds that a caller gives."""

from collections.abc import Sequence
from typing import NamedTuple

from linkadapt import checks
from linkadapt.decision.retransmission import MAX_EARLIER_ROUNDS, HarqHistory
from linkadapt.errors import InvalidInputError
from linkadapt.nr.mcs import McsTable, reserved_indices
from linkadapt.nr.rate_matching import MAX_RV
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.request.constraints import MAX_LAYERS_PER_UE
from linkadapt.values import Retransmission, Transmission, Ue


class AskedResend(NamedTuple):
    """A checked retransmission, whose history may still have to be looked up."""

    earlier: HarqHistory | int  # or the decision id of its latest round
    rv: int
    orders: tuple[int, ...]


def check_retransmission(
    ue: Ue,
    asked: Retransmission,
    allocation: Allocation,
    table: McsTable,
    mcs_indices: Sequence[int],
) -> AskedResend:
    """`mcs_indices` are those that the UE allows, but for its `fixed_mcs`."""
    checks.instance("retransmission", asked, Retransmission)
    rv = checks.whole_number("retransmission.rv", asked.rv, 0, MAX_RV)
    decision_id = checks.whole_number(
        "retransmission.decision_id", asked.decision_id, 0, checks.MAX_UINT64
    )
    if bool(decision_id) == bool(len(asked.earlier)):
        raise InvalidInputError("retransmission", "needs either decision_id or earlier")
    if ue.fixed_mcs is None:
        orders = tuple(sorted({table[index].modulation_order for index in mcs_indices}))
    else:
        orders = (order_named("fixed_mcs", ue.fixed_mcs, table),)
    if decision_id:
        return AskedResend(decision_id, rv, orders)
    history = history_of("retransmission.earlier", asked.earlier, allocation, table, ue.num_layers)
    return AskedResend(history, rv, orders)


def order_named(field: str, mcs_index: int, table: McsTable) -> int:
    """By a row of the table, or by a reserved index."""
    reserved = {index: order for order, index in reserved_indices(table).items()}
    index = checks.whole_number(field, mcs_index, 0, max(reserved))
    if index < len(table):
        return table[index].modulation_order
    return reserved.get(index, reserved[min(reserved)])


def history_of(
    field: str,
    earlier: Sequence[Transmission],
    allocation: Allocation,
    table: McsTable,
    num_layers: int,
) -> HarqHistory:
    """`allocation` and `num_layers` stand for those that a round leaves out."""
    checks.check_count(field, len(earlier), MAX_EARLIER_ROUNDS)
    history = None
    for index, sent in enumerate(earlier):
        checks.instance(f"{field}[{index}]", sent, Transmission)
        try:
            history = _after(history, sent, allocation, table, num_layers)
        except InvalidInputError as error:
            raise error.within(f"{field}[{index}]") from None
    if history is None:
        raise InvalidInputError(field, "is empty")
    return history


def _after(
    history: HarqHistory | None,
    sent: Transmission,
    allocation: Allocation,
    table: McsTable,
    layers: int,
) -> HarqHistory:
    if sent.allocation is not None:
        allocation = checks.check_allocation(
            checks.instance("allocation", sent.allocation, Allocation)
        )
    if sent.num_layers is not None:
        layers = checks.whole_number("num_layers", sent.num_layers, 1, MAX_LAYERS_PER_UE)
    reserved = checks.whole_number("reserved_res", sent.reserved_res, 0, allocation.data_res - 1)
    rv, most = checks.whole_number("rv", sent.rv, 0, MAX_RV), checks.MAX_SINR_DB
    sinr_db = checks.number("effective_sinr_db", sent.effective_sinr_db, -most, most)
    index = checks.whole_number("mcs_index", sent.mcs_index, 0, checks.MAX_UINT32)
    order = order_named("mcs_index", index, table)
    if history is None:
        if index >= len(table):
            raise InvalidInputError("mcs_index", f"{index} is reserved, and so gives no TBS")
        history = HarqHistory(transport_block(allocation, table[index], layers, reserved))
    return history.after(
        history.sent(order, allocation.data_res - reserved, layers, rv), sinr_db, 0
    )
