"""Checks a retransmission, and the earlier rounds that a caller gives."""

from collections.abc import Sequence

from linkadapt import checks
from linkadapt.decision.retransmission import HarqHistory, SentRound
from linkadapt.errors import InvalidInputError
from linkadapt.nr.mcs import McsTable, reserved_indices
from linkadapt.slot.rows import AllocationRequest, EarlierRound, RetransmissionRequest, UeRequest


def check_retransmission(
    ue: UeRequest, requested: RetransmissionRequest, allocation: AllocationRequest, table: McsTable
) -> None:
    """Sets the modulations that the UE allows, and its `history` if it gives one."""
    if ue.buffer_bytes is not None:
        raise InvalidInputError(
            "buffer_bytes", "cannot be set with retransmission, whose TBS stays"
        )
    ue.allowed_mcs = ue.limits.order_indices
    if ue.fixed_mcs is not None:
        ue.allowed_mcs = 1 << (order_named("fixed_mcs", ue.fixed_mcs, table) >> 1)
    if requested.earlier:
        field = "retransmission.earlier"
        ue.history = history_of(field, requested.earlier, allocation, table, ue.num_layers)


def order_named(field: str, mcs_index: int, table: McsTable) -> int:
    """By a row of the table, or by a reserved index."""
    reserved = {index: order for order, index in reserved_indices(table).items()}
    index = checks.whole_number(field, mcs_index, 0, max(reserved))
    if index < len(table):
        return table[index].modulation_order
    return reserved.get(index, reserved[min(reserved)])


def history_of(
    field: str,
    earlier: Sequence[EarlierRound],
    allocation: AllocationRequest,
    table: McsTable,
    num_layers: int,
) -> HarqHistory:
    """Of at least one round. `allocation` and `num_layers` stand for those that a round omits."""
    rounds = []
    for index, sent in enumerate(earlier):
        used = sent.allocation or allocation
        layers = sent.num_layers or num_layers
        all_res = used.num_prbs * used.data_res_per_prb
        try:
            checks.whole_number("reserved_res", sent.reserved_res, 0, all_res - 1)
            order = order_named("mcs_index", sent.mcs_index, table)
            if index == 0 and sent.mcs_index >= len(table):
                cause = f"{sent.mcs_index} is reserved, and so gives no TBS"
                raise InvalidInputError("mcs_index", cause)
        except InvalidInputError as error:
            raise error.within(f"{field}[{index}]") from None
        if index == 0:
            mcs = table[sent.mcs_index]
            block = HarqHistory.of_grant(mcs, used.num_prbs, used.data_res_per_prb, layers)
        data_res = all_res - sent.reserved_res
        rounds.append(SentRound(order, data_res, layers, sent.rv, sent.effective_sinr_db))
    return block._replace(rounds=tuple(rounds))
