"""Checks a channel estimate that a request brings, and makes it its group's."""

import numpy as np

from linkadapt import checks
from linkadapt.arrays import zeros
from linkadapt.channel.estimate import (
    ChannelEstimate,
    Source,
    check_estimate_noise,
    in_white_noise,
    whiten,
)
from linkadapt.channel.quality import LayerQuality, assess_layers, usual_noise
from linkadapt.columns import GIVEN_MATRICES, NONE
from linkadapt.errors import InvalidInputError
from linkadapt.slot.rows import GroupRequest


def take_given_channel(group: GroupRequest, channel: ChannelEstimate) -> None:
    """One with a source is smoothed and gets the model of losses, unless its error is stated."""
    for index, ue in enumerate(group.ues):
        if ue.srs is not None:
            raise InvalidInputError(f"ues[{index}].srs", "cannot be set with channel")
    source = channel.source
    noise = channel.estimate_noise
    if source is not None:
        checks.one_of("channel.source", source, Source)
    if noise is not None:
        noise = check_estimate_noise("channel.estimate_noise", noise)
        if source is None:
            raise InvalidInputError("channel.estimate_noise", "needs channel.source")
    if source is None or channel.has_stated_error:
        h, group.noise_power = in_white_noise(channel)
    else:
        h = whiten(channel).astype(np.complex64)
        group.has_losses = True
        group.is_dmrs = source == "dmrs" and noise is None
        if group.is_dmrs:  # The receiver has smoothed it, and the model knows what noise is left.
            noise = 0.0
        qualities = zeros(LayerQuality, h.shape[2])
        prbs_per_sample = group.requested_prbs / len(h)
        expected = usual_noise(prbs_per_sample) if noise is None else noise
        assess_layers(h, prbs_per_sample, expected, noise is not None, qualities)
        group.qualities = qualities.tobytes()
    group.source = GIVEN_MATRICES
    group.matrices = h
    group.channel = None  # It may be large.
    group.num_matrices, group.num_antennas, layers = h.shape
    check_layers("channel.h", layers, group.num_layers)
    if channel.slot is not None:
        slot = checks.whole_number("channel.slot", channel.slot, 0, checks.MAX_SLOT)
        set_measured_at(group, slot, "channel.slot")


def check_layers(field: str, layers: int, of_ues: int) -> None:
    if layers != of_ues:
        raise InvalidInputError(
            field, f"has {layers} layers, but num_layers of ues adds up to {of_ues}"
        )


def set_measured_at(group: GroupRequest, slot: int, name: str) -> None:
    if group.slot != NONE and group.slot < slot:
        raise InvalidInputError(
            "slot", f"{group.slot} is before {name}, {slot}: slots must not wrap"
        )
    group.measured_at = slot
