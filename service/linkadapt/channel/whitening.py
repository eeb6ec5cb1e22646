"""From the groups' checked channels, of either kind, to the batch that predictors take."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Real, Records, dtype_of, from_bytes, packer, zeros
from linkadapt.channel.batch import ChannelBatch, GroupSpan, LayerLoss, equalise, samples_of
from linkadapt.channel.estimate import Matrices
from linkadapt.channel.estimation_error import Pilots, ReceiverLaw
from linkadapt.channel.gram import find_gram
from linkadapt.channel.losses import LossyGroup, apply_losses
from linkadapt.channel.pieces import Piece
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.soundings import Reports, Soundings, Weights, precode_group, whitened
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.nr.tbs import MAX_PRBS


class LossModel(NamedTuple):
    """What `losses` needs to know of a group beside its channel."""

    pilots: Pilots
    is_dmrs: bool = False  # the estimate is the receiver's own, so it has that one's noise
    qualities: Records[LayerQuality] | None = None  # of `Matrices`; reports carry their own


class GroupChannel(NamedTuple):
    source: Matrices | Soundings
    model: LossModel | None  # None takes the channel as given


class Source(NamedTuple):
    """A `GroupChannel`, for kernels."""

    num_samples: int
    num_antennas: int
    num_layers: int
    noise_power: float
    has_reports: bool  # on these PRBs:
    start_prb: int
    num_prbs: int
    has_qualities: bool  # of its matrices
    has_model: bool  # with these:
    is_dmrs: bool
    pilots: Pilots


class Gathered(NamedTuple):
    """In each array, the groups that have such a part follow one another."""

    sources: Records[Source]
    weight: Real  # each sample's share of its group's allocation
    matrices: Complex  # complex64, flat
    qualities: Records[LayerQuality]  # of those
    reports: Reports


_pack_source = packer(Source)
_NO_QUALITIES = zeros(LayerQuality, 0)
_NO_REPORTS = Reports(zeros(Piece, 0), zeros(Weights, 0))
_NO_MODEL = LossModel(Pilots(0, 0.0, 0.0))
_SPAN, _QUALITY, _LOSS = dtype_of(GroupSpan), dtype_of(LayerQuality), dtype_of(LayerLoss)


def whiten_groups(channels: Sequence[GroupChannel], receiver: ReceiverLaw) -> ChannelBatch:
    """Also takes the `receiver`'s losses off the groups that have a `model`."""
    return whiten_gathered(gather(channels), receiver)


def before_losses(channel: GroupChannel) -> tuple[Complex, Records[LayerQuality]]:
    """One group's HᴴH at unit noise, [samples, layers, layers], and its layers' qualities."""
    _, gram, qualities = _receive(gather([channel]))
    return gram, qualities[0, :]


def gather(channels: Sequence[GroupChannel]) -> Gathered:
    sources, pieces, precoders, qualities = [], [], [], []
    weights: list[Any] = []
    matrices: list[Any] = []
    for source, model in channels:
        pilots, is_dmrs, own = model or _NO_MODEL
        if isinstance(source, Soundings) and source.whitening is not None:
            source, own = whitened(source)
        if isinstance(source, Soundings):
            origin = 1.0, True, source.start_prb, source.num_prbs, False
            pieces.append(source.pieces)
            precoders.append(source.precoder_weights)
        else:
            origin = source.noise_power, False, 0, 0, own is not None
            matrices.append(np.ascontiguousarray(source.h, np.complex64))
            qualities.append(b"" if own is None else own.tobytes())
        shape, weight = source.shape, source.weight
        sources.append(_pack_source(*shape, *origin, model is not None, is_dmrs, *pilots))
        weights.append(_equal_weights(shape[0]) if weight is None else weight)
    return Gathered(  # Even arrays join fastest as bytes.
        sources=from_bytes(Source, sources),
        weight=np.frombuffer(bytearray().join(weights)),
        matrices=np.frombuffer(bytearray().join(matrices), np.complex64),
        qualities=from_bytes(LayerQuality, qualities) if qualities else _NO_QUALITIES,
        reports=Reports(from_bytes(Piece, pieces), from_bytes(Weights, precoders))
        if pieces
        else _NO_REPORTS,
    )


@lru_cache(MAX_PRBS)
def _equal_weights(samples: int) -> Any:
    return np.full(samples, 1 / samples)


@one_type_kernel
def whiten_gathered(groups: Gathered, receiver: ReceiverLaw) -> ChannelBatch:
    """As `whiten_groups`."""
    spans, gram, qualities = _receive(groups)
    losses: Any = np.zeros(qualities.shape, _LOSS)
    for index in range(len(spans)):
        source, samples = groups.sources[index], samples_of(spans[index])
        if source.has_model:
            group = LossyGroup(
                source.num_antennas, source.num_layers, source.is_dmrs, source.pilots
            )
            weight = groups.weight[samples]
            apply_losses(group, receiver, qualities[index], weight, gram[samples], losses[index])
    return equalise(spans, groups.weight, losses, gram)


@one_type_kernel
def _receive(groups: Gathered) -> tuple[Records[GroupSpan], Complex, Any]:
    """The groups' spans, HᴴH [samples, layers, layers], and `LayerQuality` [groups, layers]."""
    sources, (pieces, weights) = groups.sources, groups.reports
    spans: Any = np.empty(len(sources), _SPAN)
    samples = layers = 0
    for index in range(len(sources)):
        span, source = spans[index], sources[index]
        span.first_sample, span.num_samples = samples, source.num_samples
        span.num_layers, samples = source.num_layers, samples + source.num_samples
        layers = max(layers, source.num_layers)
    gram = np.zeros((samples, layers, layers), np.complex128)
    qualities: Any = np.zeros((len(sources), layers), _QUALITY)
    matrices, given = groups.matrices, groups.qualities
    for index in range(len(sources)):
        source, own = sources[index], samples_of(spans[index])
        shape = source.num_samples, source.num_antennas, source.num_layers
        if source.has_reports:
            h, band = np.empty(shape, np.complex64), (source.start_prb, source.num_prbs)
            num_pieces, num_ues = precode_group(
                Reports(pieces, weights), *band, groups.weight[own], h, qualities[index]
            )
            pieces, weights = pieces[num_pieces:], weights[num_ues:]
        else:
            size = shape[0] * shape[1] * shape[2]
            h, matrices = matrices[:size].reshape(shape), matrices[size:]
            for layer in range(source.num_layers if source.has_qualities else 0):
                qualities[index, layer], given = given[0], given[1:]
        find_gram(h, source.noise_power, gram[own])
    return spans, gram, qualities
