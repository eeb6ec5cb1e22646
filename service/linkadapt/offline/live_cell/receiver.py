"""The live cell's receiver: it estimates the true channel, equalises by LMMSE, and decodes by the
mutual information of what is left. `tests/benchmarks/live_cell_receiver.py` checks it against the
decoding of our link."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Real
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.curves.table import CerTable, probit
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import code_block_target, transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.live_cell.air import SAMPLES_PER_PRB, Air, complex_noise

MCS_TABLE = "qam256"
TABLE = STANDARD_TABLES[MCS_TABLE]
# One symbol of type 1 has 6 pilots in a PRB, each 3 dB above the data.
_PILOT_NOISE = SAMPLES_PER_PRB / 12
_SLOTS_FOR_STATISTICS = 100
# Our link's estimator must also find the statistics, and part the ports of a cover code. The check
# shows this loss for each layer of the group, with seed 1.
_LOSS_PER_LAYER_DB = 0.11


class Waterfalls(NamedTuple):
    """By MCS, for one layer on one number of PRBs."""

    tbs_bits: Real
    threshold_db: Real  # the AWGN SNR at which half of the blocks decode
    width_db: Real  # the deviation of the normal curve through that and the 10% point

    def needed_db(self, bler: float) -> Real:
        return self.threshold_db + probit(bler) * self.width_db


class Reception(NamedTuple):
    """Of a group's UEs."""

    sinr_db: Real  # true, behind the equaliser, [UEs, samples]
    reported_db: Real  # the SINR of the mean error that the receiver expects, [UEs]


@cache
def _cer_table() -> CerTable:
    return load_bundle().table


@cache
def waterfalls(num_prbs: int) -> Waterfalls:
    blocks = [transport_block(Allocation(num_prbs), mcs, 1) for mcs in TABLE]
    half_db, tenth_db = (
        np.array(
            [
                _cer_table().snr_db(block.codes[0], code_block_target(bler, len(block.codes)))
                for block in blocks
            ]
        )
        for bler in (0.5, 0.1)
    )
    tbs_bits = np.array([block.tbs_bits for block in blocks])
    return Waterfalls(tbs_bits, half_db, (tenth_db - half_db) / probit(0.1))


def bmdr_of(sinr_db: Real, mcs_index: int) -> float:
    return float(awgn_bmdr(TABLE[mcs_index].modulation_order, sinr_db).mean())


def headroom_stds(bmdr: float, mcs_index: int, num_prbs: int) -> float:
    """The z for which a block fails with the probability Q(z). With HARQ, `bmdr` is the information
    of all its rounds over the coded bits of its first."""
    curves = waterfalls(num_prbs)
    snr_db = awgn_snr_db(TABLE[mcs_index].modulation_order, min(bmdr, 1.0))
    return float((snr_db - curves.threshold_db[mcs_index]) / curves.width_db[mcs_index])


class CellReceiver:
    """Its Wiener filter knows each UE's delay profile and mean power, and the slot's noise."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._modes = cache(self._find_modes)

    def receive(self, index: int, start_prb: int, num_prbs: int, ues: Sequence[int]) -> Reception:
        """The same arguments meet the same noise."""
        air = self._air
        rng = np.random.default_rng([air.drop.seed, index, start_prb, *ues])
        samples = slice(SAMPLES_PER_PRB * start_prb, SAMPLES_PER_PRB * (start_prb + num_prbs))
        h = self.whitened(index, start_prb, num_prbs, air.h[index, samples][..., list(ues)], ues)
        gains = air.power_gain(num_prbs) / air.noise_rise[index, start_prb:][:num_prbs].mean()
        pilots = h + _PILOT_NOISE**0.5 * complex_noise(h.shape, rng)
        estimate = np.empty_like(h)
        error_power = 0.0
        for layer, ue in enumerate(ues):
            powers, basis = self._modes(ue, num_prbs)
            passed = gains[ue] * powers / (gains[ue] * powers + _PILOT_NOISE)
            estimate[..., layer] = basis @ (passed[:, None] * (basis.conj().T @ pilots[..., layer]))
            error_power += _PILOT_NOISE * passed.mean()
        return _equalised(h, estimate, 1 + error_power)

    def whitened(
        self, index: int, start_prb: int, num_prbs: int, h: Complex, ues: Sequence[int]
    ) -> Complex:
        """`h` [samples, antennas, these UEs] at their limited powers and the slot's noise."""
        rise = self._air.noise_rise[index, start_prb:][:num_prbs].repeat(len(h) // num_prbs)
        gains = self._air.power_gain(num_prbs)[list(ues)]
        return np.asarray(h * np.sqrt(gains / rise[:, None, None]), np.complex64)

    def _find_modes(self, ue: int, num_prbs: int) -> tuple[Real, Complex]:
        """The eigenvalues and vectors of the UE's covariance over so many PRBs."""
        h = self._air.h[:: max(len(self._air.h) // _SLOTS_FOR_STATISTICS, 1), ..., ue]
        rows = h[:, : SAMPLES_PER_PRB * num_prbs].swapaxes(0, 1).reshape(-1, h[:, 0].size)
        powers, basis = np.linalg.eigh(rows.astype(complex) @ rows.conj().T / rows.shape[1])
        return powers.clip(min=0), basis


def _equalised(h: Complex, estimate: Complex, assumed_noise: float) -> Reception:
    """W = (ĤᴴĤ + σ²I)⁻¹Ĥᴴ. The receiver takes diag(WĤ) for each layer's gain, so all else of WH
    disturbs it."""
    adjoint = estimate.conj().swapaxes(1, 2).astype(complex)
    identity = np.eye(h.shape[2])
    equaliser = np.linalg.solve(adjoint @ estimate + assumed_noise * identity, adjoint)
    gain = np.einsum("sla,sal->sl", equaliser, estimate).real
    disturbance = (abs(equaliser @ h - gain[..., None] * identity) ** 2).sum(2)
    sinr = gain**2 / (disturbance + (abs(equaliser) ** 2).sum(2))
    reported = gain.mean(0) / (1 - gain.mean(0))
    sinr_db = 10 * np.log10(sinr.T + 1e-9) - _LOSS_PER_LAYER_DB * len(identity)
    return Reception(sinr_db, 10 * np.log10(reported + 1e-9))
