"""Per-UE SRS reports in the layout of FAPI's SRS.indication, and a group's channel from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.channel.estimate import MAX_ANTENNAS
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import kernel
from linkadapt.nr.tbs import MAX_PRBS, Allocation

_REPRESENTATIONS = ("i1", "<i2")
MAX_PORTS, MAX_SNR_DB = 8, 100


class SrsReport(NamedTuple):
    slot: int
    iq: Ints  # int16, [ports, antennas, PRGs, (I, Q)]
    scale: float  # from `iq` to a channel at unit noise
    prg_size: int
    start_prb: int
    power: float  # of the flat channel with the same capacity for one port


class SrsUse(NamedTuple):
    """How a UE's PUSCH follows from its report."""

    report: SrsReport
    power_offset_db: float
    precoder: Complex  # [ports, layers]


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
    iq = np.frombuffer(matrix, _REPRESENTATIONS[representation]).astype(np.int16).reshape(*shape, 2)
    scale, power = _levels(iq, 10 ** (snr_db / 10))
    if scale == 0:
        raise InvalidInputError("channel_matrix", "is all zeros: a null report")
    return SrsReport(slot, iq, scale, prg_size, start_prb, power)


@kernel
def _levels(iq: Ints, snr: float) -> tuple[float, float]:
    ports, antennas, prgs, _ = iq.shape
    powers, total, nats = np.zeros(prgs), 0.0, 0.0
    for port in range(ports):
        for antenna in range(antennas):
            for prg in range(prgs):
                powers[prg] += (
                    float(iq[port, antenna, prg, 0]) ** 2 + float(iq[port, antenna, prg, 1]) ** 2
                )
    for prg in range(prgs):
        total += powers[prg]
    if total == 0:
        return 0.0, 0.0
    gain = snr * ports * antennas * prgs / total
    for prg in range(prgs):
        nats += math.log1p(gain * powers[prg] / ports)
    return math.sqrt(gain), math.expm1(nats / prgs)


def group_channel(uses: Sequence[SrsUse], allocation: Allocation) -> Complex:
    """[samples, antennas, layers] at unit noise, with as few samples as cover the PRBs evenly."""
    first, step, antennas = allocation.start_prb, allocation.num_prbs, uses[0].report.iq.shape[1]
    for place, (report, _, _) in enumerate(uses):
        _, own_antennas, prgs, _ = report.iq.shape
        end = report.start_prb + prgs * report.prg_size
        if own_antennas != antennas:
            cause = f"the report has {own_antennas} antennas, and that of ues[0] has {antennas}"
            raise InvalidInputError(f"ues[{place}].srs", cause)
        if first < report.start_prb or first + allocation.num_prbs > end:
            raise InvalidInputError(
                f"ues[{place}].srs",
                f"the report covers PRBs {report.start_prb} to {end - 1}, and the allocation "
                f"{first} to {first + allocation.num_prbs - 1}",
            )
        step = math.gcd(step, report.prg_size, first - report.start_prb)
    layers, column = sum(use.precoder.shape[1] for use in uses), 0
    h = np.empty((allocation.num_prbs // step, antennas, layers), np.complex64)
    for report, offset_db, precoder in uses:
        scale = report.scale * 10 ** (offset_db / 20)
        _precode(
            report.iq, precoder, scale, first - report.start_prb, step, report.prg_size, h, column
        )
        column += precoder.shape[1]
    return h


@kernel
def _precode(
    iq: Ints,
    precoder: Complex,
    scale: float,
    first: int,
    step: int,
    prg_size: int,
    h: Complex,
    column: int,
) -> None:
    for sample in range(len(h)):
        prg = (first + sample * step) // prg_size
        for layer in range(precoder.shape[1]):
            for antenna in range(h.shape[1]):
                total = 0j
                for port in range(len(precoder)):
                    value = complex(iq[port, antenna, prg, 0], iq[port, antenna, prg, 1])
                    total += value * precoder[port, layer]
                h[sample, antenna, column + layer] = total * scale
