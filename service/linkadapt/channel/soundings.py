"""A group's PUSCH channel, from its UEs' SRS reports and precoders."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Record, Records, from_bytes, zeros
from linkadapt.channel.estimate import ChannelEstimate, Matrices, whitening_for_reports
from linkadapt.channel.hops import Hops
from linkadapt.channel.linalg import power
from linkadapt.channel.pieces import Piece, Report
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.srs import MAX_PORTS
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.addresses import int16_pointer
from linkadapt.kernels.compiler import inline, one_type_kernel

_CACHED_GRIDS = 2048  # every allocation size at every offset from PRGs of 4, twice over
_CACHED_PRECODERS = 1024  # a UE keeps its power offset for many slots
_MAX_COLUMNS = 4  # the layers of a UE, or the ports of a codebook


class Weights(Record):
    """A `Precoder` for kernels."""

    num_layers: int
    amplitudes: Annotated[Complex, (np.complex64, (_MAX_COLUMNS, MAX_PORTS))]  # with the offset


@dataclass(frozen=True, slots=True, eq=False)
class Precoder:
    """How a UE's PUSCH follows from its SRS."""

    matrix: Complex  # complex128, [ports, layers]
    power_offset_db: float
    num_layers: int
    weights: bytes  # all that as `Weights`

    @classmethod
    def of(cls, matrix: Complex, power_offset_db: float) -> "Precoder":
        weights, (ports, layers) = zeros(Weights, 1), matrix.shape
        weights["num_layers"][0] = layers
        weights["amplitudes"][0, :layers, :ports] = matrix.T * 10 ** (power_offset_db / 20)
        return cls(matrix, power_offset_db, layers, weights.tobytes())


@lru_cache(_CACHED_PRECODERS)
def port_by_port(ports: int, layers: int, power_offset_db: float) -> Precoder:
    """The default: each layer takes a port in turn, and they share the power."""
    if layers > ports:
        raise InvalidInputError("num_layers", f"is {layers}, and the report has {ports} ports")
    matrix = np.eye(ports, layers, dtype=np.complex128) / math.sqrt(layers)
    return Precoder.of(matrix, power_offset_db)


class Soundings(NamedTuple):
    """A group whose reports are known to serve its allocation."""

    hops: Sequence[Hops]  # by UE
    precoders: Sequence[Precoder]
    pieces: bytes  # those of all `hops`,
    precoder_weights: bytes  # and the `weights` of all precoders
    start_prb: int
    num_prbs: int
    edge_prbs: int  # as in `Hops`, but from `start_prb`: each starts a sample
    weight: Real  # each sample's share of the allocation
    shape: tuple[int, int, int]  # of its channel: samples, antennas, layers
    whitening: Complex | None = None  # [samples, antennas, antennas], if the noise is not white

    @classmethod
    def of(
        cls, hops: Sequence[Hops], precoders: Sequence[Precoder], start_prb: int, num_prbs: int
    ) -> "Soundings":
        """With as few samples as cross no PRG's edge."""
        pieces = weights = b""
        edge_prbs = layers = 0
        for index, own in enumerate(hops):
            pieces, edge_prbs = pieces + own.pieces, edge_prbs | own.edge_prbs
            weights, layers = (
                weights + precoders[index].weights,
                layers + precoders[index].num_layers,
            )
        edge_prbs = edge_prbs >> start_prb & (1 << num_prbs) - 1 | 1
        weight = sample_weights(num_prbs, edge_prbs)
        shape = len(weight), hops[0].num_antennas, layers
        return cls(hops, precoders, pieces, weights, start_prb, num_prbs, edge_prbs, weight, shape)

    def in_noise(self, noise: ChannelEstimate) -> "Soundings":
        """With one sample a PRB if the `noise` varies."""
        _, antennas, layers = self.shape
        whitening, edge_prbs = whitening_for_reports(noise, antennas, self.num_prbs), self.edge_prbs
        if len(whitening) > 1:
            edge_prbs = (1 << self.num_prbs) - 1
        weight = sample_weights(self.num_prbs, edge_prbs)
        middles = (2 * np.arange(len(weight)) + 1) * len(whitening) // (2 * len(weight))
        shape = len(weight), antennas, layers
        return self._replace(
            edge_prbs=edge_prbs, weight=weight, shape=shape, whitening=whitening[middles]
        )


@lru_cache(_CACHED_GRIDS)
def sample_weights(num_prbs: int, edge_prbs: int) -> Real:
    """The shares of the samples that start at these PRBs."""
    below_edges = f"{edge_prbs:0{num_prbs}b}"[::-1].split("1")[1:]
    return np.array([(1 + len(further)) / num_prbs for further in below_edges])


class Reports(NamedTuple):
    """Of the UEs of some groups, one after another. Their `Soundings` must outlive it."""

    pieces: Records[Piece]
    weights: Records[Weights]  # [UEs]


@one_type_kernel
def precode_group(
    reports: Reports,
    start_prb: int,
    num_prbs: int,
    weight: Real,
    h: Complex,
    qualities: Records[LayerQuality],
) -> tuple[int, int]:
    """Fills `h` [samples, antennas, layers] from the first UEs of `reports`, and adds to their
    layers' `qualities`. Returns how many pieces and UEs that took."""
    ue = first_layer = count = 0
    while first_layer < h.shape[2]:
        piece, weights = reports.pieces[count], reports.weights[ue]
        own_prbs = min(piece.end_prb, start_prb + num_prbs) - max(piece.start_prb, start_prb)
        if own_prbs > 0:
            first_prb = start_prb
            for sample in range(len(h)):
                if piece.start_prb <= first_prb < piece.end_prb:
                    _precode_sample(piece.report, first_prb, weights, h[sample], first_layer)
                first_prb += round(weight[sample] * num_prbs)
            _add_quality(piece.report, own_prbs / num_prbs, weights, qualities[first_layer:])
        if piece.is_last:
            ue, first_layer = ue + 1, first_layer + weights.num_layers
        count += 1
    return count, ue


@inline
def _precode_sample(
    report: Report, prb: int, weights: Weights, h: Complex, first_layer: int
) -> None:
    """h[antenna, layer] = scale × Σ iq[PRG, port, antenna] × amplitudes[layer, port]. A PRB beyond
    the report takes the nearest PRG."""
    num_prgs = (report.end_prb - report.start_prb) // report.prg_size
    prg = min(max((prb - report.start_prb) // report.prg_size, 0), num_prgs - 1)
    iq = int16_pointer(report.iq_address)
    for layer in range(weights.num_layers):
        column, first = h[:, first_layer + layer], 2 * prg * report.num_ports * len(h)
        factor = weights.amplitudes[layer, 0] * np.float32(report.scale)
        for antenna in range(len(h)):
            column[antenna] = _value(iq, first + 2 * antenna) * factor
        for port in range(1, report.num_ports):
            factor, first = (
                weights.amplitudes[layer, port] * np.float32(report.scale),
                first + 2 * len(h),
            )
            for antenna in range(len(h) if factor != 0 else 0):
                column[antenna] += _value(iq, first + 2 * antenna) * factor


@inline
def _value(iq: Ints, at: int) -> complex:
    return complex(np.float32(iq[at]), np.float32(iq[at + 1]))


@inline
def _add_quality(
    report: Report, share: float, weights: Weights, qualities: Records[LayerQuality]
) -> None:
    for layer in range(weights.num_layers):
        quality = qualities[layer]
        for port in range(report.num_ports):
            quality.noise += share * power(weights.amplitudes[layer, port]) * report.noise
        quality.selectivity += share * report.selectivity
        quality.prbs_per_sample += share * report.prg_size


def whitened(soundings: Soundings) -> tuple[Matrices, Records[LayerQuality]]:
    """Of a group that has a `whitening`."""
    h, qualities = np.empty(soundings.shape, np.complex64), zeros(LayerQuality, soundings.shape[2])
    reports = Reports(
        from_bytes(Piece, [soundings.pieces]), from_bytes(Weights, [soundings.precoder_weights])
    )
    precode_group(reports, soundings.start_prb, soundings.num_prbs, soundings.weight, h, qualities)
    if (whitening := soundings.whitening) is not None:
        h[:] = whitening @ h
        qualities["noise"][:] *= np.mean(abs(whitening) ** 2) * whitening.shape[1]
    return Matrices(h, 1.0, soundings.weight), qualities
