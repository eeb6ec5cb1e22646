"""A group's PUSCH channel from its UEs' SRS reports: its samples, and H on each of them."""

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Real, Records
from linkadapt.channel.linalg import power
from linkadapt.channel.precoders import Precoder
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.soundings import SrsBand
from linkadapt.columns import GroupRow, UeRow
from linkadapt.kernels.compiler import inline


@inline
def bands_of(ue: UeRow) -> slice:
    return slice(ue.first_band, ue.first_band + ue.num_bands)


@inline
def power_gain(ue: UeRow, num_prbs: int) -> float:
    """What its limited power leaves on each resource element of so many PRBs."""
    return min(ue.full_power_prbs / num_prbs, 1.0)


@inline
def common_prbs(srs_band: SrsBand, group: GroupRow) -> int:
    """How many of the group's PRBs the SRS band serves."""
    end_prb = min(srs_band.end_prb, group.start_prb + group.num_prbs)
    return max(end_prb - max(srs_band.start_prb, group.start_prb), 0)


@inline
def prg_of(srs_band: SrsBand, prb: int) -> int:
    """A PRB beyond the report takes the nearest PRG."""
    last_prg = (srs_band.report_end_prb - srs_band.report_start_prb) // srs_band.prg_size - 1
    return min(max((prb - srs_band.report_start_prb) // srs_band.prg_size, 0), last_prg)


@inline
def cut_into_samples(
    group: GroupRow, ues: Records[UeRow], srs_bands: Records[SrsBand], is_edge: Flags, weight: Real
) -> int:
    """As few samples as cross no edge of any UE's PRGs or SRS bands, or one for each PRB if the
    noise varies. Fills `weight` with their shares of the allocation, and returns their number.

    `is_edge` is room for a flag for each PRB.
    """
    is_edge[: group.num_prbs] = group.num_matrices > 1
    for ue in range(len(ues)):
        for index in range(ues[ue].first_band, ues[ue].first_band + ues[ue].num_bands):
            srs_band = srs_bands[index]
            first_prb = max(srs_band.start_prb, group.start_prb)
            end_prb = first_prb + common_prbs(srs_band, group)
            if first_prb == end_prb:
                continue
            is_edge[first_prb - group.start_prb] = True
            first_prg_edge = first_prb + (srs_band.report_start_prb - first_prb) % srs_band.prg_size
            for prb in range(first_prg_edge, end_prb, srs_band.prg_size):
                is_edge[prb - group.start_prb] = True
    count = start = 0
    for end in range(1, group.num_prbs + 1):
        if end == group.num_prbs or is_edge[end]:
            weight[count] = (end - start) / group.num_prbs
            count += 1
            start = end
    return count


@inline
def precode(
    group: GroupRow,
    srs_band: SrsBand,
    iq: Ints,
    precoder: Precoder,
    amplitude: float,
    weight: Real,
    h: Complex,
) -> None:
    """Fills those samples of one UE's `h` [samples, antennas, layers] that the SRS band serves:

        h[antenna, layer] = amplitude × scale × Σ iq[PRG, port, antenna] × precoder[port, layer].

    `iq` starts with the SRS band's matrix.
    """
    num_samples, num_antennas, num_layers = h.shape
    end_prb = group.start_prb
    for sample in range(num_samples):
        first_prb = end_prb
        end_prb += round(weight[sample] * group.num_prbs)
        if not srs_band.start_prb <= first_prb < srs_band.end_prb:
            continue
        prg = prg_of(srs_band, first_prb)
        for layer in range(num_layers):
            column = h[sample, :, layer]
            for port in range(srs_band.num_ports):
                factor = np.complex64(precoder.matrix[port, layer] * (amplitude * srs_band.scale))
                if factor == 0:
                    continue
                pairs = iq[2 * (prg * srs_band.num_ports + port) * num_antennas :]
                for antenna in range(num_antennas):
                    at = np.uint64(2 * antenna)
                    value = complex(np.float32(pairs[at]), np.float32(pairs[at + np.uint64(1)]))
                    column[np.uint64(antenna)] += value * factor


@inline
def add_quality(
    group: GroupRow,
    srs_band: SrsBand,
    precoder: Precoder,
    amplitude: float,
    qualities: Records[LayerQuality],
) -> None:
    """To each of one UE's layers, by the SRS band's share of the allocation."""
    share = common_prbs(srs_band, group) / group.num_prbs
    for layer in range(len(qualities)):
        quality = qualities[layer]
        for port in range(srs_band.num_ports):
            quality.noise += (
                share * power(precoder.matrix[port, layer] * amplitude) * srs_band.noise
            )
        quality.selectivity += share * srs_band.selectivity
        quality.prbs_per_sample += share * srs_band.prg_size


@inline
def whiten_noise(
    group: GroupRow,
    whitenings: Complex,
    h: Complex,
    qualities: Records[LayerQuality],
    column: Complex,
) -> None:
    """H ← WH on each sample, with the W of `whitenings` [count, antennas, antennas] that lies at
    its middle. The reports' own noise grows by W's mean gain. `column` is room for one of H's."""
    num_samples, num_antennas, num_layers = h.shape
    gain = 0.0
    for sample in range(num_samples):
        whitening = whitenings[(2 * sample + 1) * len(whitenings) // (2 * group.requested_prbs)]
        for layer in range(num_layers):
            for row in range(num_antennas):
                column[row] = h[sample, row, layer]
            for row in range(num_antennas):
                total = 0j
                for other in range(num_antennas):
                    total += whitening[row, other] * column[other]
                    gain += power(whitening[row, other])
                h[sample, row, layer] = total
    for layer in range(num_layers):
        qualities[layer].noise *= gain / h.size
