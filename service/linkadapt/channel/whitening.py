"""From the groups' checked channels, of either kind, to the batch that predictors take."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Complex, Real, Records, from_columns, from_tuples, zeros
from linkadapt.channel.batch import ChannelBatch, GroupSpan, LayerLoss, equal_spans
from linkadapt.channel.estimate import MAX_SNR, Matrices
from linkadapt.channel.estimation_error import Pilots, ReceiverLaw
from linkadapt.channel.losses import LossyGroup, apply_losses
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.soundings import Place, Soundings, precode_groups
from linkadapt.kernels.compiler import summing_kernel
from linkadapt.nr.tbs import MAX_PRBS

_LEAST_NOISE = 1e-300  # so that its inverse is finite


class LossModel(NamedTuple):
    """What `losses` needs to know of a group beside its channel."""

    pilots: Pilots
    is_dmrs: bool = False  # the estimate is the receiver's own, so it has that one's noise
    qualities: Records[LayerQuality] | None = None  # of `Matrices`; reports carry their own


class GroupChannel(NamedTuple):
    source: Matrices | Soundings
    model: LossModel | None  # None takes the channel as given


class _Received(NamedTuple):
    """Where a group's [samples, antennas, layers] lies in the flat array of all channels."""

    first_value: int
    num_antennas: int
    noise_power: float


def whitened_grams(h: Complex, noise_powers: ArrayLike) -> Complex:
    """HᴴH at unit noise as [groups, samples, layers, layers], from `many_in_white_noise`."""
    count, samples, antennas, layers = h.shape
    received = from_columns(
        _Received,
        count,
        first_value=np.arange(count) * h[0].size,
        num_antennas=antennas,
        noise_power=noise_powers,
    )
    gram = _gram_matrices(equal_spans(count, samples, layers), received, h.reshape(-1))
    return gram.reshape(count, samples, layers, layers)


def gram_of(channel: Matrices) -> Complex:
    """HᴴH at unit noise, [samples, layers, layers]."""
    samples, antennas, layers = channel.shape
    spans = from_tuples(GroupSpan, [GroupSpan(0, samples, layers)])
    received = from_tuples(_Received, [_Received(0, antennas, channel.noise_power)])
    return _gram_matrices(spans, received, channel.h.flatten())


def whiten_groups(channels: Sequence[GroupChannel], receiver: ReceiverLaw) -> ChannelBatch:
    """Also takes the `receiver`'s losses off the groups that have a `model`."""
    spans, received, weights, first_sample, first_value = [], [], [], 0, 0
    for source, _ in channels:
        samples, antennas, layers = source.shape
        spans.append(GroupSpan(first_sample, samples, layers))
        received.append(
            _Received(
                first_value, antennas, source.noise_power if isinstance(source, Matrices) else 1.0
            )
        )
        weight = source.weight if isinstance(source, Matrices) else source.grid.weight
        weights.append(_equal_weights(samples) if weight is None else weight)
        first_sample += samples
        first_value += samples * antennas * layers
    shape = (len(channels), max([span.num_layers for span in spans]))
    h, qualities = np.empty(first_value, np.complex64), zeros(LayerQuality, *shape)
    sounded, lossy = [], []
    for index, (source, model) in enumerate(channels):
        first_value, antennas, _ = received[index]
        if isinstance(source, Matrices):
            h[first_value : first_value + source.h.size] = source.h.ravel()
        else:
            sounded.append((source, Place(index, first_value)))
        if model is not None:
            lossy.append(LossyGroup(index, antennas, model.is_dmrs, model.pilots))
            if model.qualities is not None:
                qualities[index, : len(model.qualities)] = model.qualities
    if sounded:
        precode_groups(sounded, h, qualities)
    groups, weight = from_tuples(GroupSpan, spans), np.concatenate(weights)
    gram = _gram_matrices(groups, from_tuples(_Received, received), h)
    losses = zeros(LayerLoss, *shape)
    if lossy:
        apply_losses(
            from_tuples(LossyGroup, lossy), receiver, qualities, groups, weight, gram, losses
        )
    return ChannelBatch.of(groups, weight, losses, gram)


@lru_cache(MAX_PRBS)
def _equal_weights(samples: int) -> Real:
    return np.full(samples, 1 / samples)


@summing_kernel
def _gram_matrices(groups: Records[GroupSpan], received: Records[_Received], h: Complex) -> Complex:
    """HᴴH / noise power, [samples, layers, layers], in double precision.

    A group's noise is raised until no layer is above MAX_SNR.
    """
    samples = most_layers = 0
    for index in range(len(groups)):
        samples += groups[index].num_samples
        most_layers = max(most_layers, groups[index].num_layers)
    gram = np.zeros((samples, most_layers, most_layers), np.complex128)
    for index in range(len(groups)):
        group, antennas = groups[index], received[index].num_antennas
        n, first, strongest = group.num_layers, received[index].first_value, 0.0
        own_h = h[first : first + group.num_samples * antennas * n].reshape(-1, antennas, n)
        own = gram[group.first_sample : group.first_sample + group.num_samples]
        # Each column hᵢ as real numbers, and j·hᵢ. Then hᵢᴴhₖ is two real dot products.
        plain, turned = np.empty((n, 2 * antennas)), np.empty((n, 2 * antennas))
        for sample in range(len(own)):
            for i in range(n):
                for antenna in range(antennas):
                    value = own_h[sample, antenna, i]
                    plain[i, antenna], plain[i, antennas + antenna] = value.real, value.imag
                    turned[i, antenna], turned[i, antennas + antenna] = -value.imag, value.real
                for k in range(i + 1):
                    re = im = 0.0
                    for at in range(2 * antennas):
                        re += plain[i, at] * plain[k, at]
                        im += turned[i, at] * plain[k, at]
                    own[sample, i, k], own[sample, k, i] = complex(re, im), complex(re, -im)
                own[sample, i, i] = re
                strongest = max(strongest, re)
        scale = 1 / max(received[index].noise_power, strongest / MAX_SNR + _LEAST_NOISE)
        parts = own.reshape(-1).view(np.float64)
        for at in range(len(parts)):
            parts[at] *= scale
    return gram
