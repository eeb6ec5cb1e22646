"""Requests for the PHY abstraction: their checks, and the mapping that serves them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from linkadapt import checks
from linkadapt.arrays import Complex, from_bytes, zeros
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.whitening import whiten_groups
from linkadapt.decision import abstraction
from linkadapt.decision.abstraction import Links
from linkadapt.decision.candidates import CandidateCache, McsCandidate, TableKey
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.request.configuration import Configuration
from linkadapt.request.constraints import MAX_LAYERS_PER_UE, check_constraints, table_key
from linkadapt.request.group import check_layers, given_channel
from linkadapt.values import LinkMapping, LinkPrediction, LinkPredictions, Ue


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
    shape, top = (len(gram), len(layers)), len(cache.mcs_tables[key]) - 1
    try:
        indices = np.broadcast_to(mcs, shape)
    except ValueError:
        raise InvalidInputError("mcs", f"must have the shape {shape}: [groups, UEs]") from None
    if indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() <= top:
        raise InvalidInputError("mcs", f"must hold whole numbers from 0 to {top}")
    return links_at(cache, gram, allocation, key, indices, layers)


def predict_group(
    configuration: Configuration,
    channel: ChannelEstimate,
    allocation: Allocation,
    ues: Sequence[Ue],
    detector: str,
    mapping: LinkMapping,
) -> tuple[LinkPrediction, ...]:
    """As `LinkAdapter.predict_link`."""
    cache, checked = configuration.candidates, checks.check_allocation(allocation)
    channels = whiten_groups(
        [given_channel(channel, Pilots.of(allocation))], configuration.receiver
    )
    gram, allocation = channels.gram[None], checked
    constraints = check_constraints(allocation, ues, cache.mcs_tables)
    ue_ids, offsets = checks.identities(ues)
    layers = [own.num_layers for own in constraints]
    check_layers("channel.h", gram.shape[-1], layers)
    for index, ue in enumerate(ues):
        if ue.fixed_mcs is None:
            raise InvalidInputError(f"ues[{index}].fixed_mcs", "is missing")
    precoded = np.repeat([own.table.transform_precoding for own in constraints], layers)
    mcs = from_bytes(McsCandidate, [cache.for_ue(allocation, own).tobytes() for own in constraints])
    offsets_or_0 = [offset or 0.0 for offset in offsets]
    links = Links(
        gram,
        mcs[None, :],
        layers,
        offsets_or_0,
        precoded if precoded.any() else None,
        channels.losses,
    )
    result = predict(configuration, links, detector, mapping)
    return tuple(
        LinkPrediction(
            ue_id=ue_id,
            bmdr=result.bmdr.item(ue),
            code_block_error_rate=result.code_block_error_rate.item(ue),
            bler=result.bler.item(ue),
            tbs_bits=result.tbs_bits.item(ue),
            out_of_range=result.out_of_range.item(),
        )
        for ue, ue_id in enumerate(ue_ids)
    )


def predict(
    configuration: Configuration, links: Links, detector: str, mapping: LinkMapping
) -> LinkPredictions:
    """With no `detector`, the first enabled one that can serve the groups."""
    checks.one_of("mapping", mapping, LinkMapping)
    if mapping == "bmdr":
        orders, layers = links.mcs["modulation_order"], links.gram.shape[-1]
        first, *_ = configuration.usable_detectors(
            "detector",
            [detector] if detector else [],
            layers=layers,
            can_share_order=bool((orders == orders[:, :1]).all()),
            precoded=links.precoded is not None,
        )
        predictor = configuration.bundle.detectors[first.name].predictor(layers)
        return abstraction.by_bmdr(predictor, first.traits, links)
    if detector not in ("", "lmmse"):
        raise InvalidInputError("mapping", f"{mapping} is for the SINR of lmmse only")
    eesm = configuration.bundle.manifest.eesm
    if mapping == "eesm" and eesm is None:
        raise InvalidInputError("mapping", "the bundle has no β: run `linkadapt tables eesm`")
    return abstraction.by_sinr(mapping, eesm.betas if eesm else (), links)
