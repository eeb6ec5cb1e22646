"""From the arguments of `LinkAdapter.predict_links` to the links of many groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linkadapt import checks
from linkadapt.arrays import Complex, Ints, Real, Records, from_columns, zeros
from linkadapt.channel.precoders import MAX_LAYERS_PER_UE
from linkadapt.checks import MAX_EARLIER_ROUNDS
from linkadapt.columns import GroupRow, UeRow
from linkadapt.configuration import Configuration
from linkadapt.decision.abstraction import Links
from linkadapt.decision.candidates import McsCandidate, add_waterfalls, list_candidates
from linkadapt.decision.mcs_tables import TableKey
from linkadapt.decision.retransmission import HarqHistories, Resend, add_resent
from linkadapt.errors import InvalidInputError
from linkadapt.nr.mcs import reserved_indices
from linkadapt.nr.rate_matching import MAX_RV
from linkadapt.nr.tbs import Allocation
from linkadapt.slot.fields import ALLOCATION, TRANSMISSION
from linkadapt.slot.mcs_limits import table_number
from linkadapt.slot.retransmissions import history_of, order_named
from linkadapt.slot.rows import AllocationRequest
from linkadapt.values import Transmission


def checked_links(
    configuration: Configuration,
    gram: Complex,
    allocation: Allocation,
    mcs: ArrayLike,
    layers_per_ue: Sequence[int] | None,
    mcs_table: str,
    rv: int,
    earlier: Sequence[Transmission],
) -> Links:
    """From the arguments of `LinkAdapter.predict_links`."""
    sizes = ALLOCATION.read_as("allocation", allocation)
    total = gram.shape[-1]
    layers = [
        checks.whole_number("layers_per_ue", count, 1, MAX_LAYERS_PER_UE)
        for count in ([1] * total if layers_per_ue is None else layers_per_ue)
    ]
    if sum(layers) != total:
        cause = f"has {total} layers, but layers_per_ue adds up to {sum(layers)}"
        raise InvalidInputError("h", cause)
    table = table_number(configuration.mcs_tables, TableKey(str(mcs_table)))
    shape = (len(gram), len(layers))
    rows = configuration.mcs_tables.rows[table]
    if checks.whole_number("rv", rv, 0, MAX_RV) and not earlier:
        raise InvalidInputError("rv", "needs earlier")
    if earlier:
        candidates = _resent(configuration, sizes, table, layers, mcs, shape, int(rv), earlier)
    else:
        # Each pair of an MCS and a number of layers is worked out once.
        pairs = _indices("mcs", mcs, shape, len(rows) - 1) * (MAX_LAYERS_PER_UE + 1) + layers
        distinct, places = np.unique(pairs, return_inverse=True)
        indices, ranks = np.divmod(distinct, MAX_LAYERS_PER_UE + 1)
        ues = from_columns(
            UeRow, len(ranks), table=table, num_layers=ranks, allowed_mcs=1 << indices
        )
        candidates = _candidates(configuration, sizes, ues, None)[places.reshape(shape)]
    return Links(gram, candidates, layers, [0.0] * len(layers))


def _candidates(
    configuration: Configuration,
    sizes: AllocationRequest,
    ues: Records[UeRow],
    histories: HarqHistories | None,
) -> Records[McsCandidate]:
    """The one of each of `ues`."""
    groups = from_columns(
        GroupRow,
        1,
        num_ues=len(ues),
        num_prbs=sizes.num_prbs,
        data_res_per_prb=sizes.data_res_per_prb,
    )
    mcs_tables = configuration.mcs_tables.records
    candidates = list_candidates(groups, ues, mcs_tables)
    add_waterfalls(candidates, configuration.tables.cer)
    if histories is not None:
        add_resent(groups, ues, histories, mcs_tables, configuration.tables, candidates)
    return candidates[ues["candidate_starts"][:, 0]]


def _resent(
    configuration: Configuration,
    sizes: AllocationRequest,
    table: int,
    layers: Sequence[int],
    mcs: ArrayLike,
    shape: tuple[int, int],
    rv: int,
    earlier: Sequence[Transmission],
) -> Records[McsCandidate]:
    """[groups, UEs]."""
    rows = configuration.mcs_tables.rows[table]
    top = max(reserved_indices(rows).values())
    checks.check_count("earlier", len(earlier), MAX_EARLIER_ROUNDS)
    rounds = []
    indices = []
    sinrs_db = []
    for index, sent in enumerate(earlier):
        field = f"earlier[{index}]"
        checks.instance(field, sent, Transmission)
        indices.append(_indices(f"{field}.mcs_index", sent.mcs_index, shape, top))
        sinrs_db.append(_sinrs_db(f"{field}.effective_sinr_db", sent.effective_sinr_db, shape))
        rounds.append(
            TRANSMISSION.read_as(field, replace(sent, mcs_index=0, effective_sinr_db=0.0))
        )
    now = _indices("mcs", mcs, shape, top)
    candidates = zeros(McsCandidate, *shape)
    for ue, count in enumerate(layers):
        resends = []
        for group in range(shape[0]):
            for row, by_link, by_link_db in zip(rounds, indices, sinrs_db, strict=True):
                row.mcs_index = by_link.item(group, ue)
                row.effective_sinr_db = by_link_db.item(group, ue)
            resends.append(Resend(history_of("earlier", rounds, sizes, rows, count), rv))
        orders = np.array([order_named("mcs", index, rows) for index in now[:, ue].tolist()])
        ues = from_columns(
            UeRow,
            len(resends),
            table=table,
            num_layers=count,
            allowed_mcs=1 << (orders >> 1),
            harq_history=np.arange(len(resends)),
        )
        candidates[:, ue] = _candidates(configuration, sizes, ues, HarqHistories.of(resends))
    return candidates


def _broadcast(field: str, values: ArrayLike, shape: tuple[int, int]) -> NDArray[Any]:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InvalidInputError(field, f"must have the shape {shape}: [groups, UEs]") from None


def _indices(field: str, values: ArrayLike, shape: tuple[int, int], top: int) -> Ints:
    indices = _broadcast(field, values, shape)
    if indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() <= top:
        raise InvalidInputError(field, f"must hold whole numbers from 0 to {top}")
    return indices.astype(np.int64)


def _sinrs_db(field: str, values: ArrayLike, shape: tuple[int, int]) -> Real:
    sinrs_db = _broadcast(field, values, shape)
    if sinrs_db.dtype.kind not in "fiu" or not (abs(sinrs_db) <= checks.MAX_SINR_DB).all():
        raise InvalidInputError(field, f"must hold numbers within ±{checks.MAX_SINR_DB}")
    return sinrs_db
