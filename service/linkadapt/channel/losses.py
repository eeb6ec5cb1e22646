"""From the Gram matrix of a noisy estimate to that of the known channel on which a real receiver
would decode as well. Every detector's predictor takes it as it is. docs/receiver.md derives it.

Both steps have the form G ← G Z⁻¹ G. For N antennas and L layers, each layer keeps N − L + 1
dimensions to itself, or more where the others are alike. Noise in an estimate adds to all of those.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    ComplexDoubles3D,
    Doubles1D,
    Real,
    Record,
    Records,
    Records2D,
    dtype_of,
)
from linkadapt.channel import blocks
from linkadapt.channel.batch import DB_PER_NAT, MAX_STD_DB, GroupSpan, LayerLoss, samples_of
from linkadapt.channel.blocks import Block
from linkadapt.channel.estimation_error import (
    EstimateLaw,
    ReceiverLaw,
    floor_share,
    further_floor_share,
    pilot_noise,
    pilots_of,
)
from linkadapt.channel.quality import LEAST_POWER, LayerQuality
from linkadapt.columns import GroupRow, UeRow
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.kernels.complex_lanes import (
    STORED_LANES,
    WIDTH,
    CVec,
    conj,
    full,
    get,
    maximum,
    put,
    real,
    reciprocal,
)

_LOST_IN_NOISE = 2.0  # a direction with this many times the estimate's noise counts half
_ZERO_FORCING_LOADING = 0.7  # how much of its estimate's noise regularises zero forcing
_MAX_BIAS_SHARE = 2.0
_TINY = 1e-12  # share of a matrix's diagonal that is added to it, so that it can be inverted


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
    """Room for a block each."""

    gram: Block
    middle: Block
    other: Block


_LAYER = dtype_of(_Layer)
_LOSS = dtype_of(LayerLoss)


@kernel
def take_losses_off(
    groups: Records[GroupRow],
    ues: Records[UeRow],
    receiver: ReceiverLaw,
    spans: Records[GroupSpan],
    weight: Doubles1D,
    qualities: Records2D[LayerQuality],
    gram: ComplexDoubles3D,
) -> Records2D[LayerLoss]:
    """Changes `gram` for each group that `has_losses`. The arrays are as in `ReceivedChannels`."""
    losses: Any = np.zeros(qualities.shape, _LOSS)
    for index in range(len(groups)):
        group = groups[index]
        samples = samples_of(spans[index])
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            losses[index, ues[ue].first_layer].transform_precoding = ues[ue].transform_precoding
        if group.has_losses:
            room: Any = np.empty((3, group.num_layers, group.num_layers), STORED_LANES)
            layers: Any = np.empty(group.num_layers, _LAYER)
            _describe(group, receiver, qualities[index, :], gram[samples], weight[samples], layers)
            work = _Work(room[0], room[1], room[2])
            _transform(group, receiver, weight[samples], gram[samples], layers, work)
            _report(
                group,
                receiver.estimates,
                qualities[index, :],
                layers,
                spans[index].num_samples,
                losses[index],
            )
    return losses  # type: ignore[no-any-return]


@inline
def _transform(
    group: GroupRow,
    receiver: ReceiverLaw,
    weight: Real,
    gram: Complex,
    layers: Records[_Layer],
    work: _Work,
) -> None:
    """Both steps on one group's `gram` [samples, layers, layers]."""
    for first in range(0, len(gram), WIDTH):
        blocks.load(gram[first:], len(layers), work.gram)
        kept = _kept_in_samples(work.gram, group.num_antennas, layers, work.middle)
        _take_bias_off(work.gram, kept, layers, work)
        _add_capacities(work.gram, weight[first:], layers, work.middle, True)
        _through_receiver(work.gram, kept, receiver, layers, work)
        _add_capacities(work.gram, weight[first:], layers, work.middle, False)
        blocks.store(work.gram, len(layers), gram[first:])


@inline
def _kept(group: GroupRow, layers: Records[_Layer]) -> int:
    return max(group.num_antennas - len(layers) + 1, 1)


@inline
def _kept_in_samples(gram: Block, antennas: int, layers: Records[_Layer], work: Block) -> CVec:
    """The dimensions that a layer keeps. The others take none for a direction of theirs that is
    lost in the noise, and tr(B (G + B)⁻¹) counts those, for B = 2N × each layer's noise."""
    n = len(layers)
    lost = full(0.0)
    blocks.copy(gram, n, work)
    for i in range(n):
        put(work[i, i], get(work[i, i]) + _LOST_IN_NOISE * antennas * layers[i].noise)
    _invert_loaded(work, n)
    for i in range(n):
        lost += _LOST_IN_NOISE * antennas * layers[i].noise * real(get(work[i, i]))
    return maximum(antennas - (n - 1) * (1 - lost * (1 / n)), 1.0)


@inline
def _describe(
    group: GroupRow,
    receiver: ReceiverLaw,
    qualities: Records[LayerQuality],
    gram: Complex,
    weight: Real,
    layers: Records[_Layer],
) -> None:
    """Fills `layers` from the estimate's powers and qualities."""
    pilots = pilots_of(group, group.num_prbs)
    for i in range(len(layers)):
        layer = layers[i]
        quality = qualities[i]
        measured = 0.0
        for sample in range(len(gram)):
            measured += weight[sample] * gram[sample, i, i].real / group.num_antennas
        layer.snr = max(measured - quality.noise, LEAST_POWER)
        layer.nats_known = layer.nats_real = 0.0
        layer.pilot_noise = pilot_noise(receiver, pilots, layer.snr, quality.selectivity)
        layer.floor_share = floor_share(receiver, pilots, quality.selectivity, len(layers))
        layer.further_floor_share = further_floor_share(
            receiver, pilots, quality.selectivity, len(layers)
        )
        if group.is_dmrs:
            quality.noise = layer.pilot_noise
        noise_share = quality.noise / max(measured, quality.noise, LEAST_POWER)
        layer.noise = quality.noise
        layer.bias = quality.noise * (1 + receiver.estimates.weak_bias * noise_share)


@inline
def _take_bias_off(gram: Block, kept: CVec, layers: Records[_Layer], work: _Work) -> None:
    """Z = G + A + A (G + A / 10)⁻¹ A, with `kept` × each layer's bias on the diagonal of A.

    That turns an eigenvalue λ into λ − a where λ is well above the bias a, and never below 0.
    """
    n = len(layers)
    total_bias = 0.0
    middle = work.middle
    blocks.copy(gram, n, middle)
    for i in range(n):
        total_bias += layers[i].bias
        put(middle[i, i], get(middle[i, i]) + kept * (layers[i].bias / 10))
    if total_bias == 0:
        return
    _invert_loaded(middle, n)
    for i in range(n):
        for j in range(n):
            biases = kept * kept * (layers[i].bias * layers[j].bias)
            put(middle[i, j], get(gram[i, j]) + biases * get(middle[i, j]))
        put(middle[i, i], get(middle[i, i]) + kept * layers[i].bias)
    _around_inverse(gram, n, work)


@inline
def _through_receiver(
    gram: Block, kept: CVec, receiver: ReceiverLaw, layers: Records[_Layer], work: _Work
) -> None:
    """A receiver acts on Ĥᴴy = G x + w, and Z is the covariance of w:

        Z = (1 + Σ (ε + φρ)) G + kept × diag(ε) + G diag(φ + EVM²) G,

    for each layer's pilot noise ε, floor share φ and SNR ρ. The first term is the noise and all
    estimation errors, the second the noise that a noisy estimate lets in, and the third the
    distortion that arrives from a layer's own direction.
    """
    n = len(layers)
    noise = receiver.noise_rise
    for i in range(n):
        noise += receiver.noise_rise * layers[i].pilot_noise + layers[i].floor_share * layers[i].snr
    for i in range(n):
        for j in range(i + 1):
            total = noise * get(gram[i, j])
            for k in range(n):
                distortion = layers[k].floor_share + receiver.distortion
                total += distortion * get(gram[i, k]) * get(gram[k, j])
            if i == j:
                total += kept * (receiver.noise_rise * layers[i].pilot_noise)
            blocks.put_both(work.middle, i, j, total)
    _around_inverse(gram, n, work)


@helper
def _around_inverse(gram: Block, n: int, work: _Work) -> None:
    """G ← G Z⁻¹ G for Z in `work.middle`. With Z = LDLᴴ that is XᴴD⁻¹X for X = L⁻¹G, which
    rounding cannot make indefinite."""
    middle = work.middle
    x = work.other
    blocks.copy(gram, n, x)
    for i in range(n):  # until the end, the diagonal of G holds each pivot's least value
        put(gram[i, i], _TINY * real(get(middle[i, i])) + 1e-30)
    for k in range(n):
        scale = reciprocal(maximum(get(middle[k, k]), 0.0) + get(gram[k, k]))
        put(middle[k, k], scale)
        for i in range(k + 1, n):
            factor = get(middle[i, k]) * scale
            for j in range(k + 1, n):
                put(middle[i, j], get(middle[i, j]) - factor * get(middle[k, j]))
            for j in range(n):
                put(x[i, j], get(x[i, j]) - factor * get(x[k, j]))
    for i in range(n):
        for j in range(i + 1):
            total = full(0.0)
            for k in range(n):
                total += conj(get(x[k, i])) * get(x[k, j]) * real(get(middle[k, k]))
            blocks.put_both(gram, i, j, total)


@inline
def _invert_loaded(matrix: Block, n: int) -> None:
    """M ← (M + δI)⁻¹ for a tiny δ."""
    loading = full(1e-30)
    for i in range(n):
        loading += _TINY * real(get(matrix[i, i]))
    blocks.invert(matrix, n, loading)


@helper
def _add_capacities(
    gram: Block, weight: Real, layers: Records[_Layer], work: Block, is_known: bool
) -> None:
    """`weight` starts with the block's samples."""
    blocks.copy(gram, len(layers), work)
    blocks.invert(work, len(layers), full(1.0))
    for i in range(len(layers)):
        nats = 0.0
        for lane in range(min(len(weight), WIDTH)):
            nats -= weight[lane] * math.log(min(max(work[i, i].re[lane], 1e-30), 1.0))
        if is_known:
            layers[i].nats_known += nats
        else:
            layers[i].nats_real += nats


@inline
def _report(
    group: GroupRow,
    law: EstimateLaw,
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
        hidden += layers[i].snr * spread
        total_snr += layers[i].snr
        floor_noise += layers[i].further_floor_share * layers[i].snr
        slopes += qualities[i].selectivity * layers[i].snr
        loading += (
            _ZERO_FORCING_LOADING * _kept(group, layers) * layers[i].pilot_noise / len(layers)
        )
    unseen = math.sqrt(hidden / (total_snr + hidden))
    for i in range(len(layers)):
        layer = layers[i]
        loss = losses[i]
        known = max(math.expm1(layer.nats_known), LEAST_POWER)
        loss.loss_db = DB_PER_NAT * math.log(known / max(math.expm1(layer.nats_real), LEAST_POWER))
        floor_db = DB_PER_NAT * math.log1p(floor_noise + layer.further_floor_share * known)
        loss.floor_variance = law.floor_variance * floor_db
        variance = loss.floor_variance + _variance(
            law,
            layer.nats_known,
            unseen,
            qualities[i].noise / (layer.snr * group.num_antennas),
            _kept(group, layers) * qualities[i].noise / known,
            samples,
            len(layers),
        )
        loss.std_db = min(math.sqrt(variance), MAX_STD_DB)
        loss.zero_forcing_loading = loading / (1 + loading)
        exposure = slopes + qualities[i].selectivity * known
        loss.floor_exposure = exposure * math.exp(-loss.loss_db / DB_PER_NAT)


@inline
def _variance(
    law: EstimateLaw,
    nats: float,
    unseen: float,
    noise: float,
    bias_share: float,
    samples: int,
    layers: int,
) -> float:
    """Of a layer whose ln(1 + SINR) is `nats`, in dB², behind a Wiener filter.

    - `unseen` is the amplitude of the group's channel that the samples' means hide. It tells on few
      samples, and on a weak layer, whose delays the receiver can hardly measure.
    - `noise` is the estimate's, over the layer's energy in a sample. It averages out over the
      samples, but not what it does to the separation from each other layer.
    - `bias_share` is the bias that was taken off, over the SINR that is left.
    """
    return (
        law.least_variance
        + unseen * (law.unseen_few * nats / samples + law.unseen_weak * math.exp(-nats))
        + noise * (law.noise_few / samples + law.noise_crowded * (layers - 1))
        + law.bias_variance * min(bias_share, _MAX_BIAS_SHARE) ** 2
    )
