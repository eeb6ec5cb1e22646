"""From the checked channels of a batch's groups, of either kind, to HᴴH at unit noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Complex, Records, from_columns, from_tuples
from linkadapt.channel.batch import ChannelBatch, GroupSpan, equal_spans
from linkadapt.channel.estimate import MAX_SNR, Matrices
from linkadapt.channel.soundings import Soundings, precode_groups
from linkadapt.kernels.compiler import summing_kernel

GroupChannel = Matrices | Soundings
_LEAST_NOISE = 1e-300  # so that its inverse is finite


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


def whiten_groups(channels: Sequence[GroupChannel]) -> ChannelBatch:
    spans, received, first_sample, first_value = [], [], 0, 0
    for channel in channels:
        samples, antennas, layers = channel.shape
        noise_power = channel.noise_power if isinstance(channel, Matrices) else 1.0
        spans.append(GroupSpan(first_sample, samples, layers))
        received.append(_Received(first_value, antennas, noise_power))
        first_sample += samples
        first_value += samples * antennas * layers
    h, sounded = np.empty(first_value, np.complex64), []
    for channel, (first, _, _) in zip(channels, received, strict=True):
        if isinstance(channel, Matrices):
            h[first : first + channel.h.size] = channel.h.ravel()
        else:
            sounded.append((channel, first))
    if sounded:
        precode_groups(sounded, h)
    groups = from_tuples(GroupSpan, spans)
    return ChannelBatch.of(groups, _gram_matrices(groups, from_tuples(_Received, received), h))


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
