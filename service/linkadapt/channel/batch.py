"""The whitened channels of many groups, with the LMMSE quantities that detectors start from."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from linkadapt.arrays import Complex, Real, Record, Records, dtype_of
from linkadapt.channel import blocks
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.complex_lanes import CELL, WIDTH, full
from linkadapt.kernels.simd import LANES, Vec

_T = TypeVar("_T")
# Samples × layers in one batch: about as many as keep a search within the processor's cache.
_BATCH_SIZE = 4096
MAX_STD_DB = 6.0  # of an SINR of which nothing is known but the mean power
_LEAST_RATIO = 1e-4  # −40 dB, where the AWGN curves start
_GREATEST_RATIO = 1e30  # within single precision


class GroupSpan(NamedTuple):
    """Where a group lies in the arrays of a batch."""

    first_sample: int
    num_samples: int
    num_layers: int


class LayerLoss(Record):
    """What `losses` did to a layer. All 0 for a channel that is taken as given."""

    loss_db: float  # of its LMMSE SINR, against a receiver that knows the channel
    std_db: float  # of what stays uncertain of that SINR
    # The noise in the receiver's estimate acts on zero forcing as this loading would.
    zero_forcing_loading: float
    # A further `smoothing_floor` of φ would take the factor 1 + φ × this off its SINR.
    floor_exposure: float


_SPAN, _LOSS = dtype_of(GroupSpan), dtype_of(LayerLoss)


class ChannelBatch(NamedTuple):
    """Channels H at white noise of power 1. A detector's BMDR depends on H only through HᴴH.

    The samples of one group follow those of another. The layer axes have the size of the largest
    group, and a smaller group uses their first entries.
    """

    groups: Records[GroupSpan]
    weight: Real  # each sample's share of its group's allocation, [samples]
    losses: Records[LayerLoss]  # [groups, layers]
    gram: Complex  # HᴴH, [samples, layers, layers]
    error_covariance: Complex  # of the LMMSE estimate: C = (HᴴH + I)⁻¹, [samples, layers, layers]
    snr_db: Real  # of a layer with no interference: (HᴴH)ᵢᵢ, [samples, layers]
    lmmse_sinr_db: Real  # 1 / Cᵢᵢ − 1, [samples, layers]
    ends: Real  # the running sum of `weight` within each group, [samples]

    def with_gram(self, gram: Complex) -> "ChannelBatch":
        return equalise(self.groups, self.weight, self.losses, gram)

    @classmethod
    def of_equal_groups(cls, gram: Complex) -> "ChannelBatch":
        """From HᴴH as [groups, samples, layers, layers], with samples of equal weight."""
        return equalise_alike(np.require(gram, np.complex128, ["C", "W"]))


@inline
def fits_one_batch(samples: int, layers: int) -> bool:
    return samples * layers <= _BATCH_SIZE


def in_batches(groups: Iterable[_T], shape_of: Callable[[_T], Sequence[int]]) -> Iterator[list[_T]]:
    """Cuts groups into runs that each make one batch. A busy cell's slot is a single run.

    A group's shape starts with its samples and ends with its layers.
    """
    batch: list[_T] = []
    samples = layers = 0
    for group in groups:
        shape = shape_of(group)
        samples, layers = samples + shape[0], max(layers, shape[-1])
        if batch and not fits_one_batch(samples, layers):
            yield batch
            batch, samples, layers = [], shape[0], shape[-1]
        batch.append(group)
    if batch:
        yield batch


def equal_batches(shape: Sequence[int]) -> list[slice]:
    """As `in_batches`, for the groups of an array [groups, samples, ..., layers]."""
    step = max(1, _BATCH_SIZE // (shape[1] * shape[-1]))
    return [slice(first, first + step) for first in range(0, shape[0], step)]


@inline
def samples_of(group: GroupSpan) -> slice:
    return slice(group.first_sample, group.first_sample + group.num_samples)


@inline
def decibels(ratio: Vec) -> Vec:
    return 10 / math.log(10) * simd.log(simd.clip(ratio, _LEAST_RATIO, _GREATEST_RATIO))


@one_type_kernel
def equalise(
    groups: Records[GroupSpan], weight: Real, losses: Records[LayerLoss], gram: Complex
) -> ChannelBatch:
    """Adds the fields that follow from these."""
    samples, layers, _ = gram.shape
    covariance, size = np.zeros_like(gram), samples * layers
    ratios = np.ones(2 * size + LANES, np.float32)  # both, with room for a last SIMD step
    snr = ratios[:size].reshape(samples, layers)
    sinr = ratios[size : 2 * size].reshape(samples, layers)
    ends = np.empty(samples)
    block: Any = np.empty((layers, layers), CELL)
    for index in range(len(groups)):
        group, end = groups[index], 0.0
        own, own_covariance = gram[samples_of(group)], covariance[samples_of(group)]
        for first in range(0, len(own), WIDTH):
            blocks.load(own[first:], group.num_layers, block)
            blocks.invert(block, group.num_layers, full(1.0))
            blocks.store(block, group.num_layers, own_covariance[first:])
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            ends[sample] = end = end + weight[sample]
            for layer in range(group.num_layers):
                snr[sample, layer] = gram[sample, layer, layer].real
                sinr[sample, layer] = 1 / covariance[sample, layer, layer].real - 1
    for at in range(0, 2 * size, LANES):
        simd.store(ratios, at, decibels(simd.load(ratios, at)))
    return ChannelBatch(groups, weight, losses, gram, covariance, snr, sinr, ends)


@one_type_kernel
def equalise_alike(gram: Complex) -> ChannelBatch:
    """As `ChannelBatch.of_equal_groups`, for a contiguous array that we made ourselves."""
    count, samples, layers, _ = gram.shape
    spans: Any = np.empty(count, _SPAN)
    for index in range(count):
        span = spans[index]
        span.first_sample, span.num_samples, span.num_layers = index * samples, samples, layers
    losses: Any = np.zeros((count, layers), _LOSS)
    weight = np.full(count * samples, 1 / samples)
    return equalise(spans, weight, losses, gram.reshape(count * samples, layers, layers))
