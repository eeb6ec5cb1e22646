"""The whitened channels of many groups, with the LMMSE quantities that detectors start from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    ComplexDoubles3D,
    Doubles1D,
    Record,
    Records,
    Records2D,
    Singles2D,
    from_columns,
    zeros,
)
from linkadapt.channel import blocks
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.complex_lanes import STORED_LANES, WIDTH, full
from linkadapt.kernels.simd import LANES, Vec

# Samples × layers in one batch: about as many as keep a search within the processor's cache.
BATCH_SIZE = 8192
MAX_STD_DB = 6.0  # of an SINR of which nothing is known but the mean power
DB_PER_NAT = 10 / math.log(10)
LEAST_RATIO = 1e-4  # −40 dB, where the AWGN curves start
_GREATEST_RATIO = 1e30  # within single precision


class GroupSpan(Record):
    """Where a group lies in the arrays of a batch."""

    first_sample: int
    num_samples: int
    num_layers: int


class LayerLoss(Record):
    """What `losses` did to a layer. All 0 for a channel that is taken as given."""

    loss_db: float  # of its LMMSE SINR, against a receiver that knows the channel
    std_db: float  # of what stays uncertain of that SINR
    floor_variance: float  # the part of its square that a floor beyond Wiener's makes
    # The noise in the receiver's estimate acts on zero forcing as this loading would.
    zero_forcing_loading: float
    # A further `smoothing_floor` of φ would take the factor 1 + φ × this off its SINR.
    floor_exposure: float
    transform_precoding: bool  # Its loss to de-spreading is still to come: see `separation`.


class ChannelBatch(NamedTuple):
    """Channels H at white noise of power 1. A detector's BMDR depends on H only through HᴴH.

    The samples of one group follow those of another. The layer axes have the size of the largest
    group, and a smaller group uses their first entries.
    """

    groups: Records[GroupSpan]
    weight: Doubles1D  # each sample's share of its group's allocation, [samples]
    losses: Records2D[LayerLoss]  # [groups, layers]
    gram: ComplexDoubles3D  # HᴴH, [samples, layers, layers]
    error_covariance: ComplexDoubles3D  # of the LMMSE estimate, C = (HᴴH + I)⁻¹, in the same shape
    snr_db: Singles2D  # of a layer with no interference: (HᴴH)ᵢᵢ, [samples, layers]
    lmmse_sinr_db: Singles2D  # 1 / Cᵢᵢ − 1, [samples, layers]
    ends: Doubles1D  # the running sum of `weight` within each group, [samples]

    def with_gram(self, gram: Complex) -> "ChannelBatch":
        return equalise(self.groups, self.weight, self.losses, gram)

    @classmethod
    def of_equal_groups(cls, gram: Complex) -> "ChannelBatch":
        """From HᴴH as [groups, samples, layers, layers], with samples of equal weight."""
        count, samples, layers, _ = gram.shape
        spans = from_columns(
            GroupSpan,
            count,
            first_sample=np.arange(count) * samples,
            num_samples=samples,
            num_layers=layers,
        )
        weight = np.full(count * samples, 1 / samples)
        by_sample = np.require(gram, np.complex128, ["C", "W"]).reshape(-1, layers, layers)
        return equalise(spans, weight, zeros(LayerLoss, count, layers), by_sample)


def equal_batches(shape: Sequence[int]) -> list[slice]:
    """Cuts the groups of an array [groups, samples, ..., layers] into batches."""
    step = max(1, BATCH_SIZE // (shape[1] * shape[-1]))
    return [slice(first, first + step) for first in range(0, shape[0], step)]


@inline
def samples_of(group: GroupSpan) -> slice:
    return slice(group.first_sample, group.first_sample + group.num_samples)


@inline
def decibels(ratio: Vec) -> Vec:
    return DB_PER_NAT * simd.log(simd.clip(ratio, LEAST_RATIO, _GREATEST_RATIO))


def equalise(
    groups: Records[GroupSpan], weight: Doubles1D, losses: Records2D[LayerLoss], gram: Complex
) -> ChannelBatch:
    """Adds the fields that follow from these."""
    return ChannelBatch(groups, weight, losses, gram, *_equalise(groups, weight, gram))


@kernel
def _equalise(
    groups: Records[GroupSpan], weight: Doubles1D, gram: ComplexDoubles3D
) -> tuple[ComplexDoubles3D, Singles2D, Singles2D, Doubles1D]:
    """The last four fields of a `ChannelBatch`."""
    samples, layers, _ = gram.shape
    covariance = np.zeros_like(gram)
    ends = np.empty(samples)
    size = samples * layers
    ratios = np.ones(2 * size + LANES, np.float32)  # both, with room for a last SIMD step
    snr = ratios[:size].reshape(samples, layers)
    sinr = ratios[size : 2 * size].reshape(samples, layers)
    block: Any = np.empty((layers, layers), STORED_LANES)
    for index in range(len(groups)):
        group = groups[index]
        group_gram = gram[samples_of(group)]
        group_covariance = covariance[samples_of(group)]
        for first in range(0, group.num_samples, WIDTH):
            blocks.load(group_gram[first:], group.num_layers, block)
            blocks.invert(block, group.num_layers, full(1.0))
            blocks.store(block, group.num_layers, group_covariance[first:])
        end = 0.0
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            end += weight[sample]
            ends[sample] = end
            for layer in range(group.num_layers):
                snr[sample, layer] = gram[sample, layer, layer].real
                sinr[sample, layer] = 1 / covariance[sample, layer, layer].real - 1
    for at in range(0, 2 * size, LANES):
        simd.store(ratios, at, decibels(simd.load(ratios, at)))
    return covariance, snr, sinr, ends
