"""What a UE's SRS reports show over time: its spatial covariance, and how fast its channel
moves."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real, Shorts1D, Singles1D
from linkadapt.channel.soundings import LongTerm, Report, Soundings
from linkadapt.kernels.compiler import inline, kernel

_COVARIANCE_OVER = 24  # reports, after which a mean turns into a moving one
_CORRELATION_OVER = 8  # pairs of reports, likewise
_VECTORS_A_REPORT = 16  # that join the covariance. The next report gives other PRGs.
_OTHER_PERIOD = 2.0  # A gap of this many times the last one, or a share, starts a new mean.


class _Matrix(NamedTuple):
    iq: Shorts1D  # [PRGs, ports, antennas, (I, Q)]
    noise: float  # in each value, on the scale of `iq`


def after(held: Soundings | None, new: Report) -> LongTerm:
    """From what the UE held before this report."""
    old = LongTerm(np.zeros(new.num_antennas**2, np.float32))
    earlier = None
    if held and held.long_term and held.num_antennas == new.num_antennas:
        old = held.long_term
        earlier = held.earlier_of(new)
    num_reports = old.num_reports + 1
    covariance = old.covariance.copy()
    matrix = _matrix_of(new)
    _add_covariance(matrix.iq, new.num_antennas, num_reports, covariance)
    if earlier is None:
        return old._replace(covariance=covariance, num_reports=num_reports)
    period_slots = new.slot - earlier.slot
    is_usual = 1 / _OTHER_PERIOD < old.period_slots / period_slots < _OTHER_PERIOD
    num_pairs = min(old.num_pairs * is_usual + 1, _CORRELATION_OVER)
    correlation = _correlation(matrix, _matrix_of(earlier), new.num_ports * new.num_antennas)
    mean = old.correlation + (correlation - old.correlation) / num_pairs
    return LongTerm(covariance, num_reports, mean, period_slots, num_pairs)


def _matrix_of(report: Report) -> _Matrix:
    return _Matrix(report.iq, report.noise / report.scale**2)


@kernel
def _add_covariance(iq: Shorts1D, antennas: int, num_reports: int, covariance: Singles1D) -> None:
    """Of some of the report's vectors h, at a trace of 1. Entry (i, j) is the real plus the
    imaginary part of hᵢ hⱼ*, so that the dot product of two covariances is tr(R₁R₂)."""
    num_vectors = len(iq) // (2 * antennas)
    # An odd stride meets every port.
    stride = num_vectors // _VECTORS_A_REPORT | 1
    added = np.zeros((antennas, antennas), np.float32)
    sums = np.empty(antennas, np.float32)
    differences = np.empty(antennas, np.float32)
    trace = 1e-30
    for vector in range(num_reports % stride, num_vectors, stride):
        pairs = iq[2 * antennas * vector :]
        for j in range(antennas):
            sums[j] = np.float32(pairs[2 * j]) + np.float32(pairs[2 * j + 1])
            differences[j] = np.float32(pairs[2 * j]) - np.float32(pairs[2 * j + 1])
        for i in range(antennas):
            _add_row(
                np.float32(pairs[2 * i]), np.float32(pairs[2 * i + 1]), sums, differences, added[i]
            )
    for i in range(antennas):
        trace += added[i, i]
    step = 1 / min(num_reports, _COVARIANCE_OVER)
    for i in range(antennas):
        for j in range(antennas):
            covariance[i * antennas + j] += step * (
                added[i, j] / trace - covariance[i * antennas + j]
            )


@inline
def _add_row(
    real: np.float32, imaginary: np.float32, sums: Real, differences: Real, row: Real
) -> None:
    for j in range(len(row)):
        row[j] += real * differences[j] + imaginary * sums[j]


@kernel
def _correlation(new: _Matrix, old: _Matrix, values_a_prg: int) -> float:
    """|⟨new, old⟩|² over the product of their powers without the noise. A change of the phase or
    of the timing between them does not count."""
    products = np.zeros(len(new.iq) // (2 * values_a_prg), np.complex128)
    new_power = old_power = 0
    turn = 0j
    for prg in range(len(products)):
        real = imaginary = 0
        for at in range(2 * values_a_prg * prg, 2 * values_a_prg * (prg + 1), 2):
            new_i = int(new.iq[at])
            new_q = int(new.iq[at + 1])
            old_i = int(old.iq[at])
            old_q = int(old.iq[at + 1])
            real += new_i * old_i + new_q * old_q
            imaginary += new_q * old_i - new_i * old_q
            new_power += new_i * new_i + new_q * new_q
            old_power += old_i * old_i + old_q * old_q
        products[prg] = complex(real, imaginary)
        if prg:
            turn += products[prg] * np.conj(products[prg - 1])
    back = cmath.exp(-1j * cmath.phase(turn))
    turned = 0j
    for prg in range(len(products) - 1, -1, -1):
        turned = turned * back + products[prg]
    new_signal = max(new_power - new.noise * len(new.iq) / 2, 0.1 * new_power)
    old_signal = max(old_power - old.noise * len(old.iq) / 2, 0.1 * old_power)
    return min(max(abs(turned), abs(products.sum())) / math.sqrt(new_signal * old_signal), 1.5) ** 2
