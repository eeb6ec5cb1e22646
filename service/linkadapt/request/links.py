"""Requests for the PHY abstraction: their checks, and the mapping that serves them."""

from collections.abc import Callable, Sequence

import numpy as np

from linkadapt import checks
from linkadapt.arrays import from_bytes
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.narrowing import narrowed
from linkadapt.channel.whitening import whiten_groups
from linkadapt.decision import abstraction
from linkadapt.decision.abstraction import Links
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.retransmission import Resend
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.request.configuration import Configuration
from linkadapt.request.group import check_layers, given_channel
from linkadapt.request.open_request import Openings, check_openings
from linkadapt.values import LinkMapping, LinkPrediction, LinkPredictions, Ue


def predict_group(
    configuration: Configuration,
    channel: ChannelEstimate,
    allocation: Allocation,
    ues: Sequence[Ue],
    detector: str,
    mapping: LinkMapping,
    resends_of: Callable[[Openings, Sequence[int]], Sequence[Resend | None]],
) -> tuple[LinkPrediction, ...]:
    """As `LinkAdapter.predict_link`. `resends_of` takes the UEs' ids too, as `Engine.resends`."""
    cache, openings = configuration.candidates, check_openings(configuration, allocation, ues, None)
    ue_ids, offsets = checks.identities(ues)
    for index, ue in enumerate(ues):
        for name in ("srs", "buffer_bytes"):
            if getattr(ue, name) is not None:
                raise InvalidInputError(f"ues[{index}].{name}", "is not for PredictLink")
        if ue.fixed_mcs is None and ue.retransmission is None:
            raise InvalidInputError(f"ues[{index}].fixed_mcs", "is missing")
    constraints = [
        own._replace(resend=resend)
        for own, resend in zip(openings.basis.ues, resends_of(openings, ue_ids), strict=True)
    ]
    layers, given = (
        [own.num_layers for own in constraints],
        given_channel(channel, Pilots.of(allocation)),
    )
    check_layers("channel.h", given.source.shape[-1], layers)
    allocation, prbs = openings.basis.allocation, openings.sizes[0]
    if min(gains := [own.gain(prbs) for own in openings.needs]) < 1:
        given = narrowed(given, prbs, prbs, layers, [None] * len(ues), gains)
    channels = whiten_groups([given], configuration.receiver)
    gram = channels.gram[None]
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
            effective_sinr_db=result.effective_sinr_db.item(ue),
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
