"""From the Gram matrix of a noisy estimate to that of the known channel on which a real receiver
would decode as well. Every detector's predictor takes it as it is. docs/receiver.md derives it.

Both steps have the form G ← G Z⁻¹ G. For N antennas and L layers, each layer keeps N − L + 1
dimensions to itself, or more where the others are alike. Noise in an estimate adds to all of those.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Real, Record, Records, dtype_of
from linkadapt.channel.batch import MAX_STD_DB, GroupSpan, LayerLoss, samples_of
from linkadapt.channel.estimation_error import (
    Pilots,
    ReceiverLaw,
    floor_share,
    further_floor_share,
    pilot_noise,
)
from linkadapt.channel.linalg import error_covariance
from linkadapt.channel.quality import LEAST_POWER, LayerQuality
from linkadapt.kernels.compiler import inline, one_type_kernel

# These were fitted to the decoding of our own link, on UMa.
_WEAK_ESTIMATE = 1.6  # the bias to take off grows by this much when an estimate is all noise
_LOST_IN_NOISE = 2.0  # a direction with this many times the estimate's noise counts half
_ZERO_FORCING_LOADING = 0.7  # how much of its estimate's noise regularises zero forcing
# The terms of the variance, in dB², of what stays uncertain of a layer's SINR: see `_variance`.
_LEAST_VARIANCE = 0.02
_UNSEEN_FEW = 0.9
_UNSEEN_WEAK = 1.5
_NOISE_FEW = 145.0
_NOISE_CROWDED = 3.3
_BIAS = 2.6
_MAX_BIAS_SHARE = 2.0
_FURTHER_FLOOR = 1.8
_DB_PER_NAT = 10 / math.log(10)
_TINY = 1e-12  # share of a matrix's diagonal that is added to it, so that it can be inverted


class LossyGroup(NamedTuple):
    """A group that gets the model."""

    number: int  # in the batch
    num_antennas: int
    is_dmrs: bool  # its estimate is the receiver's own, so it has that one's noise
    pilots: Pilots


class _Layer(Record):
    noise: float  # of the estimate, at one antenna
    bias: float  # in each dimension that the layer keeps
    pilot_noise: float  # of the receiver's estimate, at one antenna
    floor_share: float
    further_floor_share: float
    snr: float  # at one antenna
    nats_known: float  # the mean of ln(1 + LMMSE SINR) if the receiver knew the channel,
    nats_real: float  # and as it is


class _Work(NamedTuple):
    """Room for [layers, layers] each."""

    middle: Complex
    inverse: Complex
    product: Complex


_LAYER = dtype_of(_Layer)


@one_type_kernel
def apply_losses(
    lossy: Records[LossyGroup],
    receiver: ReceiverLaw,
    qualities: Records[LayerQuality],
    spans: Records[GroupSpan],
    weight: Real,
    gram: Complex,
    losses: Records[LayerLoss],
) -> None:
    """Changes `gram` [samples, layers, layers], and fills `losses`. Like `qualities`, that is
    [all groups, layers]."""
    work = _Work(np.empty_like(gram[0]), np.empty_like(gram[0]), np.empty_like(gram[0]))
    room: Any = np.empty(gram.shape[1], _LAYER)
    for at in range(len(lossy)):
        group, span = lossy[at], spans[lossy[at].number]
        own, shares = gram[samples_of(span)], weight[samples_of(span)]
        layers = room[: span.num_layers]
        _describe(group, receiver, qualities[group.number, :], own, shares, layers)
        for sample in range(len(own)):
            kept = _kept_in_sample(own[sample], group.num_antennas, layers, work)
            _take_bias_off(own[sample], kept, layers, work)
            _add_capacities(own[sample], shares[sample], layers, work, True)
            _through_receiver(own[sample], kept, receiver, layers, work)
            _add_capacities(own[sample], shares[sample], layers, work, False)
        _report(group, qualities[group.number, :], layers, len(own), losses[group.number, :])


@inline
def _kept(group: LossyGroup, layers: Records[_Layer]) -> int:
    return max(group.num_antennas - len(layers) + 1, 1)


@inline
def _kept_in_sample(gram: Complex, antennas: int, layers: Records[_Layer], work: _Work) -> float:
    """The dimensions that a layer keeps. The others take none for a direction of theirs that is
    lost in the noise, and tr(B (G + B)⁻¹) counts those, for B = 2N × each layer's noise."""
    n, lost = len(layers), 0.0
    for i in range(n):
        for j in range(n):
            work.middle[i, j] = gram[i, j]
        work.middle[i, i] += _LOST_IN_NOISE * antennas * layers[i].noise
    _invert_loaded(work.middle, n, work.inverse)
    for i in range(n):
        lost += _LOST_IN_NOISE * antennas * layers[i].noise * work.inverse[i, i].real
    return max(antennas - (n - 1) * (1 - lost / n), 1.0)


@inline
def _describe(
    group: LossyGroup,
    receiver: ReceiverLaw,
    qualities: Records[LayerQuality],
    gram: Complex,
    weight: Real,
    layers: Records[_Layer],
) -> None:
    for i in range(len(layers)):
        layer, quality, measured = layers[i], qualities[i], 0.0
        for sample in range(len(gram)):
            measured += weight[sample] * gram[sample, i, i].real / group.num_antennas
        layer.snr = max(measured - quality.noise, LEAST_POWER)
        layer.nats_known = layer.nats_real = 0.0
        layer.pilot_noise = pilot_noise(receiver, group.pilots, layer.snr, quality.selectivity)
        layer.floor_share = floor_share(receiver, group.pilots, quality.selectivity, len(layers))
        layer.further_floor_share = further_floor_share(
            receiver, group.pilots, quality.selectivity, len(layers)
        )
        if group.is_dmrs:
            quality.noise = layer.pilot_noise
        noise_share = quality.noise / max(measured, quality.noise, LEAST_POWER)
        layer.noise, layer.bias = quality.noise, quality.noise * (1 + _WEAK_ESTIMATE * noise_share)


@inline
def _take_bias_off(gram: Complex, kept: float, layers: Records[_Layer], work: _Work) -> None:
    """Z = G + A + A (G + A / 10)⁻¹ A, with `kept` × each layer's bias on the diagonal of A.

    That turns an eigenvalue λ into λ − a where λ is well above the bias a, and never below 0.
    """
    n, total_bias = len(layers), 0.0
    for i in range(n):
        total_bias += layers[i].bias
        for j in range(n):
            work.middle[i, j] = gram[i, j]
        work.middle[i, i] += kept * layers[i].bias / 10
    if total_bias == 0:
        return
    _invert_loaded(work.middle, n, work.inverse)
    for i in range(n):
        for j in range(n):
            biases = kept**2 * layers[i].bias * layers[j].bias
            work.middle[i, j] = gram[i, j] + biases * work.inverse[i, j]
        work.middle[i, i] += kept * layers[i].bias
    _around_inverse(gram, n, work)


@inline
def _through_receiver(
    gram: Complex, kept: float, receiver: ReceiverLaw, layers: Records[_Layer], work: _Work
) -> None:
    """A receiver acts on Ĥᴴy = G x + w, and Z is the covariance of w:

        Z = (1 + Σ (ε + φρ)) G + kept × diag(ε) + G diag(φ + EVM²) G,

    for each layer's pilot noise ε, floor share φ and SNR ρ. The first term is the noise and all
    estimation errors, the second the noise that a noisy estimate lets in, and the third the
    distortion that arrives from a layer's own direction.
    """
    n, noise = len(layers), receiver.noise_rise
    for i in range(n):
        noise += receiver.noise_rise * layers[i].pilot_noise + layers[i].floor_share * layers[i].snr
    for i in range(n):
        for j in range(i + 1):
            total = noise * gram[i, j]
            for k in range(n):
                total += (layers[k].floor_share + receiver.distortion) * gram[i, k] * gram[k, j]
            work.middle[i, j], work.middle[j, i] = total, total.conjugate()
        work.middle[i, i] += kept * receiver.noise_rise * layers[i].pilot_noise
    _around_inverse(gram, n, work)


@inline
def _around_inverse(gram: Complex, n: int, work: _Work) -> None:
    """G ← G Z⁻¹ G for Z in `work.middle`. With Z = LDLᴴ that is XᴴD⁻¹X for X = L⁻¹G, which
    rounding cannot make indefinite."""
    middle, x = work.middle, work.product
    for i in range(n):
        work.inverse[i, i] = _TINY * middle[i, i].real + 1e-30
        for j in range(n):
            x[i, j] = gram[i, j]
    for k in range(n):
        least = work.inverse[k, k].real
        scale = middle[k, k] = 1 / (max(middle[k, k].real, 0.0) + least)
        for i in range(k + 1, n):
            factor = middle[i, k] * scale
            for j in range(k + 1, n):
                middle[i, j] -= factor * middle[k, j]
            for j in range(n):
                x[i, j] -= factor * x[k, j]
    for i in range(n):
        for j in range(i + 1):
            total = 0j
            for k in range(n):
                total += x[k, i].conjugate() * x[k, j] * middle[k, k].real
            gram[i, j], gram[j, i] = total, total.conjugate()


@inline
def _invert_loaded(matrix: Complex, n: int, out: Complex) -> None:
    """(M + δI)⁻¹ for a tiny δ. Consumes `matrix`."""
    loading = 1e-30
    for i in range(n):
        loading += _TINY * matrix[i, i].real
    for i in range(n):
        for j in range(n):
            matrix[i, j] *= 1 / loading
    error_covariance(matrix, n, out)
    for i in range(n):
        for j in range(n):
            out[i, j] *= 1 / loading


@inline
def _add_capacities(
    gram: Complex, weight: float, layers: Records[_Layer], work: _Work, is_known: bool
) -> None:
    error_covariance(gram, len(layers), work.inverse)
    for i in range(len(layers)):
        nats = -weight * math.log(min(max(work.inverse[i, i].real, 1e-30), 1.0))
        if is_known:
            layers[i].nats_known += nats
        else:
            layers[i].nats_real += nats


@inline
def _report(
    group: LossyGroup,
    qualities: Records[LayerQuality],
    layers: Records[_Layer],
    samples: int,
    losses: Records[LayerLoss],
) -> None:
    """A mean over w PRBs hides the share 1 − 1 / (1 + selectivity × w² / 12) of a channel. Each
    layer feels that of the whole group, since the others interfere with it."""
    hidden = total_snr = floor_noise = loading = slopes = 0.0
    for i in range(len(layers)):
        spread = qualities[i].selectivity * qualities[i].prbs_per_sample ** 2 / 12
        hidden, total_snr = hidden + layers[i].snr * spread, total_snr + layers[i].snr
        floor_noise += layers[i].further_floor_share * layers[i].snr
        slopes += qualities[i].selectivity * layers[i].snr
        loading += (
            _ZERO_FORCING_LOADING * _kept(group, layers) * layers[i].pilot_noise / len(layers)
        )
    unseen = math.sqrt(hidden / (total_snr + hidden))
    for i in range(len(layers)):
        layer, loss = layers[i], losses[i]
        known = max(math.expm1(layer.nats_known), LEAST_POWER)
        loss.loss_db = _DB_PER_NAT * math.log(known / max(math.expm1(layer.nats_real), LEAST_POWER))
        variance = _variance(
            layer.nats_known,
            unseen,
            qualities[i].noise / (layer.snr * group.num_antennas),
            _kept(group, layers) * qualities[i].noise / known,
            _DB_PER_NAT * math.log1p(floor_noise + layer.further_floor_share * known),
            samples,
            len(layers),
        )
        loss.std_db = min(math.sqrt(variance), MAX_STD_DB)
        loss.zero_forcing_loading = loading / (1 + loading)
        exposure = slopes + qualities[i].selectivity * known
        loss.floor_exposure = exposure * math.exp(-loss.loss_db / _DB_PER_NAT)


@inline
def _variance(
    nats: float,
    unseen: float,
    noise: float,
    bias_share: float,
    floor_db: float,
    samples: int,
    layers: int,
) -> float:
    """Of a layer whose ln(1 + SINR) is `nats`, in dB².

    - `unseen` is the amplitude of the group's channel that the samples' means hide. It tells on few
      samples, and on a weak layer, whose delays the receiver can hardly measure.
    - `noise` is the estimate's, over the layer's energy in a sample. It averages out over the
      samples, but not what it does to the separation from each other layer.
    - `bias_share` is the bias that was taken off, over the SINR that is left.
    - `floor_db` is the loss to a floor beyond Wiener's. It hangs on late paths, which an SRS hides.
    """
    return (
        _LEAST_VARIANCE
        + unseen * (_UNSEEN_FEW * nats / samples + _UNSEEN_WEAK * math.exp(-nats))
        + noise * (_NOISE_FEW / samples + _NOISE_CROWDED * (layers - 1))
        + _BIAS * min(bias_share, _MAX_BIAS_SHARE) ** 2
        + _FURTHER_FLOOR * floor_db
    )
