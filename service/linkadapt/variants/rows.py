"""Variants of groups as rows: copies with other PRBs, precoders and ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Records, dtype_of
from linkadapt.channel.precoders import Precoder
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.kernels.compiler import kernel
from linkadapt.slot.batching import SlotColumns

Rows = tuple[Records[GroupRow], Records[UeRow]]
_GROUP = dtype_of(GroupRow)
_UE = dtype_of(UeRow)


class Variant(NamedTuple):
    request: int  # as in `GroupRow`
    num_prbs: int
    precoders: tuple[int, ...]  # for each UE, its place in `ChannelSources`, or NONE for its own


def rows_of(requested: SlotColumns, variants: Sequence[Variant]) -> Rows:
    return _copy_rows(
        requested.groups,
        requested.ues,
        requested.sources.precoders,
        np.array([variant.request for variant in variants]),
        np.array([variant.num_prbs for variant in variants]),
        np.array([place for variant in variants for place in variant.precoders]),
    )


@kernel
def _copy_rows(
    requested_groups: Records[GroupRow],
    requested_ues: Records[UeRow],
    precoders: Records[Precoder],
    requests: Ints1D,
    sizes: Ints1D,
    places: Ints1D,
) -> Rows:
    groups: Any = np.empty(len(requests), _GROUP)
    ues: Any = np.empty(len(places), _UE)
    count = 0
    for index in range(len(requests)):
        requested = groups[index] = requested_groups[requests[index]]
        group = groups[index]
        group.num_prbs = sizes[index]
        group.first_ue = count
        group.num_layers = 0
        for source in range(requested.first_ue, requested.first_ue + requested.num_ues):
            ues[count] = requested_ues[source]
            ue = ues[count]
            if places[count] != NONE:
                ue.precoder = places[count]
                ue.num_layers = precoders[ue.precoder].rank
                ue.tpmi = precoders[ue.precoder].tpmi
            ue.first_layer = group.num_layers
            group.num_layers += ue.num_layers
            count += 1
    return groups, ues
