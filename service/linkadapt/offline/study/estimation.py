"""What a base station knows of a slot: LMMSE channel estimates, and the interference."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True)
class SlotChannel:
    """y = actual · s + colour · n after whitening, with n white. The receiver takes `assumed` for
    the channel and the noise for white. All are [PRBs, layers, layers]: the rest of the received
    space holds nothing that a detector uses."""

    assumed: Complex
    actual: Complex
    colour: Complex

    @classmethod
    def known(cls, h: Complex) -> "SlotChannel":
        """A whitened channel that the receiver knows exactly."""
        r = np.linalg.qr(h)[1].astype(np.complex64)
        return cls(r, r, np.eye(r.shape[1], dtype=np.complex64))


@dataclass(frozen=True)
class Observation:
    h: Complex  # the truth, [PRBs, antennas, layers]
    estimate: Complex
    noise: Complex  # with the other cells' interference, [PRBs, antennas, antennas]
    error: Complex

    def for_request(self) -> ChannelEstimate:
        return ChannelEstimate(
            self.estimate, noise_covariance=self.noise, error_covariance=self.error
        )

    def for_reception(self) -> SlotChannel:
        whitening = np.linalg.inv(np.linalg.cholesky(self.noise + self.error))
        basis, assumed = np.linalg.qr(whitening @ self.estimate)
        front_end = _adjoint(basis) @ whitening
        colour = np.linalg.cholesky(front_end @ self.noise @ _adjoint(front_end))
        return SlotChannel(*(m.astype(np.complex64) for m in (assumed, front_end @ self.h, colour)))


def observe(
    arriving: Complex, priors: Complex, pilots: int, rng: np.random.Generator
) -> Observation:
    """`arriving` is [PRBs, antennas, all layers] at unit noise, the cell's own first, and `priors`
    holds the covariance of each of its own.

    Each layer has `pilots` pilot symbols in a PRB, orthogonal to those of its group. Other cells
    disturb them as they do the data.
    """
    arriving = arriving.astype(np.complex128)
    h, others = np.split(arriving, [len(priors)], axis=2)
    noise = others @ _adjoint(others) + np.eye(h.shape[1])
    draws = rng.standard_normal((*h.shape[:2], 2 * len(priors))).view(complex)
    least_squares = h + np.linalg.cholesky(noise) @ draws / np.sqrt(2 * pilots)
    residual = noise[:, None] / pilots
    gain = priors @ np.linalg.inv(priors + residual)
    estimate = (gain @ least_squares.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
    error = gain.sum(1) @ residual[:, 0]
    return Observation(h, estimate, noise, (error + _adjoint(error)) / 2)
