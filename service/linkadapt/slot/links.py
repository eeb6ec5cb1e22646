"""The PHY abstraction of one group: its checks, and the mapping that serves it."""

from dataclasses import fields
from typing import Any

import numpy as np

from linkadapt import checks
from linkadapt.channel.receiving import receive
from linkadapt.configuration import Configuration
from linkadapt.decision import abstraction
from linkadapt.decision.abstraction import Links
from linkadapt.decision.detector import Traits
from linkadapt.errors import InvalidInputError
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.fields import GROUP
from linkadapt.slot.given_channel import take_given_channel
from linkadapt.slot.groups import check_rows
from linkadapt.slot.rows import GroupRequest
from linkadapt.slot.wire_values import StatedNoise
from linkadapt.values import LinkMapping, LinkPrediction, LinkPredictions


def read_links(given: Any, configuration: Configuration) -> GroupRequest:
    """From a `SelectMcsRequest` or a `Group` with the channel, allocation and UEs of the call."""
    group = GROUP.read(given)
    check_rows(group, configuration)
    for index, ue in enumerate(group.ues):
        if ue.srs is not None:
            raise InvalidInputError(f"ues[{index}].srs", "is not for PredictLink: give channel")
        if ue.buffer_bytes is not None:
            raise InvalidInputError(f"ues[{index}].buffer_bytes", "is not for PredictLink")
        if ue.fixed_mcs is None and ue.retransmission is None:
            raise InvalidInputError(f"ues[{index}].fixed_mcs", "is missing")
    if group.channel is None or isinstance(group.channel, StatedNoise):
        raise InvalidInputError("channel.h", "is missing")
    take_given_channel(group, group.channel)
    group.allowed_detectors = ()
    return group


def predict_group(
    configuration: Configuration, group: GroupRequest, detector: str, mapping: LinkMapping
) -> tuple[LinkPrediction, ...]:
    """As `LinkAdapter.predict_link`, for a group of `read_links` that has been admitted."""
    requested = SlotColumns.of([group])
    plan = requested.plan(requested.groups, requested.ues, configuration)
    channels = receive(plan.groups, plan.ues, requested.sources, configuration.receiver)
    links = Links(
        gram=channels.gram[None],
        mcs=plan.candidates[plan.ues["candidate_starts"][None, :, 0]],
        layers_per_ue=[ue.num_layers for ue in group.ues],
        bmdr_offsets=[ue.own_bmdr_offset for ue in group.ues],
        losses=channels.losses,
    )
    result = predict(configuration, links, detector, mapping)
    return tuple(
        LinkPrediction(
            ue_id=ue.ue_id,
            bmdr=result.bmdr.item(index),
            code_block_error_rate=result.code_block_error_rate.item(index),
            bler=result.bler.item(index),
            tbs_bits=result.tbs_bits.item(index),
            out_of_range=result.out_of_range.item(),
            effective_sinr_db=result.effective_sinr_db.item(index),
        )
        for index, ue in enumerate(group.ues)
    )


def predict(
    configuration: Configuration, links: Links, detector: str, mapping: LinkMapping
) -> LinkPredictions:
    """With no `detector`, the first enabled one that can serve the groups."""
    checks.one_of("mapping", mapping, LinkMapping)
    if mapping == "bmdr":
        return _by_bmdr(configuration, links, (str(detector),) if detector else ())
    if detector not in ("", "lmmse"):
        raise InvalidInputError("mapping", f"{mapping} is for the SINR of lmmse only")
    eesm = configuration.bundle.manifest.eesm
    if mapping == "eesm" and eesm is None:
        raise InvalidInputError("mapping", "the bundle has no β: run `linkadapt tables eesm`")
    return abstraction.by_sinr(mapping, eesm.betas if eesm else (), links)


def _by_bmdr(configuration: Configuration, links: Links, named: tuple[str, ...]) -> LinkPredictions:
    """Behind a fixed detector, groups of different modulations may get different detectors."""
    orders = links.mcs["modulation_order"]
    layers = links.gram.shape[-1]
    is_common = bool((orders == orders[:, :1]).all())
    has_precoding = links.losses is not None and bool(links.losses["transform_precoding"].any())
    detectors = np.empty(len(orders), np.int64)
    for order in set(orders[:, 0].tolist()):
        shared_orders = 1 << order // 2 if is_common else 0
        usable = configuration.usable_detectors(
            "detector", named, layers, shared_orders, has_precoding
        )
        detectors[orders[:, 0] == order] = usable[0]

    def behind(detector: int) -> LinkPredictions:
        model = configuration.bundle.detectors[configuration.detectors.names[detector]]
        predictor = model.predictor(layers)
        return abstraction.by_bmdr(predictor, Traits.of(model.entry, predictor.network), links)

    first, *others = set(detectors.tolist())
    result = behind(first)
    for detector in others:
        groups = detectors == detector
        predicted = behind(detector)
        for column in fields(LinkPredictions):
            getattr(result, column.name)[groups] = getattr(predicted, column.name)[groups]
    return result
