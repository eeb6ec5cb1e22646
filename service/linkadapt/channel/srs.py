"""A UE's SRS report, from the layout of FAPI's SRS.indication."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Shorts1D
from linkadapt.channel import quality
from linkadapt.channel.quality import Differences
from linkadapt.channel.soundings import Report
from linkadapt.checks import MAX_SNR_DB
from linkadapt.columns import ReportRow
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import inline, kernel, summing_helper

_FULL_SCALE = np.iinfo(np.int16).max


def at_snr(report: ReportRow, snr_db: float) -> Report:
    """Smoothed, and on the scale at which the mean of |h|² is the SNR plus its own noise."""
    iq = np.empty(2 * report.num_prgs * report.num_ports * report.num_antennas, np.int16)
    noise = math.nan if report.estimate_noise is None else report.estimate_noise
    layout = _Layout(report.iq_representation, report.num_ports, report.num_prgs, report.prg_size)
    scale, power, noise, selectivity = _scale(report.channel_matrix, layout, snr_db, noise, iq)
    if scale == 0:
        raise InvalidInputError("channel_matrix", "is all zeros: a null report")
    return Report(
        slot=report.slot,
        start_prb=report.start_prb,
        end_prb=report.start_prb + report.num_prgs * report.prg_size,
        prg_size=report.prg_size,
        num_ports=report.num_ports,
        num_antennas=report.num_antennas,
        scale=scale,
        power=power,
        noise=noise,
        selectivity=selectivity,
        iq=iq,
    )


def at_sinr(report: ReportRow, sinr_db: float) -> Report:
    """At the SNR at which one port alone has this SINR behind all the antennas."""
    snr_db = sinr_db - 10 * math.log10(report.num_antennas)
    return at_snr(report, min(max(snr_db, -MAX_SNR_DB), MAX_SNR_DB))


class _Layout(NamedTuple):
    iq_representation: int
    num_ports: int
    num_prgs: int
    prg_size: int


@kernel
def _scale(
    matrix: bytes, layout: _Layout, snr_db: float, noise: float, iq: Shorts1D
) -> tuple[float, float, float, float]:
    """Fills `iq`, and returns the `Report`'s scale, power, noise and selectivity. They are 0 if the
    matrix is. A `noise` of NaN is taken from the matrix."""
    h = np.empty((layout.num_prgs, len(iq) // (2 * layout.num_prgs)), np.complex64)
    if layout.iq_representation == 0:
        _transpose(np.frombuffer(matrix, np.int8), h)
    else:
        _transpose(np.frombuffer(matrix, np.int16), h)
    snr = 10 ** (snr_db / 10)
    expected_noise = quality.usual_noise(layout.prg_size) if math.isnan(noise) else noise
    quality.take_timing_off(h, expected_noise / (snr + expected_noise))
    found = quality.differences_of(h)
    if found.values == 0:
        return 0.0, 0.0, 0.0, 0.0
    if math.isnan(noise):
        noise = expected_noise
        total = snr + noise
        shown = quality.shown_noise(h, _scaled(found, total), noise)
        # What was found is a share of the total, which itself moves with the noise.
        if shown != noise:
            noise = min(shown * snr / max(total - shown, 1e-30), max(shown, noise))
    parts = h.reshape(-1).view(np.float32)
    gain = np.float32(math.sqrt((snr + noise) / found.values))
    for at in range(len(parts)):
        parts[at] *= gain
    found = _scaled(found, snr + noise)
    selectivity = quality.selectivity_of(h, found, noise, float(layout.prg_size))
    noise = quality.smooth(h, found, noise, np.empty(len(parts) + 4 * h.shape[1], np.float32))
    flat_power = _flat_power(h, 1 / layout.num_ports)
    return _quantise(parts, parts.view(np.int32), iq), flat_power, noise, selectivity


@inline
def _quantise(values: Real, bits: Ints, iq: Ints) -> float:
    """Fills `iq` with the float32 `values` at full scale, and returns the size of a step."""
    # Without its sign bit, a larger float has larger `bits`. Integers vectorise.
    largest = np.int32(0)
    for at in range(len(bits)):
        largest = max(largest, np.int32(bits[at] & 0x7FFFFFFF))
    peak = max(float(np.int32(largest).view(np.float32)), 1e-30)
    gain = np.float32(_FULL_SCALE / peak)
    for at in range(len(values)):
        iq[at] = np.int32(np.rint(values[at] * gain))
    return peak / _FULL_SCALE


@inline
def _transpose(pairs: Ints, h: Complex) -> None:
    """Fills `h` [PRGs, values] from the flat `pairs` [values, PRGs, (I, Q)]."""
    for value in range(h.shape[1]):
        across_band = pairs[2 * value * len(h) :]
        for prg in range(len(h)):
            h[prg, value] = complex(
                np.float32(across_band[2 * prg]), np.float32(across_band[2 * prg + 1])
            )


@inline
def _scaled(found: Differences, mean_power: float) -> Differences:
    gain = mean_power / found.values
    return Differences(mean_power, gain * found.first, gain * found.second, gain * found.third)


@summing_helper
def _flat_power(h: Complex, gain: float) -> float:
    """The P with ln(1 + P) = the mean over the PRGs of ln(1 + gain × ‖h‖²)."""
    nats = 0.0
    parts = h.view(np.float32)
    for prg in range(len(h)):
        energy = np.float32(0)
        for at in range(parts.shape[1]):
            energy += parts[prg, at] * parts[prg, at]
        nats += math.log1p(gain * energy)
    return math.expm1(nats / len(h))
