"""The planner's view of its UEs. An option is one UE at one rank, with its channel on a few PRBs
that stand for the band."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import (
    ComplexSingles3D,
    Doubles2D,
    Real,
    Record,
    Records,
    dtype_of,
)
from linkadapt.channel import precoding
from linkadapt.channel.batch import DB_PER_NAT
from linkadapt.channel.linalg import power
from linkadapt.channel.receiving import ChannelSources
from linkadapt.columns import SRS_REPORTS, GroupRow, UeRow
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning.estimates import read_reports
from linkadapt.learning.pusch import NOT_YET, Pusch, layer_split_db

MAX_SAMPLES = 48
_PUSCH = dtype_of(Pusch)


class Option(Record):
    """`planner.entrants` fills it. The rest is in its `UeRow`, at the same place."""

    entrant: int = 0  # its UE's place among those of the plan
    weight: float = 1.0
    start_prb: int = 0  # of the PRBs that it may use, counted from the allocation's first
    end_prb: int = 0
    fixed_prbs: int = 0  # the width that a retransmission must keep, or 0
    is_alone: bool = False
    order_indices: int = 0  # these three as in `McsLimits`
    least_efficiency: float = 0.0
    most_efficiency: float = 0.0
    caution: float = 0.0  # the deviations that its grants keep in hand
    # Of a retransmission: the information that it must bring, and its block's first size.
    missing_bits: float = 0.0
    first_prbs: int = 0

    # `sample_channels` fills these.
    first_column: int = 0
    num_antennas: int = 0
    snr_db: float = 0.0  # of one layer on all its PRBs at full power, over all antennas
    estimate_noise: float = 0.0  # these two as in `LayerQuality`
    selectivity: float = 0.0


class SampledChannels(NamedTuple):
    h: ComplexSingles3D  # at unit noise and full power, [columns, antennas, samples]
    # The running sum of ln(1 + SNR) of an option's mean layer, [options, samples + 1].
    cumulative_nats: Doubles2D
    puschs: Records[Pusch]  # of each option, alone on all its PRBs


@kernel
def sample_channels(
    band: Records[GroupRow],
    groups: Records[GroupRow],
    ues: Records[UeRow],
    options: Records[Option],
    sources: ChannelSources,
) -> SampledChannels:
    """Each option has one row in each of `groups` and `ues`. `band` is one row, with the plan's
    PRBs. An option with no SRS has the flat channel of its measured SINR."""
    num_samples = min(band[0].num_prbs, MAX_SAMPLES)
    columns = antennas = 0
    for index in range(len(options)):
        options[index].first_column = columns
        options[index].num_antennas = groups[index].num_antennas
        columns += ues[index].num_layers
        antennas = max(antennas, groups[index].num_antennas)
    h = np.zeros((columns, antennas, num_samples), np.complex64)
    cumulative_nats = np.zeros((len(options), num_samples + 1))
    puschs: Any = np.zeros(len(options), _PUSCH)
    for index in range(len(options)):
        option = options[index]
        ue = ues[index]
        own = h[option.first_column : option.first_column + ue.num_layers]
        if groups[index].source == SRS_REPORTS:
            _precode(band[0], ue, sources, option, own)
        else:
            for layer in range(ue.num_layers):
                own[layer, layer, :] = 1 / math.sqrt(groups[index].noise_power)
        _sum_up(own, cumulative_nats[index])
        first, end = samples_of(option.start_prb, option.end_prb, band[0].num_prbs)
        option.snr_db = flat_snr_db(cumulative_nats[index], first, end)
        _describe(groups[index], ue, sources, puschs[index])
    return SampledChannels(h, cumulative_nats, puschs)


@inline
def samples_of(start_prb: int, end_prb: int, band_prbs: int) -> tuple[int, int]:
    """The first sample of these PRBs, and the one after their last. There is at least one."""
    num_samples = min(band_prbs, MAX_SAMPLES)
    first = min((2 * start_prb * num_samples + band_prbs) // (2 * band_prbs), num_samples - 1)
    return first, max((2 * end_prb * num_samples + band_prbs) // (2 * band_prbs), first + 1)


@inline
def flat_snr_db(cumulative_nats: Real, first: int, end: int) -> float:
    """Of the flat channel with the capacity of these samples."""
    return snr_db_of((cumulative_nats[end] - cumulative_nats[first]) / (end - first))


@inline
def snr_db_of(nats: float) -> float:
    return DB_PER_NAT * math.log(max(math.expm1(nats), 1e-9))


@inline
def _precode(band: GroupRow, ue: UeRow, sources: ChannelSources, option: Option, h: Any) -> None:
    """Fills `h` [layers, antennas, samples] from the PRB in the middle of each sample, or else from
    the nearest that the option may use."""
    precoder = sources.precoders[ue.precoder]
    amplitude = 10 ** (ue.power_offset_db / 20)
    num_samples = h.shape[2]
    place = ue.first_band
    for sample in range(num_samples):
        prb = (2 * sample + 1) * band.num_prbs // (2 * num_samples)
        prb = band.start_prb + min(max(prb, option.start_prb), option.end_prb - 1)
        while sources.srs_bands[place].end_prb <= prb:
            place += 1
        srs_band = sources.srs_bands[place]
        first_port = precoding.prg_of(srs_band, prb) * srs_band.num_ports
        for layer in range(ue.num_layers):
            for port in range(srs_band.num_ports):
                factor = precoder.matrix[port, layer] * amplitude
                option.estimate_noise += power(factor) * srs_band.noise / (len(h) * num_samples)
                at = (
                    ue.first_iq
                    + srs_band.first_iq
                    + 2 * (first_port + port) * srs_band.num_antennas
                )
                for antenna in range(srs_band.num_antennas):
                    value = complex(sources.iq[at + 2 * antenna], sources.iq[at + 2 * antenna + 1])
                    h[layer, antenna, sample] += factor * srs_band.scale * value
        option.selectivity += srs_band.selectivity / num_samples


@inline
def _sum_up(h: Any, cumulative_nats: Real) -> None:
    layers, antennas, num_samples = h.shape
    for sample in range(num_samples):
        energy = 0.0
        for layer in range(layers):
            for antenna in range(antennas):
                energy += power(complex(h[layer, antenna, sample]))
        cumulative_nats[sample + 1] = cumulative_nats[sample] + math.log1p(energy / layers)


@inline
def _describe(group: GroupRow, ue: UeRow, sources: ChannelSources, pusch: Pusch) -> None:
    """As much of it as a forecast and a context need."""
    pusch.slot = group.slot
    pusch.start_prb = group.start_prb
    pusch.num_prbs = group.num_prbs
    pusch.num_layers = ue.num_layers
    pusch.group_layers = ue.num_layers
    pusch.known_until = NOT_YET
    pusch.has_estimate = group.source == SRS_REPORTS
    if pusch.has_estimate:
        read_reports(group, ue, sources, pusch)
    else:
        pusch.level.slot = group.measured_at
        pusch.level.value_db = -10 * math.log10(group.noise_power) - layer_split_db(ue.num_layers)
        pusch.level.start_prb = group.start_prb
        pusch.level.end_prb = group.start_prb + group.num_prbs
