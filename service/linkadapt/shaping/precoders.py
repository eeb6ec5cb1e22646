"""A shortlist of ranks and precoders for a group, to be decided in full."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    from_bytes,
    from_columns,
    from_tuples,
)
from linkadapt.nr.codebook import Coherence, precoders
from linkadapt.request.constraints import MAX_LAYERS_PER_UE
from linkadapt.shaping.ports import PortChannel
from linkadapt.shaping.precoder_search import Chooser, Option, search

# These were tuned on UMa, against an exhaustive search.
# The samples that stand for an allocation: with one UE that has a codebook, two, and more.
_SAMPLES = (12, 12, 4)
# Under these shares of the best score a precoder does not make the list. Ranks compare less surely.
_OTHER_RANK_SHARE, _SAME_RANK_SHARE = 0.85, 0.96


class Options(NamedTuple):
    records: bytes  # an `Option` for each
    tpmis: tuple[int, ...]
    matrices: tuple[Complex, ...]


@cache
def codebook_options(ports: int, ranks: range, coherence: Coherence, is_precoded: bool) -> Options:
    own = [one for rank in ranks for one in precoders(ports, rank, coherence, is_precoded)]
    return _options([one.tpmi for one in own], [one.matrix for one in own])


@cache
def as_given(layers: int) -> Options:
    return _options([-1], [np.eye(layers, dtype=np.complex128)])


def _options(tpmis: Sequence[int], matrices: Sequence[Complex]) -> Options:
    padded = [
        np.pad(one, [(0, MAX_LAYERS_PER_UE - size) for size in one.shape]) for one in matrices
    ]
    ranks = [one.shape[1] for one in matrices]
    records = from_columns(Option, len(tpmis), tpmi=tpmis, rank=ranks, matrix=padded)
    return Options(records.tobytes(), tuple(tpmis), tuple(matrices))


def shortlist(
    ports: PortChannel,
    ues: Sequence[Chooser],
    options: Sequence[Options],
    num_prbs: int,
    max_layers: int,
) -> list[tuple[int, ...]]:
    """The best first. Each has the index of every UE's option among its own."""
    records = from_bytes(Option, [own.records for own in options])
    count = _SAMPLES[min(sum(ue.num_options > 1 for ue in ues), len(_SAMPLES)) - 1]
    samples = np.unique(ports.ends.searchsorted((np.arange(count) + 0.5) * (num_prbs / count)))
    chosen, shares = search(
        ports, samples, from_tuples(Chooser, ues), records, num_prbs, max_layers
    )
    best, ranks = tuple(chosen.tolist()), records["rank"].tolist()
    others: list[tuple[float, tuple[int, ...]]] = []
    for index, ue in enumerate(ues):
        own = slice(ue.first_option, ue.first_option + ue.num_options)
        by_share = sorted(enumerate(shares[own].tolist()), key=lambda pair: -pair[1])
        own_ranks, taken = ranks[own], set[int]()
        for option, share in by_share:
            is_same = own_ranks[option] == own_ranks[best[index]]
            lag = (1 - share) / (1 - (_SAME_RANK_SHARE if is_same else _OTHER_RANK_SHARE))
            if option != best[index] and lag < 1 and own_ranks[option] not in taken:
                others.append((lag, (*best[:index], option, *best[index + 1 :])))
                # Partners' steps of MCS make near ties worth a look. Alone, the best crosses first.
                taken |= set() if is_same and len(ues) > 1 else {own_ranks[option]}
    return [best, *(choice for _, choice in sorted(others))]
