"""What stands between the air and a detector: an ideal receiver, or one that estimates.

A channel is whitened, and stays the same over a slot.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.nr.dmrs import Dmrs
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.link.bmdr import Detect, receive, white_noise
from linkadapt.offline.link.estimators import Estimator
from linkadapt.offline.link.pilots import dmrs_grid, pilots_of


class Reception(Protocol):
    """Some slots, as far as their data play no part."""

    def llrs(
        self, detect: Detect, symbols: Complex, orders: Ints, rng: np.random.Generator
    ) -> Real:
        """From [samples, layers, slots, draws] to [samples, bits of all layers, slots, draws]."""


class Receiver(Protocol):
    @property
    def h(self) -> Complex:
        """[samples, antennas, layers]."""

    def start_slots(self, slots: int, rng: np.random.Generator) -> Reception: ...


class IdealReceiver(NamedTuple):
    """It knows the channel and the noise."""

    h: Complex

    def start_slots(self, slots: int, rng: np.random.Generator) -> Reception:
        return self

    def llrs(
        self, detect: Detect, symbols: Complex, orders: Ints, rng: np.random.Generator
    ) -> Real:
        samples, layers, slots, draws = symbols.shape
        y = receive(self.h, symbols.reshape(samples, layers, -1), rng)
        return detect(y, self.h, orders).reshape(samples, -1, slots, draws)


@dataclass(frozen=True)
class PuschReceiver:
    """It estimates each layer's channel from noisy DMRS, anew in every slot.

    It knows the noise power, and adds its own idea of its estimates' error to it.
    """

    h: Complex  # one sample for each subcarrier
    dmrs: Dmrs
    estimator: Estimator
    evm: float = 0.0  # of the transmitters, as an amplitude
    # A detector that depends on H only through HᴴH is given one antenna for each layer: faster.
    keep_antennas: bool = False

    def start_slots(self, slots: int, rng: np.random.Generator) -> Reception:
        subcarriers, antennas, layers = self.h.shape
        grid = dmrs_grid(self.dmrs, subcarriers // SUBCARRIERS_PER_PRB, layers)
        received = receive(self.h, _distorted(np.tile(grid, slots), self.evm, rng), rng)
        received = received.reshape(subcarriers, antennas, slots, -1).transpose(2, 0, 1, 3)
        pairs = [
            self.estimator(pilots_of(received, grid, self.dmrs, first_layer))
            for first_layer in range(0, layers, 2)
        ]
        assumed = np.concatenate([pair.h for pair in pairs], axis=-1)
        noise_power = 1 + sum(pair.error_power for pair in pairs)
        actual = np.broadcast_to(self.h.astype(np.complex64), assumed.shape)
        if antennas > layers and not self.keep_antennas:
            assumed, actual = _in_span(assumed, actual)
        gain = np.asarray(noise_power**-0.5, np.float32).repeat(subcarriers)[:, None, None]
        shape = (slots * subcarriers, -1, layers)
        whitened = np.asarray(gain * assumed.reshape(shape), np.complex64)
        return _EstimatedSlots(whitened, actual.reshape(shape), gain, self.evm)


class _EstimatedSlots(NamedTuple):
    """The detector gets gain × (actual × symbols + noise), and takes the channel for `assumed`.
    The first axes are slots × subcarriers."""

    assumed: Complex
    actual: Complex
    gain: Real
    evm: float

    def llrs(
        self, detect: Detect, symbols: Complex, orders: Ints, rng: np.random.Generator
    ) -> Real:
        subcarriers, layers, slots, draws = symbols.shape
        sent = _distorted(symbols.transpose(2, 0, 1, 3).reshape(-1, layers, draws), self.evm, rng)
        llrs = detect(self.gain * receive(self.actual, sent, rng), self.assumed, orders)
        return llrs.reshape(slots, subcarriers, -1, draws).transpose(1, 2, 0, 3)


def lmmse_sinr_behind(reception: Reception) -> Real:
    """The true SINR behind the LMMSE equaliser of a `PuschReceiver`, [slots × subcarriers,
    layers]."""
    assert isinstance(reception, _EstimatedSlots)
    assumed, actual, gain, _ = reception
    identity = np.eye(assumed.shape[-1])
    equaliser = np.linalg.solve(gram_matrix(assumed) + identity, assumed.conj().swapaxes(1, 2))
    expected = np.einsum("kla,kal->kl", equaliser, assumed).real
    wrong = gain * equaliser @ actual - expected[..., None] * identity
    return np.asarray(
        expected**2 / ((abs(wrong) ** 2).sum(2) + (abs(gain * equaliser) ** 2).sum(2))
    )


def _distorted(symbols: Complex, evm: float, rng: np.random.Generator) -> Complex:
    if not evm:
        return symbols
    samples, layers, draws = symbols.shape
    return symbols + evm * white_noise(samples, layers, draws, rng)


def _in_span(assumed: Complex, actual: Complex) -> tuple[Complex, Complex]:
    """With `assumed` = QR, returns R and Qᴴ `actual`. The noise stays white."""
    basis, triangle = np.linalg.qr(assumed)
    return triangle, basis.conj().swapaxes(-1, -2) @ actual
