"""Linear equalisers as separate channels, one for each layer, with the SINR that each leaves.

That serves zero forcing, whose error is Gaussian noise alone, and transform precoding
(TS 38.211 clause 6.3.1.4), where the inverse DFT mixes the subcarriers' errors.
"""

import math

import numpy as np

from linkadapt.arrays import Complex, Records2D
from linkadapt.channel.batch import MAX_STD_DB, ChannelBatch, LayerLoss, equalise
from linkadapt.channel.linalg import ZERO_FORCING_LOADING, error_covariance
from linkadapt.kernels.compiler import inline, kernel

# Where zero forcing falls g dB short of LMMSE on n samples, a few weak directions set its SINR, and
# an estimate hardly shows those. Its variance then grows by this × g² / n. Fitted on UMa.
_SHORTFALL = 0.9


def zero_forced(channels: ChannelBatch) -> ChannelBatch:
    """Each layer alone, at its SINR after zero forcing: 1 / [(HᴴH)⁻¹]ᵢᵢ."""
    losses = channels.losses.copy()
    separate = _zero_force(channels, losses)
    return equalise(channels.groups, channels.weight, losses, separate)


def despread(channels: ChannelBatch, *, zero_forcing: bool) -> ChannelBatch:
    """In a group with transform precoding, each layer alone at its SINR after the inverse DFT.

    That gives every symbol the mean of the subcarriers' error variances: 1 / (1 + SINR) for LMMSE,
    and 1 / SINR for `channels` that are `zero_forced`.
    """
    if b"\1" not in channels.losses["transform_precoding"].tobytes():  # NumPy's `any` is slow
        return channels
    return channels.with_gram(_despread(channels, 0.0 if zero_forcing else 1.0))


@kernel
def _zero_force(channels: ChannelBatch, losses: Records2D[LayerLoss]) -> Complex:
    """The diagonal Gram matrices. Widens the deviations in `losses`.

    With a loading λ the SINR is 1 / [(HᴴH + λI)⁻¹]ᵢᵢ − λ: λ times the LMMSE SINR of HᴴH / λ.
    """
    gram = channels.gram
    separate = np.zeros_like(gram)
    scaled = np.empty_like(gram[0])
    covariance = np.empty_like(gram[0])
    for index in range(len(channels.groups)):
        group = channels.groups[index]
        n = group.num_layers
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            loading = ZERO_FORCING_LOADING + losses[index, 0].zero_forcing_loading
            for i in range(n):
                loading += ZERO_FORCING_LOADING * gram[sample, i, i].real
            for i in range(n):
                for j in range(n):
                    scaled[i, j] = gram[sample, i, j] * (1 / loading)
            error_covariance(scaled, n, covariance)
            for i in range(n):
                separate[sample, i, i] = loading * _sinr(covariance[i, i].real)
        if losses[index, 0].std_db > 0:  # A channel that is taken as given gets no deviation.
            for layer in range(n):
                _widen_by_shortfall(channels, separate, index, layer, losses[index, layer])
    return separate


@inline
def _widen_by_shortfall(
    channels: ChannelBatch, separate: Complex, index: int, layer: int, loss: LayerLoss
) -> None:
    group = channels.groups[index]
    lmmse_nats = forced_nats = 1e-9
    for sample in range(group.first_sample, group.first_sample + group.num_samples):
        error = min(max(channels.error_covariance[sample, layer, layer].real, 1e-30), 1.0)
        lmmse_nats -= channels.weight[sample] * math.log(error)
        forced_nats += channels.weight[sample] * math.log1p(separate[sample, layer, layer].real)
    shortfall_db = 10 * math.log10(math.expm1(lmmse_nats) / math.expm1(forced_nats))
    variance = loss.std_db**2 + _SHORTFALL * shortfall_db**2 / group.num_samples
    loss.std_db = min(math.sqrt(variance), MAX_STD_DB)


@kernel
def _despread(channels: ChannelBatch, bias: float) -> Complex:
    """The Gram matrices, where a subcarrier's error variance is 1 / (`bias` + SINR)."""
    gram = channels.gram.copy()
    covariance = channels.error_covariance
    for index in range(len(channels.groups)):
        group = channels.groups[index]
        has_precoding = False
        for layer in range(group.num_layers):
            has_precoding |= channels.losses[index, layer].transform_precoding
        if not has_precoding:
            continue
        samples = range(group.first_sample, group.first_sample + group.num_samples)
        for layer in range(group.num_layers):
            mean_error = 0.0
            for sample in samples:
                sinr = _sinr(covariance[sample, layer, layer].real)
                mean_error += channels.weight[sample] / max(bias + sinr, 1e-300)
                gram[sample, layer, :] = 0
                gram[sample, layer, layer] = sinr
            if channels.losses[index, layer].transform_precoding:
                for sample in samples:
                    gram[sample, layer, layer] = max(1 / mean_error - bias, 0.0)
    return gram


@inline
def _sinr(error: float) -> float:
    """After unbiased LMMSE equalisation, from its error's variance."""
    return max(1 / error - 1, 0.0)
