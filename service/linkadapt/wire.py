"""From the public values to requests, and from replies back, as the client needs them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.channel.estimate import ChannelEstimate, Source, complex_array, impairments
from linkadapt.checks import instance, one_of
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.codebook import Coherence
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import (
    Candidate,
    Codebook,
    Decision,
    Grant,
    LinkMapping,
    LinkPrediction,
    Outcome,
    Search,
    SrsReport,
    SrsSource,
    Ue,
    UnsetTarget,
)

# Room for 273 PRBs, 64 antennas and 16 layers with both covariances on every PRB.
MAX_MESSAGE_BYTES = 32 << 20
SEARCHES: dict[Search | None, pb.Search.ValueType] = {
    None: pb.SEARCH_UNSPECIFIED,
    "joint": pb.SEARCH_JOINT,
    "algorithm2": pb.SEARCH_ALGORITHM2,
}
MAPPINGS: dict[LinkMapping, pb.Mapping.ValueType] = {
    "bmdr": pb.MAPPING_UNSPECIFIED,
    "eesm": pb.MAPPING_EESM,
    "miesm": pb.MAPPING_MIESM,
    "cesm": pb.MAPPING_CESM,
    "lesm": pb.MAPPING_LESM,
}
OUTCOMES: dict[Outcome, pb.Feedback.Outcome.ValueType] = {
    "ack": pb.Feedback.OUTCOME_ACK,
    "nack": pb.Feedback.OUTCOME_NACK,
    "dtx": pb.Feedback.OUTCOME_DTX,
}
SOURCES: dict[Source, pb.ChannelEstimate.Source.ValueType] = {
    "srs": pb.ChannelEstimate.SOURCE_SRS,
    "dmrs": pb.ChannelEstimate.SOURCE_DMRS,
}
COHERENCES: dict[Coherence, pb.Coherence.ValueType] = {
    "none": pb.COHERENCE_NONE,
    "partial": pb.COHERENCE_PARTIAL,
    "full": pb.COHERENCE_FULL,
}
GroupRequest = pb.SelectMcsRequest | pb.PredictLinkRequest
_GRANT_FIELDS = tuple(field.name for field in fields(Grant))


def read_links(reply: pb.PredictLinkResponse) -> tuple[LinkPrediction, ...]:
    names = [field.name for field in fields(LinkPrediction)]
    return tuple(LinkPrediction(*(getattr(link, name) for name in names)) for link in reply.links)


def read_decision(reply: pb.SelectMcsResponse) -> Decision:
    def grant(message: pb.Grant) -> Grant:
        values: dict[str, Any] = {name: getattr(message, name) for name in _GRANT_FIELDS}
        values["tpmi"] = message.tpmi if message.HasField("tpmi") else None
        return Grant(**values)

    def grants(messages: Iterable[pb.Grant]) -> tuple[Grant, ...]:
        return tuple(map(grant, messages))

    return Decision(
        detector=reply.detector,
        grants=grants(reply.grants),
        candidates=tuple(
            Candidate(c.detector, c.spectral_efficiency, grants(c.grants), c.out_of_range)
            for c in reply.candidates
        ),
        decision_id=reply.decision_id,
        model_version=reply.model_version,
        out_of_range=reply.out_of_range,
        num_prbs=reply.num_prbs,
    )


def fill(message: Any, prefix: str, **values: Any) -> None:
    """Sets each of `values` that is not None, and names the field that protobuf refuses."""
    for name, value in values.items():
        try:
            if value is not None:
                message.MergeFrom(type(message)(**{name: value}))
        except (TypeError, ValueError) as error:
            cause = f"{quoted(value)} is of the wrong type or out of range"
            raise InvalidInputError(prefix + name, cause) from error


def fill_group(
    request: GroupRequest,
    channel: ChannelEstimate | None,
    allocation: Allocation,
    ues: Sequence[Ue],
) -> None:
    if channel is not None:
        _fill_channel(request.channel, channel)
    fill_ues(request, allocation, ues)


def fill_ues(request: GroupRequest | pb.Follow, allocation: Allocation, ues: Sequence[Ue]) -> None:
    fill(request.allocation, "allocation.", **asdict(allocation))
    for place, ue in enumerate(ues):
        fill_ue(request.ues.add(), f"ues[{place}]", ue)


def fill_ue(message: pb.Ue, field: str, ue: Ue) -> None:
    given = asdict(replace(instance(field, ue, Ue), srs=None))
    if isinstance(ue.target_bler, UnsetTarget):
        del given["target_bler"]
    message.SetInParent()
    fill(message, f"{field}.", **given)
    if ue.srs is not None:
        _fill_source(message.srs, f"{field}.srs", instance(f"{field}.srs", ue.srs, SrsSource))


def _fill_source(message: pb.SrsSource, field: str, source: SrsSource) -> None:
    report = (
        None
        if source.report is None
        else asdict(instance(f"{field}.report", source.report, SrsReport))
    )
    message.SetInParent()
    fill(message, f"{field}.", report=report, power_offset_db=source.power_offset_db)
    if source.precoder is not None:
        _fill_tensor(message.precoder, complex_array(f"{field}.precoder", source.precoder))
    if source.codebook is not None:
        codebook = instance(f"{field}.codebook", source.codebook, Codebook)
        coherence = one_of(f"{field}.codebook.coherence", codebook.coherence, Coherence)
        message.codebook.SetInParent()
        fill(
            message.codebook,
            f"{field}.codebook.",
            max_rank=codebook.max_rank,
            coherence=COHERENCES[coherence],
        )


def _fill_channel(message: pb.ChannelEstimate, channel: ChannelEstimate) -> None:
    """Sends the estimate at a scale that float32 holds. A power of two changes no digit."""
    h = complex_array("channel.h", channel.h)
    peak = float(np.abs(h).max(initial=0))
    unit = 1.0 if 1e-12 < peak < 1e12 else 2.0 ** -min(max(math.frexp(peak)[1], -500), 500)
    _fill_tensor(message.h, h * unit if unit != 1 else h)
    fill(message, "channel.", slot=channel.slot, estimate_noise=channel.estimate_noise)
    if channel.source is not None:
        message.source = SOURCES[one_of("channel.source", channel.source, Source)]
    for name, power, covariance in impairments(channel):
        fill(message, "channel.", **{f"{name}_power": power})
        if power is not None:
            setattr(message, f"{name}_power", float(power) * unit**2)
        if covariance is not None:
            matrix = complex_array(f"channel.{name}_covariance", covariance)
            _fill_tensor(getattr(message, f"{name}_covariance"), matrix * unit**2)


def _fill_tensor(tensor: pb.ComplexTensor, values: ArrayLike) -> None:
    array = np.asarray(values).astype("<c8")
    tensor.shape.extend(array.shape)
    tensor.data = array.tobytes()
