"""A modulation set: one modulation order for each UE of a group, packed into one integer.

Each UE has three bits, which hold the index of its order in ALL_ORDERS. `ue` counts within the
group, and `ues` are the group's own.
"""

from linkadapt.arrays import Ints, Records
from linkadapt.columns import UeRow
from linkadapt.decision.candidates import McsCandidate
from linkadapt.kernels.compiler import inline
from linkadapt.nr.mcs import ALL_ORDERS

NUM_ORDERS = len(ALL_ORDERS)
NO_SET = -1  # in place of a next set, when the search is over


@inline
def order_index(modulations: int, ue: int) -> int:
    return modulations >> 3 * ue & 7


@inline
def with_order_index(modulations: int, ue: int, index: int) -> int:
    return modulations & ~(7 << 3 * ue) | index << 3 * ue


@inline
def may_use(ue: UeRow, index: int) -> bool:
    """Whether the UE has a candidate of the order with this index."""
    return bool(ue.candidate_starts[index] < ue.candidate_starts[index + 1])


@inline
def one_lower(modulations: int, ue: int, ues: Records[UeRow]) -> int:
    """The set with this UE at the next lower order that it may use, if there is one."""
    for index in range(order_index(modulations, ue) - 1, -1, -1):
        if may_use(ues[ue], index):
            return with_order_index(modulations, ue, index)
    return modulations


@inline
def most_robust(
    modulations: int, ue: int, ues: Records[UeRow], candidates: Records[McsCandidate]
) -> int:
    """The set with this UE at the order of its most robust candidate."""
    index = ues[ue].candidate_starts[0]
    while not candidates[index].is_most_robust:
        index += 1
    return with_order_index(modulations, ue, candidates[index].modulation_order >> 1)


@inline
def write_orders(modulations: int, ues: Records[UeRow], orders: Ints) -> None:
    """Fills `orders` [layers], as a predictor takes them."""
    for ue in range(len(ues)):
        for layer in range(ues[ue].first_layer, ues[ue].first_layer + ues[ue].num_layers):
            orders[layer] = ALL_ORDERS[order_index(modulations, ue)]
