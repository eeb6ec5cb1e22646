"""The search of a detector that takes one modulation for all layers: each such set in turn."""

from linkadapt.arrays import Records
from linkadapt.columns import UeRow
from linkadapt.decision.search.modulation_set import NO_SET, NUM_ORDERS, may_use, with_order_index
from linkadapt.kernels.compiler import inline


@inline
def set_from(lowest_index: int, ues: Records[UeRow]) -> int:
    """The set of the first order, from this index on, that every UE may use."""
    for index in range(lowest_index, NUM_ORDERS):
        modulations = 0
        is_shared = True
        for ue in range(len(ues)):
            modulations = with_order_index(modulations, ue, index)
            is_shared &= may_use(ues[ue], index)
        if is_shared:
            return modulations
    return NO_SET
