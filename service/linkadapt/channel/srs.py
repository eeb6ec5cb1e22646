"""A UE's SRS report, from the layout of FAPI's SRS.indication."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.channel import quality
from linkadapt.channel.estimate import MAX_ANTENNAS, check_estimate_noise
from linkadapt.channel.quality import Differences
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import inline, one_type_kernel, summing_kernel
from linkadapt.nr.tbs import MAX_PRBS

MAX_PORTS = 8  # TS 38.211 clause 6.4.1.4.1
MAX_SNR_DB = 100
_LIMITS = (
    ("num_ports", MAX_PORTS),
    ("num_antennas", MAX_ANTENNAS),
    ("num_prgs", MAX_PRBS),
    ("prg_size", MAX_PRBS),
)
_CACHED_LAYOUTS = 256  # a cell configures few
_FULL_SCALE = np.iinfo(np.int16).max


class ScaledReport(NamedTuple):
    slot: int
    iq: Ints  # smoothed, int16, [PRGs, ports, antennas, (I, Q)]
    scale: float  # from `iq` to a channel at unit noise
    prg_size: int
    start_prb: int
    end_prb: int  # the first after it
    power: float  # of the flat channel with the same capacity for one port
    noise: float  # these two as in `LayerQuality`
    selectivity: float


class UnscaledReport(NamedTuple):
    """A checked report whose SNR is not known yet."""

    slot: int
    matrix: bytes  # as it came: int8 or int16, [ports, antennas, PRGs, (I, Q)]
    shape: tuple[int, int, int]  # ports, antennas, PRGs
    prg_size: int
    start_prb: int
    estimate_noise: float | None

    def at_snr(self, snr_db: float) -> ScaledReport:
        if not abs(snr_db) <= MAX_SNR_DB:
            raise InvalidInputError("snr_db", f"must be within ±{MAX_SNR_DB}, not {snr_db:g}")
        (_, _, prgs), size, stated = self.shape, self.prg_size, self.estimate_noise
        noise = quality.usual_noise(size) if stated is None else float(stated)
        iq, scale, flat_power, noise, selectivity = _prepare(
            self.matrix,
            self.shape,
            10 ** (snr_db / 10),
            noise,
            stated is not None,
            float(size),
        )
        if scale == 0:
            raise InvalidInputError("channel_matrix", "is all zeros: a null report")
        band = self.start_prb, self.start_prb + prgs * size
        return ScaledReport(self.slot, iq, scale, size, *band, flat_power, noise, selectivity)

    def at_sinr(self, sinr_db: float) -> ScaledReport:
        """At the SNR at which one port alone has this SINR behind all the antennas."""
        snr_db = sinr_db - 10 * math.log10(self.shape[1])
        return self.at_snr(min(max(snr_db, -MAX_SNR_DB), MAX_SNR_DB))


def read_report(
    slot: int,
    representation: int,
    shape: tuple[int, int, int],
    matrix: bytes,
    prg_size: int,
    start_prb: int,
    estimate_noise: float | None = None,
) -> UnscaledReport:
    """`shape` is (ports, antennas, PRGs). Errors name the fields of the proto file."""
    _check_layout(representation, shape, len(matrix), prg_size, start_prb)
    if estimate_noise is not None:
        estimate_noise = check_estimate_noise("estimate_noise", estimate_noise)
    return UnscaledReport(slot, matrix, shape, prg_size, start_prb, estimate_noise)


@lru_cache(_CACHED_LAYOUTS)
def _check_layout(
    representation: int, shape: tuple[int, int, int], num_bytes: int, prg_size: int, start_prb: int
) -> None:
    if num_bytes == 0:
        raise InvalidInputError("channel_matrix", "is empty: a null report")
    if representation not in (0, 1):
        raise InvalidInputError(
            "iq_representation", f"is {representation}, not 0 (int8) or 1 (int16)"
        )
    for (name, limit), size in zip(_LIMITS, (*shape, prg_size), strict=True):
        if not 1 <= size <= limit:
            raise InvalidInputError(name, f"is {size}, outside 1 to {limit}")
    if (last := start_prb + (shape[2] - 1) * prg_size) >= MAX_PRBS:
        raise InvalidInputError("num_prgs", f"the last PRG starts at PRB {last}, beyond the band")
    if num_bytes != (needed := math.prod(shape) * (2 << representation)):
        fault = "truncated" if num_bytes < needed else "too long"
        kind = f"{' x '.join(map(str, shape))} int{8 << representation} pairs"
        raise InvalidInputError(
            "channel_matrix", f"is {fault}: {num_bytes} bytes, and {kind} need {needed}"
        )


@one_type_kernel
def _prepare(
    matrix: bytes,
    shape: tuple[int, int, int],
    snr: float,
    noise: float,
    is_stated: bool,
    prg_size: float,
) -> tuple[Ints, float, float, float, float]:
    """A report's `iq`, `scale`, `power`, `noise` and `selectivity`.

    The `matrix` has any scale. The true one is that at which the mean of |h|² is `snr` plus
    the estimate's noise.
    """
    ports, antennas, prgs = shape
    iq = np.empty((prgs, ports, antennas, 2), np.int16)
    h = np.empty((prgs, ports * antennas), np.complex64)
    parts, out = h.reshape(-1).view(np.float32), iq.reshape(-1)
    if len(matrix) == len(out):
        _transpose(np.frombuffer(matrix, np.int8), h)
    else:
        _transpose(np.frombuffer(matrix, np.int16), h)
    found = quality.differences_of(h)
    if found.values == 0:
        return iq, 0.0, 0.0, 0.0, 0.0
    flat_power = _flat_power(h, snr / found.values / ports)
    if not is_stated:
        total = snr + noise
        shown = quality.shown_noise(h, _scaled(found, total), noise)
        # What was found is a share of the total, which itself moves with the noise.
        if shown != noise:
            noise = min(shown * snr / max(total - shown, 1e-30), max(shown, noise))
    gain = np.float32(math.sqrt((snr + noise) / found.values))
    for at in range(len(parts)):
        parts[at] *= gain
    found = _scaled(found, snr + noise)
    selectivity = quality.selectivity_of(h, found, noise, prg_size)
    noise = quality.smooth(h, found, noise)
    # Without its sign bit, a larger float is a larger integer. Those vectorise.
    bits, largest = parts.view(np.int32), np.int32(0)
    for at in range(len(bits)):
        largest = max(largest, np.int32(bits[at] & 0x7FFFFFFF))
    peak = max(float(np.int32(largest).view(np.float32)), 1e-30)
    gain = np.float32(_FULL_SCALE / peak)
    for at in range(len(parts)):
        out[at] = np.int32(np.rint(parts[at] * gain))
    return iq, peak / _FULL_SCALE, flat_power, noise, selectivity


@inline
def _transpose(pairs: Ints, h: Complex) -> None:
    """Fills `h` [PRGs, values] from the flat `pairs` [values, PRGs, (I, Q)]."""
    for value in range(h.shape[1]):
        own = pairs[2 * value * len(h) :]
        for prg in range(len(h)):
            h[prg, value] = complex(np.float32(own[2 * prg]), np.float32(own[2 * prg + 1]))


@inline
def _scaled(found: Differences, mean_power: float) -> Differences:
    gain = mean_power / found.values
    return Differences(mean_power, gain * found.first, gain * found.second, gain * found.third)


@summing_kernel
def _flat_power(h: Complex, gain: float) -> float:
    """The P with ln(1 + P) = the mean over the PRGs of ln(1 + gain × ‖h‖²)."""
    nats, parts = 0.0, h.view(np.float32)
    for prg in range(len(h)):
        energy = np.float32(0)
        for at in range(parts.shape[1]):
            energy += parts[prg, at] * parts[prg, at]
        nats += math.log1p(gain * energy)
    return math.expm1(nats / len(h))
