"""From a batch's channels to the `Pusch` of each UE. It needs no state."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Records, dtype_of
from linkadapt.channel.batch import DB_PER_NAT, ChannelBatch, samples_of
from linkadapt.channel.precoding import bands_of, common_prbs, prg_of
from linkadapt.channel.receiving import ChannelSources
from linkadapt.columns import MEASURED_SINR, NONE, SRS_REPORTS, GroupRow, UeRow
from linkadapt.decision.equivalent_snr import reported_sinr_db
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline, kernel, summing_helper
from linkadapt.kernels.simd import LANES
from linkadapt.learning.pusch import NOT_YET, Pusch, layer_split_db, lies_anywhere, power_db
from linkadapt.learning.receiver_table import knot_of
from linkadapt.model.tuning import Tuning
from linkadapt.slices import layers_of, ues_of

_PUSCH = dtype_of(Pusch)
_LEAST_SHARE = 0.03  # that one other layer leaves, since a long-term covariance is never of rank 1
_PLACES_IN_BAND = 8  # that stand for all where a map's grant may lie
_MOST_AGEING = 10.0  # Nothing of an SRS is left then.


class _Group(NamedTuple):
    row: GroupRow
    ues: Records[UeRow]
    puschs: Records[Pusch]  # [UEs]
    snr: Real  # of each UE's layers, with no interference


@kernel
def describe_puschs(
    groups: Records[GroupRow],
    ues: Records[UeRow],
    sources: ChannelSources,
    channels: ChannelBatch,
    tuning: Records[Tuning],
) -> Records[Pusch]:
    puschs: Any = np.zeros(len(ues), _PUSCH)
    snr = np.empty(len(ues))
    nats = np.empty(len(channels.weight) + LANES, np.float32)
    for index in range(len(groups)):
        row = groups[index]
        group = _Group(row, ues[ues_of(row)], puschs[ues_of(row)], snr[ues_of(row)])
        for ue in range(row.num_ues):
            _describe(group, ue, index, sources, channels, tuning[0].ageing.mean_error_weight, nats)
        if row.source == SRS_REPORTS and row.slot != NONE:
            for ue in range(row.num_ues):
                _add_partners(group, ue, sources)
    return puschs  # type: ignore[no-any-return]


@inline
def _describe(
    group: _Group,
    ue: int,
    index: int,
    sources: ChannelSources,
    channels: ChannelBatch,
    mean_error_weight: float,
    nats: Real,
) -> None:
    """All that the UE's partners have no say in. `index` is the group's, and `nats` is room."""
    row = group.row
    pusch = group.puschs[ue]
    samples = samples_of(channels.groups[index])
    layers = layers_of(group.ues[ue])
    pusch.slot = row.slot
    pusch.start_prb = row.start_prb
    pusch.num_prbs = row.num_prbs
    if row.is_mapped:
        pusch.band_start_prb = row.start_prb
        pusch.band_prbs = row.requested_prbs
    pusch.num_layers = group.ues[ue].num_layers
    pusch.group_layers = row.num_layers
    pusch.full_power_prbs = group.ues[ue].full_power_prbs
    pusch.has_estimate = row.source != MEASURED_SINR
    pusch.known_until = NOT_YET
    group.snr[ue] = _flat_power(channels.snr_db[samples, layers], channels.weight[samples], nats)
    if row.source == SRS_REPORTS:
        read_reports(row, group.ues[ue], sources, pusch)
    else:
        shared_db = power_db(pusch.full_power_prbs, row.num_prbs) + layer_split_db(pusch.num_layers)
        pusch.level.value_db = 10 * math.log10(group.snr[ue]) - shared_db
        pusch.level.slot = row.measured_at
        pusch.level.start_prb = row.start_prb
        pusch.level.end_prb = row.start_prb + row.num_prbs
    pusch.gain_db = reported_sinr_db(channels, index, layers, mean_error_weight)
    pusch.gain_db -= pusch.level.value_db
    exposure = 0.0
    for layer in range(layers.start, layers.stop):
        exposure += channels.losses[index, layer].floor_exposure / pusch.num_layers
    sinr = _flat_power(channels.lmmse_sinr_db[samples, layers], channels.weight[samples], nats)
    pusch.shape.share_db = 10 * math.log10(sinr / group.snr[ue])
    pusch.exposure_knot = knot_of(exposure)


@inline
def read_reports(group: GroupRow, ue: UeRow, sources: ChannelSources, pusch: Pusch) -> None:
    """The level is that of all the UE's sounded PRBs, which no allocation changes."""
    srs_bands = sources.srs_bands[bands_of(ue)]
    all_nats = ageing = 0.0
    all_prbs = 0
    for index in range(len(srs_bands)):
        srs_band = srs_bands[index]
        sounded_prbs = srs_band.report_end_prb - srs_band.report_start_prb
        all_prbs += sounded_prbs
        all_nats += sounded_prbs * math.log1p(srs_band.power)
        pusch.level.slot = max(pusch.level.slot, srs_band.slot)
        share = common_prbs(srs_band, group) / group.num_prbs
        if share > 0 and group.slot != NONE:
            ageing += share * ue.srs_ageing * float(group.slot - srs_band.slot) ** 2
    pusch.level.value_db = _as_db(all_nats / all_prbs)
    if group.slot != NONE:
        pusch.shape.subband_db = _power_db(ue, sources, group.start_prb, group.num_prbs)
        pusch.shape.subband_db -= pusch.level.value_db
        pusch.shape.other_prbs_share = max(1 - group.num_prbs / all_prbs, 0.0)
        pusch.shape.own_ageing = min(ageing, _MOST_AGEING)
    if lies_anywhere(pusch):
        spare_prbs = pusch.band_prbs - pusch.num_prbs
        variance = 0.0
        for place in range(_PLACES_IN_BAND):
            start_prb = group.start_prb + spare_prbs * place // (_PLACES_IN_BAND - 1)
            subband_db = _power_db(ue, sources, start_prb, group.num_prbs) - pusch.level.value_db
            variance += subband_db**2 / _PLACES_IN_BAND
        pusch.shape.anywhere_std_db = math.sqrt(variance)


@helper
def _power_db(ue: UeRow, sources: ChannelSources, start_prb: int, num_prbs: int) -> float:
    """One port's SNR on the flat channel with the mean ln(1 + SNR) of the UE's reports on these
    PRBs."""
    nats = 0.0
    for place in range(ue.first_band, ue.first_band + ue.num_bands):
        srs_band = sources.srs_bands[place]
        low_prb = max(start_prb, srs_band.start_prb)
        end_prb = min(start_prb + num_prbs, srs_band.end_prb)
        if low_prb >= end_prb:
            continue
        first = prg_of(srs_band, low_prb)
        last = prg_of(srs_band, end_prb - 1)
        share = (end_prb - low_prb) / num_prbs / (last + 1 - first)
        size = 2 * srs_band.num_ports * srs_band.num_antennas
        iq = sources.iq[ue.first_iq + srs_band.first_iq :]
        for prg in range(first, last + 1):
            energy = _energy(iq[prg * size : (prg + 1) * size])
            nats += share * math.log1p(energy * srs_band.scale**2 / srs_band.num_ports)
    return _as_db(nats)


@inline
def _add_partners(group: _Group, ue: int, sources: ChannelSources) -> None:
    """A layer whose covariance overlaps the UE's by o = tr(R₁R₂), at traces of 1, leaves it about
    the share 1 − o × SNR / (1 + SNR) of its power."""
    shape = group.puschs[ue].shape
    antennas = group.row.num_antennas
    all_overlaps = 0.0
    for other in range(len(group.ues)):
        layers = group.ues[other].num_layers - (other == ue)
        if layers == 0:
            continue
        overlap = overlap_of(group.ues[ue], group.ues[other], sources.covariances, antennas)
        overlap *= group.snr[other] / (1 + group.snr[other])
        shape.overlap_db += layers * 10 * math.log10(share_left(overlap))
        shape.partner_ageing += layers * overlap * group.puschs[other].shape.own_ageing
        all_overlaps += layers * overlap
    if all_overlaps:
        shape.partner_ageing /= all_overlaps


@inline
def overlap_of(ue: UeRow, other: UeRow, covariances: Real, antennas: int) -> float:
    if min(ue.first_covariance, other.first_covariance) == NONE:
        return 1 / antennas
    own = covariances[ue.first_covariance :]
    return max(_dot(own, covariances[other.first_covariance :], antennas**2), 1e-6)


@inline
def share_left(overlap: float) -> float:
    return max(1 - overlap, _LEAST_SHARE)


@summing_helper
def _dot(first: Real, second: Real, count: int) -> float:
    total = np.float32(0)
    for at in range(count):
        total += first[at] * second[at]
    return float(total)


@summing_helper
def _energy(iq: Ints) -> float:
    total = np.float32(0)
    for at in range(len(iq)):
        total += np.float32(iq[at]) ** 2
    return float(total)


@inline
def _as_db(nats: float) -> float:
    """The SNR with this ln(1 + SNR)."""
    return 10 * math.log10(max(math.expm1(nats), 1e-12))


@helper
def _flat_power(snr_db: Real, weight: Real, nats: Real) -> float:
    """The SNR of the flat channel with the mean ln(1 + SNR) of these [samples, layers]. `nats` is
    float32 room for the samples and LANES more."""
    samples, layers = snr_db.shape
    total = 0.0
    for layer in range(layers):
        simd.store(nats, samples, simd.full(0.0))
        for sample in range(samples):
            nats[sample] = snr_db[sample, layer]
        for at in range(0, samples, LANES):
            simd.store(nats, at, simd.log(1 + simd.exp(simd.load(nats, at) * (1 / DB_PER_NAT))))
        for sample in range(samples):
            total += weight[sample] * nats[sample]
    return max(math.expm1(total / layers), 1e-12)
