"""A noisy SRS measurement, and its report as a base station sends it."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.link.bmdr import white_noise

_COMB = 2  # the SRS has a pilot on every second subcarrier
_SILENT = 1e-9  # the SNR that is reported of a UE with no signal


class FapiReport(NamedTuple):
    """Of one UE."""

    shape: tuple[int, int, int]  # ports, antennas, PRGs
    matrix: bytes  # int16, scaled to its peak
    snr_db: float  # the true mean


def measure_srs(h: Complex, prg_size: int, rng: np.random.Generator) -> Complex:
    """The mean of each PRG's pilots, [PRGs, antennas, ports], from `h` [subcarriers, antennas,
    ports] at unit noise. A pilot has the power of a PUSCH resource element."""
    subcarriers, antennas, ports = h.shape
    pilots = h[::_COMB] + white_noise(subcarriers // _COMB, antennas, ports, rng)
    return np.asarray(
        pilots.reshape(-1, _pilots_in(prg_size), antennas, ports).mean(1), np.complex64
    )


def fapi_report(h: Complex, prg_size: int, rng: np.random.Generator) -> FapiReport:
    """Of `measure_srs`."""
    measured = measure_srs(h, prg_size, rng)
    snr_db = 10 * np.log10(max(np.mean(abs(h) ** 2, dtype=float), _SILENT))
    pairs = np.ascontiguousarray(measured.transpose(2, 1, 0)).view(np.float32)
    matrix = np.round(pairs * (np.iinfo(np.int16).max / abs(pairs).max())).astype("<i2")
    prgs, antennas, ports = measured.shape
    return FapiReport((ports, antennas, prgs), matrix.tobytes(), snr_db)


def _pilots_in(prg_size: int) -> int:
    return prg_size * SUBCARRIERS_PER_PRB // _COMB
