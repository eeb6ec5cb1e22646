"""A UE's SRS report, from the layout of FAPI's SRS.indication."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints, Real, Records
from linkadapt.channel import quality
from linkadapt.channel.estimate import MAX_ANTENNAS, check_estimate_noise
from linkadapt.channel.pieces import Piece, new_pieces, serve_alone
from linkadapt.channel.quality import Differences
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.addresses import int16_pointer
from linkadapt.kernels.compiler import inline, one_type_kernel, summing_kernel
from linkadapt.nr.tbs import MAX_PRBS

MAX_PORTS = 8  # TS 38.211 clause 6.4.1.4.1
MAX_SNR_DB = 100
_LIMITS = {
    "num_ports": MAX_PORTS,
    "num_antennas": MAX_ANTENNAS,
    "num_prgs": MAX_PRBS,
    "prg_size": MAX_PRBS,
}
_FULL_SCALE = np.iinfo(np.int16).max


class Layout(NamedTuple):
    """Of a matrix [ports, antennas, PRGs, (I, Q)]."""

    representation: int  # FAPI's: 0 for int8, and 1 for int16
    num_ports: int
    num_antennas: int
    num_prgs: int
    prg_size: int
    start_prb: int


class UnscaledReport(NamedTuple):
    """A checked report whose SNR is not known yet."""

    slot: int
    layout: Layout
    matrix: bytes  # as it came
    estimate_noise: float | None

    def at_snr(self, snr_db: float) -> Records[Piece]:
        if not abs(snr_db) <= MAX_SNR_DB:
            raise InvalidInputError("snr_db", f"must be within ±{MAX_SNR_DB}, not {snr_db:g}")
        matrix, noise = np.frombuffer(self.matrix, np.uint8), self.estimate_noise
        single = scale_report(
            self.slot, self.layout, matrix, float(snr_db), noise or 0.0, noise is not None
        )
        if len(single) == 0:
            raise InvalidInputError("channel_matrix", "is all zeros: a null report")
        return single

    def at_sinr(self, sinr_db: float) -> Records[Piece]:
        """At the SNR at which one port alone has this SINR behind all the antennas."""
        snr_db = sinr_db - 10 * math.log10(self.layout.num_antennas)
        return self.at_snr(min(max(snr_db, -MAX_SNR_DB), MAX_SNR_DB))


def read_report(
    slot: int, layout: Layout, matrix: bytes, estimate_noise: float | None = None
) -> UnscaledReport:
    """Errors name the fields of the proto file."""
    if not is_sound(layout, len(matrix)):
        raise _fault_of(layout, len(matrix))
    if estimate_noise is not None:
        estimate_noise = check_estimate_noise("estimate_noise", estimate_noise)
    return UnscaledReport(slot, layout, matrix, estimate_noise)


@inline
def is_sound(layout: Layout, matrix_bytes: int) -> bool:
    representation, ports, antennas, prgs, prg_size, start_prb = layout
    return (
        0 <= representation <= 1
        and 1 <= ports <= MAX_PORTS
        and 1 <= antennas <= MAX_ANTENNAS
        and 1 <= prgs <= MAX_PRBS
        and 1 <= prg_size <= MAX_PRBS
        and start_prb + (prgs - 1) * prg_size < MAX_PRBS
        and matrix_bytes == ports * antennas * prgs * (2 << representation)
    )


def _fault_of(layout: Layout, matrix_bytes: int) -> InvalidInputError:
    """Of a report that is not sound."""
    representation, *shape, prg_size, start_prb = layout
    if matrix_bytes == 0:
        return InvalidInputError("channel_matrix", "is empty: a null report")
    if representation not in (0, 1):
        cause = f"is {representation}, not 0 (int8) or 1 (int16)"
        return InvalidInputError("iq_representation", cause)
    for name, limit in _LIMITS.items():
        if not 1 <= (size := getattr(layout, name)) <= limit:
            return InvalidInputError(name, f"is {size}, outside 1 to {limit}")
    if (last := start_prb + (layout.num_prgs - 1) * prg_size) >= MAX_PRBS:
        return InvalidInputError("num_prgs", f"the last PRG starts at PRB {last}, beyond the band")
    needed = math.prod(shape) * (2 << representation)
    fault = "truncated" if matrix_bytes < needed else "too long"
    kind = f"{' x '.join(map(str, shape))} int{8 << representation} pairs"
    cause = f"is {fault}: {matrix_bytes} bytes, and {kind} need {needed}"
    return InvalidInputError("channel_matrix", cause)


@one_type_kernel
def scale_report(
    slot: int, layout: Layout, matrix: Bits, snr_db: float, noise: float, is_noise_stated: bool
) -> Records[Piece]:
    """A sound report, smoothed and as it is kept: one piece, or none if it is all zeros.

    The `matrix` has any scale. The true one is that at which the mean of |h|² is the SNR plus the
    estimate's noise.
    """
    representation, ports, antennas, prgs, prg_size, start_prb = layout
    h, snr = np.empty((prgs, ports * antennas), np.complex64), 10 ** (snr_db / 10)
    parts = h.reshape(-1).view(np.float32)
    single, iq_address = new_pieces(1, 2 * len(parts))
    if representation == 0:
        _transpose(matrix.view(np.int8), h)
    else:
        _transpose(matrix.view(np.int16), h)
    found = quality.differences_of(h)
    if found.values == 0:
        return single[:0]
    flat_power = _flat_power(h, snr / found.values / ports)
    if not is_noise_stated:
        noise = quality.usual_noise(prg_size)
        total = snr + noise
        shown = quality.shown_noise(h, _scaled(found, total), noise)
        # What was found is a share of the total, which itself moves with the noise.
        if shown != noise:
            noise = min(shown * snr / max(total - shown, 1e-30), max(shown, noise))
    gain = np.float32(math.sqrt((snr + noise) / found.values))
    for at in range(len(parts)):
        parts[at] *= gain
    found = _scaled(found, snr + noise)
    selectivity = quality.selectivity_of(h, found, noise, float(prg_size))
    noise = quality.smooth(h, found, noise)
    report: Any = single[0].report
    report.slot, report.prg_size = slot, prg_size
    report.start_prb, report.end_prb = start_prb, start_prb + prgs * prg_size
    report.num_ports, report.num_antennas, report.iq_address = ports, antennas, iq_address
    report.power, report.noise, report.selectivity = flat_power, noise, selectivity
    report.scale = _quantise(parts, parts.view(np.int32), iq_address)
    serve_alone(single[0])
    return single


@inline
def _quantise(values: Real, bits: Ints, address: int) -> float:
    """Writes the float32 `values` there as int16, at full scale, and returns the size of a step."""
    # Without its sign bit, a larger float has larger `bits`. Integers vectorise.
    largest, out = np.int32(0), int16_pointer(address)
    for at in range(len(bits)):
        largest = max(largest, np.int32(bits[at] & 0x7FFFFFFF))
    peak = max(float(np.int32(largest).view(np.float32)), 1e-30)
    gain = np.float32(_FULL_SCALE / peak)
    for at in range(len(values)):
        out[at] = np.int32(np.rint(values[at] * gain))
    return peak / _FULL_SCALE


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
