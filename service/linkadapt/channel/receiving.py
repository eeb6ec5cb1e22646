"""From a batch's given matrices and SRS reports to the channels that predictors take."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    ComplexDoubles3D,
    ComplexSingles1D,
    Doubles1D,
    Real,
    Records,
    Records2D,
    Shorts1D,
    Singles1D,
    dtype_of,
)
from linkadapt.channel import precoding
from linkadapt.channel.batch import ChannelBatch, GroupSpan, equalise, samples_of
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.channel.gram import find_gram
from linkadapt.channel.losses import take_losses_off
from linkadapt.channel.precoders import Precoder
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.soundings import SrsBand
from linkadapt.columns import NONE, SRS_REPORTS, GroupRow, UeRow
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.complex_lanes import STORED_LANES
from linkadapt.nr.tbs import MAX_PRBS
from linkadapt.slices import layers_of, ues_of

_SPAN = dtype_of(GroupSpan)
_QUALITY = dtype_of(LayerQuality)


class ChannelSources(NamedTuple):
    """What the channels of a batch are made from. Its rows say where each one's part lies."""

    srs_bands: Records[SrsBand]
    iq: Shorts1D  # the matrices of those bands' reports
    covariances: Singles1D  # as in `LongTerm`
    precoders: Records[Precoder]
    matrices: ComplexSingles1D  # [samples, antennas, layers], or [count, antennas, antennas]
    qualities: Records[LayerQuality]  # of the given matrices' layers


class ReceivedChannels(NamedTuple):
    """Before the receiver's losses. The first three are as in `ChannelBatch`."""

    groups: Records[GroupSpan]
    weight: Doubles1D
    gram: ComplexDoubles3D
    qualities: Records2D[LayerQuality]  # [groups, layers]


def receive(
    groups: Records[GroupRow], ues: Records[UeRow], sources: ChannelSources, receiver: ReceiverLaw
) -> ChannelBatch:
    spans, weight, gram, qualities = before_losses(groups, ues, sources)
    losses = take_losses_off(groups, ues, receiver, spans, weight, qualities, gram)
    return equalise(spans, weight, losses, gram)


@kernel
def before_losses(
    groups: Records[GroupRow], ues: Records[UeRow], sources: ChannelSources
) -> ReceivedChannels:
    """Each group's samples and their HᴴH at unit noise, with its UEs' precoders and powers."""
    most_samples = most_layers = 0
    for index in range(len(groups)):
        most_samples += max(groups[index].num_prbs, groups[index].num_matrices)
        most_layers = max(most_layers, groups[index].num_layers)
    spans: Any = np.empty(len(groups), _SPAN)
    weight = np.empty(most_samples)
    is_edge = np.empty(MAX_PRBS, np.bool_)
    num_samples = 0
    for index in range(len(groups)):
        group = groups[index]
        span = spans[index]
        span.first_sample = num_samples
        span.num_layers = group.num_layers
        if group.source == SRS_REPORTS:
            span.num_samples = precoding.cut_into_samples(
                group, ues[ues_of(group)], sources.srs_bands, is_edge, weight[num_samples:]
            )
        else:
            span.num_samples = _given_samples(group, weight[num_samples:])
        num_samples += span.num_samples

    gram = np.zeros((num_samples, most_layers, most_layers), np.complex128)
    qualities: Any = np.zeros((len(groups), most_layers), _QUALITY)
    for index in range(len(groups)):
        group = groups[index]
        samples = samples_of(spans[index])
        antennas = group.num_antennas
        layers = group.num_layers
        h = np.zeros((spans[index].num_samples, antennas, layers), np.complex64)
        given = sources.matrices[group.first_value :]
        if group.source != SRS_REPORTS:
            _copy_given(group, ues[ues_of(group)], sources, h, qualities[index])
        else:
            _precode_all(group, ues[ues_of(group)], sources, weight[samples], h, qualities[index])
            if group.num_matrices:
                whitenings = given[: group.num_matrices * antennas**2].reshape(
                    -1, antennas, antennas
                )
                column = np.empty(antennas, np.complex128)
                precoding.whiten_noise(group, whitenings, h, qualities[index], column)
        values: Any = np.empty(antennas * layers, STORED_LANES)
        block: Any = np.empty((layers, layers), STORED_LANES)
        find_gram(h, group.noise_power, values, block, gram[samples])
    return ReceivedChannels(spans, weight[:num_samples], gram, qualities)


@inline
def _given_samples(group: GroupRow, weight: Real) -> int:
    """The matrices cover the PRBs that were asked about evenly. Fills `weight` with the shares of
    those that reach into the group's own, and returns their number."""
    count = math.ceil(group.num_matrices * group.num_prbs / group.requested_prbs)
    width_prbs = group.requested_prbs / group.num_matrices
    for sample in range(count):
        weight[sample] = min(width_prbs, group.num_prbs - sample * width_prbs) / group.num_prbs
    return count


@inline
def _copy_given(
    group: GroupRow,
    ues: Records[UeRow],
    sources: ChannelSources,
    h: Complex,
    qualities: Records[LayerQuality],
) -> None:
    """Fills the last two, at the power that each UE has on the group's PRBs."""
    given = sources.matrices[group.first_value :]
    flat = h.reshape(-1)
    for ue in range(len(ues)):
        gain = precoding.power_gain(ues[ue], group.num_prbs)
        amplitude = np.float32(math.sqrt(gain))
        for layer in range(ues[ue].first_layer, ues[ue].first_layer + ues[ue].num_layers):
            for at in range(layer, len(flat), group.num_layers):
                flat[at] = given[at] * amplitude
            if group.first_quality != NONE:
                qualities[layer] = sources.qualities[group.first_quality + layer]
                qualities[layer].noise *= gain


@inline
def _precode_all(
    group: GroupRow,
    ues: Records[UeRow],
    sources: ChannelSources,
    weight: Real,
    h: Complex,
    qualities: Records[LayerQuality],
) -> None:
    """Adds each UE's layers to the last two, which start as zeros."""
    for index in range(len(ues)):
        ue = ues[index]
        precoder = sources.precoders[ue.precoder]
        layers = layers_of(ue)
        amplitude = math.sqrt(
            10 ** (ue.power_offset_db / 10) * precoding.power_gain(ue, group.num_prbs)
        )
        for place in range(ue.first_band, ue.first_band + ue.num_bands):
            srs_band = sources.srs_bands[place]
            if precoding.common_prbs(srs_band, group):
                iq = sources.iq[ue.first_iq + srs_band.first_iq :]
                precoding.precode(group, srs_band, iq, precoder, amplitude, weight, h[:, :, layers])
                precoding.add_quality(group, srs_band, precoder, amplitude, qualities[layers])
