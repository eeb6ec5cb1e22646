"""Where a group's UEs lie in a batch, and a UE's layers in its group."""

from linkadapt.columns import GroupRow, UeRow
from linkadapt.kernels.compiler import inline


@inline
def ues_of(group: GroupRow) -> slice:
    return slice(group.first_ue, group.first_ue + group.num_ues)


@inline
def layers_of(ue: UeRow) -> slice:
    return slice(ue.first_layer, ue.first_layer + ue.num_layers)
