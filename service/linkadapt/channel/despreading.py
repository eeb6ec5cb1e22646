"""What a layer with transform precoding (TS 38.211 clause 6.3.1.4) sees after the inverse DFT."""

from collections.abc import Mapping

import numpy as np

from linkadapt.arrays import Complex, Flags
from linkadapt.channel.batch import ChannelBatch, GroupSpan, samples_of
from linkadapt.channel.linalg import lmmse_sinr


def despread(gram: Complex, precoded: Flags) -> Complex:
    """Separate channels with each layer's LMMSE SINR, after de-spreading if it is precoded.

    The inverse DFT gives every symbol the mean of the subcarriers' errors:
    1 / (1 + SINR) = mean(1 / (1 + SINRₖ)). `gram` and the result are [samples, layers, layers],
    and `precoded` is [layers].
    """
    sinr = lmmse_sinr(np.ascontiguousarray(gram))
    spread = 1 / np.mean(1 / (1 + sinr), axis=0) - 1
    diagonal = np.where(precoded, spread, sinr)
    return np.asarray(diagonal[..., None] * np.eye(len(precoded)), np.complex128)


def despread_groups(channels: ChannelBatch, precoded: Mapping[int, Flags]) -> ChannelBatch:
    """The batch, with `despread` applied to each group whose index is in `precoded`."""
    gram, spans = channels.gram.copy(), list(map(GroupSpan._make, channels.groups.tolist()))
    for index, layers in precoded.items():
        own = gram[samples_of(spans[index]), : len(layers), : len(layers)]
        own[:] = despread(own, layers)
    return ChannelBatch.of(channels.groups, gram)
