"""Each UE's SINR on each number of PRBs, roughly. Fewer PRBs concentrate a limited power."""

import math

import numpy as np

from linkadapt.arrays import Doubles2D, Ints1D, Real
from linkadapt.channel.linalg import error_covariance, power
from linkadapt.channel.precoders import MAX_LAYERS_PER_UE
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.variants.ports import behind_receiver
from linkadapt.variants.precoder_search import (
    Layers,
    PortGroup,
    add_layers,
    find_layer_gram,
    gain_of,
)


@kernel
def sinrs_by_size(group: PortGroup, places: Ints1D, near_prbs: int, max_prbs: int) -> Doubles2D:
    """In dB, [UEs, max_prbs + 1]: that of the flat channel with the same capacity behind LMMSE.

    `places` are those of the UEs' precoders. The interference is taken as it is on `near_prbs`.
    """
    channel = group.channel
    size = group.channel.gram.shape[1]
    layers = Layers(np.empty(size, np.int64), np.empty((size, MAX_LAYERS_PER_UE), np.complex128))
    count = 0
    for ue in range(len(places)):
        count = add_layers(group, ue, places[ue], near_prbs, layers, count)
    num_samples = len(channel.gram)
    sinrs = np.zeros((count, num_samples + LANES), np.float32)  # with room for a last SIMD step
    snrs = np.zeros(count)  # each layer's mean at one antenna
    gram = np.empty((count, count), np.complex128)
    covariance = np.empty((count, count), np.complex128)
    for sample in range(num_samples):
        find_layer_gram(group, channel.gram[sample], layers, count, gram)
        error_covariance(gram, count, covariance)
        for k in range(count):
            sinrs[k, sample] = max(1 / max(covariance[k, k].real, 1e-12) - 1, 0.0)
            snrs[k] += gram[k, k].real / (num_samples * channel.num_antennas)

    out_db = np.zeros((len(places), max_prbs + 1))
    widths = np.zeros(sinrs.shape[1], np.float32)
    for prbs in range(1, max_prbs + 1):
        num_used = _fill_widths(channel.ends, prbs, widths)
        first_layer = 0
        for ue in range(len(places)):
            gain = gain_of(group.ues[ue], prbs) / gain_of(group.ues[ue], near_prbs)
            rank = group.precoders[places[ue]].rank
            nats = simd.full(0.0)
            for layer in range(first_layer, first_layer + rank):
                column = _strongest_column(group, layers, layer)
                noise, distortion = behind_receiver(
                    channel, column, prbs, count, gain * snrs[layer]
                )
                for first in range(0, num_used, LANES):
                    known = gain * simd.load(sinrs, layer * sinrs.shape[1] + first)
                    nats += simd.load(widths, first) * simd.log(
                        1 + known / (noise + distortion * known)
                    )
            mean_nats = simd.total(nats) / (prbs * rank)
            out_db[ue, prbs] = 10 * math.log10(max(math.expm1(mean_nats), 1e-6))
            first_layer += rank
    return out_db


@inline
def _fill_widths(ends: Real, num_prbs: int, widths: Real) -> int:
    """The PRBs of each sample among the first `num_prbs`. Returns how many samples have any."""
    count = 0
    start = 0.0
    while count < len(ends) and start < num_prbs:
        widths[count] = min(ends[count], num_prbs) - start
        start = ends[count]
        count += 1
    return count


@inline
def _strongest_column(group: PortGroup, layers: Layers, layer: int) -> int:
    ue = group.ues[layers.owners[layer]]
    weights = layers.weights[layer]
    strongest = 0
    for port in range(1, ue.num_columns):
        if power(weights[port]) > power(weights[strongest]):
            strongest = port
    return int(ue.first_column + strongest)
