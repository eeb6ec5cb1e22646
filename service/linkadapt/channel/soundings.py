"""A group's PUSCH channel, from its UEs' SRS reports and precoders."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Records, from_tuples
from linkadapt.channel.srs import SrsReport
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import kernel


class SoundedUe(NamedTuple):
    """How a UE's PUSCH follows from its report."""

    report: SrsReport
    power_offset_db: float
    precoder: Complex  # complex128, [ports, layers]


class Soundings(NamedTuple):
    """A group whose reports are known to cover its allocation."""

    ues: Sequence[SoundedUe]
    start_prb: int
    prbs_per_sample: int
    shape: tuple[int, int, int]  # of its channel: samples, antennas, layers

    @classmethod
    def of(cls, ues: Sequence[SoundedUe], start_prb: int, num_prbs: int) -> "Soundings":
        """With as few samples as cover the PRBs evenly, and cross no PRG's edge."""
        prbs_per_sample, antennas, layers = num_prbs, ues[0].report.iq.shape[2], 0
        for index, (report, _, precoder) in enumerate(ues):
            prgs, _, own_antennas, _ = report.iq.shape
            end_prb = report.start_prb + prgs * report.prg_size
            if own_antennas != antennas:
                cause = f"the report has {own_antennas} antennas, and that of ues[0] has {antennas}"
                raise InvalidInputError(f"ues[{index}].srs", cause)
            if start_prb < report.start_prb or start_prb + num_prbs > end_prb:
                raise InvalidInputError(
                    f"ues[{index}].srs",
                    f"the report covers PRBs {report.start_prb} to {end_prb - 1}, and the "
                    f"allocation {start_prb} to {start_prb + num_prbs - 1}",
                )
            prbs_per_sample = math.gcd(
                prbs_per_sample, report.prg_size, start_prb - report.start_prb
            )
            layers += precoder.shape[1]
        return cls(ues, start_prb, prbs_per_sample, (num_prbs // prbs_per_sample, antennas, layers))


class _Precoding(NamedTuple):
    """One UE's work. The PRGs and the precoders of all UEs follow one another in flat arrays."""

    first_value: int  # of its group's channel in the result
    num_samples: int
    num_antennas: int
    group_layers: int
    first_layer: int
    num_layers: int
    num_ports: int
    num_prgs: int
    first_prb: int  # counted from the first of those PRGs
    prbs_per_sample: int
    prg_size: int
    amplitude: float


def precode_groups(groups: Sequence[tuple[Soundings, int]], h: Complex) -> None:
    """Writes each group's [samples, antennas, layers] into the flat `h`, from the given index."""
    work, prgs, precoders = [], [], []
    for (ues, start_prb, prbs_per_sample, (samples, antennas, layers)), first_value in groups:
        first_layer = 0
        for report, power_offset_db, precoder in ues:
            first_prg, first_prb = divmod(start_prb - report.start_prb, report.prg_size)
            num_prgs = (first_prb + samples * prbs_per_sample - 1) // report.prg_size + 1
            prgs.append(report.iq[first_prg : first_prg + num_prgs])
            precoders.append(precoder)
            num_ports, num_layers = precoder.shape
            work.append(
                _Precoding(
                    first_value=first_value,
                    num_samples=samples,
                    num_antennas=antennas,
                    group_layers=layers,
                    first_layer=first_layer,
                    num_layers=num_layers,
                    num_ports=num_ports,
                    num_prgs=num_prgs,
                    first_prb=first_prb,
                    prbs_per_sample=prbs_per_sample,
                    prg_size=report.prg_size,
                    amplitude=report.scale * 10 ** (power_offset_db / 20),
                )
            )
            first_layer += num_layers
    iq, weights = np.concatenate(prgs, axis=None), np.concatenate(precoders, axis=None)
    _precode(from_tuples(_Precoding, work), iq, weights, h)


@kernel
def _precode(ues: Records[_Precoding], iq: Ints, weights: Complex, h: Complex) -> None:
    """h[sample, antenna, layer] = amplitude × Σ report[PRG, port, antenna] × W[port, layer]."""
    for index in range(len(ues)):
        ue = ues[index]
        report_shape = ue.num_prgs, ue.num_ports, ue.num_antennas, 2
        iq_size, num_weights = (
            2 * ue.num_prgs * ue.num_ports * ue.num_antennas,
            ue.num_ports * ue.num_layers,
        )
        report, iq = iq[:iq_size].reshape(report_shape), iq[iq_size:]
        precoder, weights = weights[:num_weights].reshape(ue.num_ports, -1), weights[num_weights:]
        size = ue.num_samples * ue.num_antennas * ue.group_layers
        out = h[ue.first_value : ue.first_value + size].reshape(ue.num_samples, ue.num_antennas, -1)
        for sample in range(ue.num_samples):
            prg = (ue.first_prb + sample * ue.prbs_per_sample) // ue.prg_size
            for layer in range(ue.num_layers):
                for antenna in range(ue.num_antennas):
                    total = 0j
                    for port in range(ue.num_ports):
                        value = complex(
                            report[prg, port, antenna, 0], report[prg, port, antenna, 1]
                        )
                        total += value * precoder[port, layer]
                    out[sample, antenna, ue.first_layer + layer] = total * ue.amplitude
