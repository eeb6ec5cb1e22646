"""From the arguments of `LinkAdapter.predict_links` to the links of many groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linkadapt import checks
from linkadapt.arrays import Complex, Ints, Real, zeros
from linkadapt.decision.abstraction import Links
from linkadapt.decision.candidates import CandidateCache, McsCandidate, TableKey, UeConstraints
from linkadapt.decision.retransmission import MAX_EARLIER_ROUNDS, Resend
from linkadapt.errors import InvalidInputError
from linkadapt.nr.mcs import reserved_indices
from linkadapt.nr.rate_matching import MAX_RV
from linkadapt.nr.tbs import Allocation
from linkadapt.request.configuration import Configuration
from linkadapt.request.constraints import MAX_LAYERS_PER_UE, table_key
from linkadapt.request.retransmissions import history_of, order_named
from linkadapt.values import Transmission


def links_at(
    cache: CandidateCache,
    gram: Complex,
    allocation: Allocation,
    table: TableKey,
    mcs_indices: ArrayLike,
    layers_per_ue: Sequence[int],
) -> Links:
    """For checked values. `mcs_indices` is [groups, UEs], or broadcasts to that."""
    mcs = zeros(McsCandidate, len(gram), len(layers_per_ue))
    indices = np.broadcast_to(mcs_indices, mcs.shape)
    for ue, layers in enumerate(layers_per_ue):
        mcs[:, ue] = cache.whole_table(allocation, table, layers)[indices[:, ue]]
    return Links(gram, mcs, layers_per_ue, [0.0] * len(layers_per_ue))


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
    allocation, total = checks.check_allocation(allocation), gram.shape[-1]
    layers = [
        checks.whole_number("layers_per_ue", own, 1, MAX_LAYERS_PER_UE)
        for own in ([1] * total if layers_per_ue is None else layers_per_ue)
    ]
    if sum(layers) != total:
        raise InvalidInputError(
            "h", f"has {total} layers, but layers_per_ue adds up to {sum(layers)}"
        )
    cache = configuration.candidates
    key = table_key(mcs_table, cache.mcs_tables)
    shape, table = (len(gram), len(layers)), cache.mcs_tables[key]
    if checks.whole_number("rv", rv, 0, MAX_RV) and not earlier:
        raise InvalidInputError("rv", "needs earlier")
    if not earlier:
        return links_at(
            cache, gram, allocation, key, _indices("mcs", mcs, shape, len(table) - 1), layers
        )
    top = max(reserved_indices(table).values())
    checks.check_count("earlier", len(earlier), MAX_EARLIER_ROUNDS)
    indices, sinrs_db = [], []
    for index, sent in enumerate(earlier):
        checks.instance(f"earlier[{index}]", sent, Transmission)
        indices.append(_indices(f"earlier[{index}].mcs_index", sent.mcs_index, shape, top))
        sinrs_db.append(
            _sinrs_db(f"earlier[{index}].effective_sinr_db", sent.effective_sinr_db, shape)
        )
    by_round, earlier_db = (
        np.stack([*indices, _indices("mcs", mcs, shape, top)], -1),
        np.stack(sinrs_db, -1),
    )
    candidates = zeros(McsCandidate, *shape)
    for ue, count in enumerate(layers):
        own = UeConstraints(key, (), count, 0.0)
        for *before, now in np.unique(by_round[:, ue], axis=0).tolist():
            rounds = [
                replace(one, mcs_index=at, effective_sinr_db=0.0)
                for one, at in zip(earlier, before, strict=True)
            ]
            resend = Resend(history_of("earlier", rounds, allocation, table, count), int(rv), ())
            rows = (by_round[:, ue] == [*before, now]).all(1)
            order = order_named("mcs", now, table)
            candidates[rows, ue] = cache.resent(
                allocation, own, resend, order, earlier_db[rows, ue]
            )
    return Links(gram, candidates, layers, [0.0] * len(layers))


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
