"""Linear equalisers as separate channels, one for each layer, with the SINR that each leaves.

That serves zero forcing, whose error is Gaussian noise alone, and transform precoding
(TS 38.211 clause 6.3.1.4), where the inverse DFT mixes the subcarriers' errors.
"""

import math
from collections.abc import Mapping

import numpy as np

from linkadapt.arrays import Complex, Flags, Real, Records
from linkadapt.channel.batch import (
    MAX_STD_DB,
    ChannelBatch,
    GroupSpan,
    LayerLoss,
    equalise,
    samples_of,
)
from linkadapt.channel.linalg import ZERO_FORCING_LOADING, error_covariance, lmmse_sinr
from linkadapt.kernels.compiler import kernel, one_type_kernel

# Where zero forcing falls g dB short of LMMSE on n samples, a few weak directions set its SINR, and
# an estimate hardly shows those. Its variance then grows by this × g² / n. Fitted on UMa.
_SHORTFALL = 0.9


@one_type_kernel
def zero_forced(channels: ChannelBatch) -> ChannelBatch:
    """Each layer alone, at its SINR after zero forcing: 1 / [(HᴴH)⁻¹]ᵢᵢ."""
    separate = _zero_forced(channels.groups, channels.losses, channels.gram)
    losses = channels.losses.copy()
    _widen_by_shortfall(channels, separate, losses)
    return equalise(channels.groups, channels.weight, losses, separate)


@kernel
def _widen_by_shortfall(
    channels: ChannelBatch, separate: Complex, losses: Records[LayerLoss]
) -> None:
    """Leaves a channel that is taken as given with no deviation."""
    for index in range(len(channels.groups)):
        group = channels.groups[index]
        for layer in range(group.num_layers if losses[index, 0].std_db > 0 else 0):
            loss, lmmse_nats, forced_nats = losses[index, layer], 1e-9, 1e-9
            for sample in range(group.first_sample, group.first_sample + group.num_samples):
                weight, error = channels.weight[sample], channels.error_covariance[sample]
                lmmse_nats -= weight * math.log(min(max(error[layer, layer].real, 1e-30), 1.0))
                forced_nats += weight * math.log1p(separate[sample, layer, layer].real)
            shortfall_db = 10 * math.log10(math.expm1(lmmse_nats) / math.expm1(forced_nats))
            variance = loss.std_db**2 + _SHORTFALL * shortfall_db**2 / group.num_samples
            loss.std_db = min(math.sqrt(variance), MAX_STD_DB)


@kernel
def _zero_forced(groups: Records[GroupSpan], losses: Records[LayerLoss], gram: Complex) -> Complex:
    """With a loading λ the SINR is 1 / [(HᴴH + λI)⁻¹]ᵢᵢ − λ: λ times the LMMSE SINR of HᴴH / λ."""
    separate = np.zeros_like(gram)
    scaled, covariance = np.empty_like(gram[0]), np.empty_like(gram[0])
    for index in range(len(groups)):
        group, n = groups[index], groups[index].num_layers
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            loading = ZERO_FORCING_LOADING + losses[index, 0].zero_forcing_loading
            for i in range(n):
                loading += ZERO_FORCING_LOADING * gram[sample, i, i].real
            for i in range(n):
                for j in range(n):
                    scaled[i, j] = gram[sample, i, j] * (1 / loading)
            error_covariance(scaled, n, covariance)
            for i in range(n):
                separate[sample, i, i] = loading * max(1 / covariance[i, i].real - 1, 0.0)
    return separate


def despread(gram: Complex, weight: Real | None, precoded: Flags, *, zero_forcing: bool) -> Complex:
    """Each layer alone at its SINR, after de-spreading if it is precoded.

    The inverse DFT gives every symbol the mean of the subcarriers' error variances. That is
    1 / (1 + SINR) for LMMSE, and 1 / SINR for zero forcing, whose `gram` is already separate.
    `gram` and the result are [samples, layers, layers], `precoded` is [layers], and no `weight`
    means equal ones.
    """
    sinr, bias = lmmse_sinr(np.ascontiguousarray(gram)), 0 if zero_forcing else 1
    with np.errstate(divide="ignore", over="ignore"):  # a null costs zero forcing everything
        spread = 1 / np.average(1 / (bias + sinr), 0, weight) - bias
    diagonal = np.where(precoded, spread, sinr)
    return np.asarray(diagonal[..., None] * np.eye(len(precoded)), np.complex128)


def as_equalised(
    channels: ChannelBatch, precoded: Mapping[int, Flags], *, zero_forcing: bool
) -> ChannelBatch:
    """The batch as a detector's predictor takes it. `precoded` has the layers of each group, by
    its index, that has transform precoding."""
    if zero_forcing:
        channels = zero_forced(channels)
    if not precoded:
        return channels
    gram, spans = channels.gram.copy(), list(map(GroupSpan._make, channels.groups.tolist()))
    for index, layers in precoded.items():
        samples = samples_of(spans[index])
        own = gram[samples, : len(layers), : len(layers)]
        own[:] = despread(own, channels.weight[samples], layers, zero_forcing=zero_forcing)
    return channels.with_gram(gram)
