"""Between protobuf messages and the values of `linkadapt.adapt`, for the server and the client."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.adapt.checks import check_group_size
from linkadapt.adapt.types import (
    Candidate,
    Decision,
    Grant,
    LinkMapping,
    LinkPrediction,
    Search,
    Ue,
)
from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate, complex_array, impairments
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb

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
GroupRequest = pb.SelectMcsRequest | pb.PredictLinkRequest
_T = TypeVar("_T")
_GRANT_FIELDS = tuple(field.name for field in fields(Grant))


def _given(message: Any) -> dict[str, Any]:
    """The fields that are set. Those that are not take the defaults of the Python types."""
    return {descriptor.name: value for descriptor, value in message.ListFields()}


def _read_tensor(field: str, tensor: pb.ComplexTensor) -> Complex:
    shape, data = tuple(tensor.shape[:5]), tensor.data
    if len(shape) not in (2, 3) or 0 in shape:
        raise InvalidInputError(field, f"shape {list(shape)} needs 2 or 3 axes, none of them empty")
    if len(data) != 8 * math.prod(shape):
        raise InvalidInputError(
            field,
            f"data has {len(data)} bytes, but shape {list(shape)} needs {8 * math.prod(shape)} "
            "(float32 pairs)",
        )
    return np.frombuffer(data, "<c8").reshape(shape)


def _read_channel(message: pb.ChannelEstimate) -> ChannelEstimate:
    given = _given(message)
    if "h" not in given:
        raise InvalidInputError("channel.h", "is missing")
    for name in ("h", "noise_covariance", "error_covariance"):
        if name in given:
            given[name] = _read_tensor(f"channel.{name}", given[name])
    return ChannelEstimate(**{name: given.get(name) for name in ChannelEstimate.__slots__})  # type: ignore[arg-type]


def read_group(request: GroupRequest) -> tuple[ChannelEstimate, Allocation, list[Ue]]:
    check_group_size(len(request.ues))
    return (
        _read_channel(request.channel),
        Allocation(**{"num_prbs": 0, **_given(request.allocation)}),
        [Ue(**{"ue_id": 0, **_given(ue)}) for ue in request.ues],
    )


def read_enum(field: str, value: int, numbers: Mapping[_T, int]) -> _T:
    for name, number in numbers.items():
        if number == value:
            return name
    raise InvalidInputError(field, f"{value} is not a known value")


def write_links(links: Iterable[LinkPrediction], model_version: str) -> pb.PredictLinkResponse:
    written = [pb.LinkPrediction(**asdict(link)) for link in links]
    return pb.PredictLinkResponse(links=written, model_version=model_version)


def read_links(reply: pb.PredictLinkResponse) -> tuple[LinkPrediction, ...]:
    names = [field.name for field in fields(LinkPrediction)]
    return tuple(LinkPrediction(*(getattr(link, name) for name in names)) for link in reply.links)


def write_decision(decision: Decision) -> pb.SelectMcsResponse:
    reply = pb.SelectMcsResponse(
        detector=decision.detector,
        decision_id=decision.decision_id,
        model_version=decision.model_version,
        out_of_range=decision.out_of_range,
    )
    for candidate in decision.candidates:
        written = reply.candidates.add(
            detector=candidate.detector,
            spectral_efficiency=candidate.spectral_efficiency,
            out_of_range=candidate.out_of_range,
        )
        for grant in candidate.grants:
            written.grants.add(**{name: getattr(grant, name) for name in _GRANT_FIELDS})
        if candidate.detector == decision.detector:
            reply.grants.extend(written.grants)
    return reply


def read_decision(reply: pb.SelectMcsResponse) -> Decision:
    def grants(messages: Any) -> tuple[Grant, ...]:
        return tuple(Grant(*(getattr(one, name) for name in _GRANT_FIELDS)) for one in messages)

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
    request: GroupRequest, channel: ChannelEstimate, allocation: Allocation, ues: Sequence[Ue]
) -> None:
    _fill_channel(request.channel, channel)
    fill(request.allocation, "allocation.", **asdict(allocation))
    for place, ue in enumerate(ues):
        fill(request.ues.add(), f"ues[{place}].", **asdict(ue))


def _fill_channel(message: pb.ChannelEstimate, channel: ChannelEstimate) -> None:
    """Sends the estimate at a scale that float32 holds. A power of two changes no digit."""
    h = complex_array("channel.h", channel.h)
    peak = float(np.abs(h).max(initial=0))
    unit = 1.0 if 1e-12 < peak < 1e12 else 2.0 ** -min(max(math.frexp(peak)[1], -500), 500)
    _fill_tensor(message.h, h * unit if unit != 1 else h)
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
