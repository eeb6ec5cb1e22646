"""A UE's SRS report, from the layout of FAPI's SRS.indication."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints
from linkadapt.channel.estimate import MAX_ANTENNAS
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import kernel
from linkadapt.nr.tbs import MAX_PRBS

_REPRESENTATIONS = ("i1", "<i2")  # by FAPI's iq_representation
MAX_PORTS = 8  # TS 38.211 clause 6.4.1.4.1
MAX_SNR_DB = 100


class SrsReport(NamedTuple):
    slot: int
    iq: Ints  # int16, [PRGs, ports, antennas, (I, Q)]
    scale: float  # from `iq` to a channel at unit noise
    prg_size: int
    start_prb: int
    power: float  # of the flat channel with the same capacity for one port


def read_report(
    slot: int,
    representation: int,
    shape: tuple[int, int, int],
    matrix: bytes,
    prg_size: int,
    start_prb: int,
    snr_db: float,
) -> SrsReport:
    """`shape` is (ports, antennas, PRGs). Errors name the fields of the proto file."""
    if not matrix:
        raise InvalidInputError("channel_matrix", "is empty: a null report")
    if representation not in (0, 1):
        raise InvalidInputError(
            "iq_representation", f"is {representation}, not 0 (int8) or 1 (int16)"
        )
    names = ("num_ports", "num_antennas", "num_prgs", "prg_size")
    limits = (MAX_PORTS, MAX_ANTENNAS, MAX_PRBS, MAX_PRBS)
    for name, size, limit in zip(names, (*shape, prg_size), limits, strict=True):
        if not 1 <= size <= limit:
            raise InvalidInputError(name, f"is {size}, outside 1 to {limit}")
    if (last := start_prb + (shape[2] - 1) * prg_size) >= MAX_PRBS:
        raise InvalidInputError("num_prgs", f"the last PRG starts at PRB {last}, beyond the band")
    if len(matrix) != (needed := math.prod(shape) * (2 << representation)):
        fault = "truncated" if len(matrix) < needed else "too long"
        kind = f"{' x '.join(map(str, shape))} int{8 << representation} pairs"
        raise InvalidInputError(
            "channel_matrix", f"is {fault}: {len(matrix)} bytes, and {kind} need {needed}"
        )
    if not abs(snr_db) <= MAX_SNR_DB:
        raise InvalidInputError("snr_db", f"must be within ±{MAX_SNR_DB}, not {snr_db:g}")
    given = np.frombuffer(matrix, _REPRESENTATIONS[representation]).astype(np.int16)
    iq, scale, power = _by_prg(given.reshape(*shape, 2), 10 ** (snr_db / 10))
    if scale == 0:
        raise InvalidInputError("channel_matrix", "is all zeros: a null report")
    return SrsReport(slot, iq, scale, prg_size, start_prb, power)


@kernel
def _by_prg(given: Ints, snr: float) -> tuple[Ints, float, float]:
    """The `iq`, `scale` and `power` of a report, from FAPI's [ports, antennas, PRGs, (I, Q)].

    The scale makes the mean of |h|² equal to `snr`. With pₖ the power of one port over all
    antennas on PRG k, the flat channel's power P has ln(1 + P) = mean ln(1 + pₖ).
    """
    ports, antennas, prgs, _ = given.shape
    iq, energy = np.empty((prgs, ports, antennas, 2), np.int16), np.zeros(prgs)
    for port in range(ports):
        for antenna in range(antennas):
            for prg in range(prgs):
                i, q = given[port, antenna, prg, 0], given[port, antenna, prg, 1]
                iq[prg, port, antenna, 0], iq[prg, port, antenna, 1] = i, q
                energy[prg] += float(i) ** 2 + float(q) ** 2
    total, nats = energy.sum(), 0.0
    if total == 0:
        return iq, 0.0, 0.0
    gain = snr * ports * antennas * prgs / total
    for prg in range(prgs):
        nats += math.log1p(gain * energy[prg] / ports)
    return iq, math.sqrt(gain), math.expm1(nats / prgs)
