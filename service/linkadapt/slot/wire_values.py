"""From protobuf's enums and tensors to the words and arrays of the public Python values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.errors import InvalidInputError

_PAIRS = np.dtype("<c8")


def converter_for(descriptor: Any) -> Callable[[Any], Any] | None:
    """For a field's values, or None if they need none."""
    if descriptor.enum_type is not None:
        words = {
            value.number: value.name.split("_", 1)[1].lower()
            for value in descriptor.enum_type.values
        }
        return partial(_word, words)
    message = descriptor.message_type and descriptor.message_type.name
    return {"ComplexTensor": _tensor, "ChannelEstimate": _channel}.get(message)


def _word(words: dict[int, str], value: int) -> str:
    """OUTCOME_ACK is "ack"."""
    if value not in words:
        raise InvalidInputError("", f"{value} is not a known value")
    return words[value]


def _tensor(tensor: Any) -> Complex:
    shape = tensor.shape[:5]
    data = tensor.data
    if len(shape) not in (2, 3) or 0 in shape:
        raise InvalidInputError("", f"shape {shape} needs 2 or 3 axes, none of them empty")
    if len(data) != (needed := 8 * math.prod(shape)):
        cause = f"data has {len(data)} bytes, but shape {shape} needs {needed} (float32 pairs)"
        raise InvalidInputError("", cause)
    return np.ndarray(shape, _PAIRS, data)


class StatedNoise(ChannelEstimate):
    """A `channel` with no `h`: the noise in which its UEs' SRS reports are to be taken."""

    __slots__ = ()


def _channel(message: Any) -> ChannelEstimate | None:
    """None if it states nothing."""
    values = {}
    for descriptor, value in message.ListFields():
        try:
            if descriptor.message_type is not None:
                value = _tensor(value)
            elif descriptor.enum_type is not None:
                value = converter_for(descriptor)(value)  # type: ignore[misc]
        except InvalidInputError as error:
            raise error.within(descriptor.name) from None
        values[descriptor.name] = value
    if "h" in values:
        return ChannelEstimate(**values)
    for name in ("source", "slot", "estimate_noise"):
        if name in values:
            raise InvalidInputError("h", f"is missing, and channel.{name} needs it")
    return StatedNoise((), **values) if values else None
