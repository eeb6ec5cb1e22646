"""A group's PUSCH channel, from its UEs' SRS reports and precoders."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Records, from_tuples
from linkadapt.channel.estimate import ChannelEstimate, whitening_for_reports
from linkadapt.channel.hops import Piece
from linkadapt.channel.linalg import power
from linkadapt.channel.quality import LayerQuality
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import inline, kernel

_CACHED_GRIDS = 2048  # every allocation size at every offset from PRGs of 4, twice over


class SoundedUe(NamedTuple):
    """How a UE's PUSCH follows from its reports."""

    pieces: Sequence[Piece]
    is_hopping: bool
    power_offset_db: float
    precoder: Complex  # complex128, [ports, layers]


class SampleGrid(NamedTuple):
    first_prb: Ints  # of each sample, counted from the allocation's
    weight: Real  # each sample's share of the allocation


class Soundings(NamedTuple):
    """A group whose reports are known to serve its allocation."""

    ues: Sequence[SoundedUe]
    start_prb: int
    grid: SampleGrid
    shape: tuple[int, int, int]  # of its channel: samples, antennas, layers
    whitening: Complex | None  # [samples, antennas, antennas], unless the noise is the reports'

    @classmethod
    def of(
        cls, ues: Sequence[SoundedUe], start_prb: int, num_prbs: int, noise: ChannelEstimate | None
    ) -> "Soundings":
        """With as few samples as cross no PRG's edge, or one a PRB if the `noise` varies."""
        antennas, layers, edges = ues[0].pieces[0].report.iq.shape[2], 0, set()
        for index, (pieces, _, _, precoder) in enumerate(ues):
            if (own := pieces[0].report.iq.shape[2]) != antennas:
                cause = f"the report has {own} antennas, and that of ues[0] has {antennas}"
                raise InvalidInputError(f"ues[{index}].srs", cause)
            for report, first, end in pieces:
                to_next_prg = (report.start_prb - first) % report.prg_size
                edges.add(range(first - start_prb + to_next_prg, end - start_prb, report.prg_size))
                if first > start_prb:
                    edges.add(range(first - start_prb, first - start_prb + 1))
            layers += precoder.shape[1]
        whitening = None if noise is None else whitening_for_reports(noise, antennas, num_prbs)
        if whitening is not None and len(whitening) > 1:
            edges.add(range(num_prbs))
        grid = _sample_grid(num_prbs, frozenset(edges))
        if whitening is not None:
            whitening = whitening[(2 * grid.first_prb + 1) * len(whitening) // (2 * num_prbs)]
        return cls(ues, start_prb, grid, (len(grid.weight), antennas, layers), whitening)


@lru_cache(_CACHED_GRIDS)
def _sample_grid(num_prbs: int, edges: frozenset[range]) -> SampleGrid:
    first_prb = np.array(sorted({0}.union(*edges)))
    return SampleGrid(first_prb, np.diff(first_prb, append=num_prbs) / num_prbs)


class Place(NamedTuple):
    """Where a group's results go."""

    group: int
    first_value: int  # of its [samples, antennas, layers] in a flat array


class _Precoding(NamedTuple):
    """One piece's work. The PRGs, precoders and grids of all follow one another in flat arrays."""

    group: int
    first_value: int
    first_sample: int  # of its group in the grids
    num_samples: int
    group_layers: int
    first_layer: int
    num_layers: int
    num_prgs: int  # that it uses
    num_ports: int
    num_antennas: int
    start_prb: int  # these three are counted from the allocation's first PRB
    end_prb: int
    prg_start_prb: int
    prg_size: int
    scale: float
    gain: float  # of the PUSCH's power over the SRS's
    share: float  # of the allocation
    noise: float
    selectivity: float


def precode_groups(
    groups: Sequence[tuple[Soundings, Place]], h: Complex, qualities: Records[LayerQuality]
) -> None:
    """Writes each group's channel into the flat `h`, and adds its layers' to `qualities`, which is
    [all groups, layers]."""
    work, prgs, precoders, first_sample = [], [], [], 0
    for (ues, start_prb, _, (samples, antennas, layers), _), (group, first_value) in groups:
        first_layer = 0
        for pieces, _, power_offset_db, precoder in ues:
            num_ports, num_layers = precoder.shape
            for report, first, end in pieces:
                size, last_prg = report.prg_size, len(report.iq) - 1
                first_prg = min(max((first - report.start_prb) // size, 0), last_prg)
                prgs.append(report.iq[first_prg : max((end - 1 - report.start_prb) // size, 0) + 1])
                precoders.append(precoder)
                work.append(
                    _Precoding(
                        group=group,
                        first_value=first_value,
                        first_sample=first_sample,
                        num_samples=samples,
                        group_layers=layers,
                        first_layer=first_layer,
                        num_layers=num_layers,
                        num_prgs=len(prgs[-1]),
                        num_ports=num_ports,
                        num_antennas=antennas,
                        start_prb=first - start_prb,
                        end_prb=end - start_prb,
                        prg_start_prb=report.start_prb + first_prg * size - start_prb,
                        prg_size=size,
                        scale=report.scale,
                        gain=10 ** (power_offset_db / 10),
                        share=(end - first) / (pieces[-1].end_prb - start_prb),
                        noise=report.noise,
                        selectivity=report.selectivity,
                    )
                )
            first_layer += num_layers
        first_sample += samples
    iq, weights = np.concatenate(prgs, axis=None), np.concatenate(precoders, axis=None)
    first_prbs = np.concatenate([soundings.grid.first_prb for soundings, _ in groups])
    _precode(from_tuples(_Precoding, work), iq, weights, first_prbs, h, qualities)
    for soundings, (group, first_value) in groups:
        if (whitening := soundings.whitening) is not None:
            own = h[first_value:][: math.prod(soundings.shape)].reshape(soundings.shape)
            own[:] = whitening @ own
            qualities["noise"][group] *= np.mean(abs(whitening) ** 2) * whitening.shape[1]


@kernel
def _precode(
    pieces: Records[_Precoding],
    iq: Ints,
    weights: Complex,
    first_prbs: Ints,
    h: Complex,
    qualities: Records[LayerQuality],
) -> None:
    for index in range(len(pieces)):
        piece = pieces[index]
        ports, antennas = piece.num_ports, piece.num_antennas
        iq_size, num_weights = 2 * piece.num_prgs * ports * antennas, ports * piece.num_layers
        report, iq = iq[:iq_size].reshape(-1, ports, antennas, 2), iq[iq_size:]
        precoder, weights = weights[:num_weights].reshape(ports, -1), weights[num_weights:]
        own = h[piece.first_value :][: piece.num_samples * antennas * piece.group_layers]
        channel = own.reshape(piece.num_samples, antennas, -1)
        _precode_piece(piece, report, precoder, first_prbs[piece.first_sample :], channel)
        for layer in range(piece.num_layers):
            quality = qualities[piece.group, piece.first_layer + layer]
            for port in range(ports):
                quality.noise += (
                    piece.share * piece.gain * power(precoder[port, layer]) * piece.noise
                )
            quality.selectivity += piece.share * piece.selectivity
            quality.prbs_per_sample += piece.share * piece.prg_size


@inline
def _precode_piece(
    piece: _Precoding, report: Ints, precoder: Complex, first_prbs: Ints, h: Complex
) -> None:
    """h[sample, antenna, layer] = amplitude × Σ report[PRG, port, antenna] × precoder[port, layer],
    on the piece's samples. One beyond the report takes the nearest PRG."""
    amplitude = piece.scale * piece.gain**0.5
    for sample in range(len(h)):
        if not piece.start_prb <= first_prbs[sample] < piece.end_prb:
            continue
        prg = min(
            max((first_prbs[sample] - piece.prg_start_prb) // piece.prg_size, 0), len(report) - 1
        )
        for layer in range(piece.num_layers):
            for antenna in range(piece.num_antennas):
                total = 0j
                for port in range(piece.num_ports):
                    value = complex(report[prg, port, antenna, 0], report[prg, port, antenna, 1])
                    total += value * precoder[port, layer]
                h[sample, antenna, piece.first_layer + layer] = total * amplitude
