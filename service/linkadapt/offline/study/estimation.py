"""What a base station knows of a slot: LMMSE channel estimates, and the interference."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.linalg import gram_matrix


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

    def equivalent_gram(self) -> Complex:
        """HᴴH of a known channel that carries what this one does, for the abstraction.

        The estimation error is the same all through a slot, so it does not average out as noise
        does. Each assumed layer is scaled until its mean capacity after LMMSE equals the
        generalised mutual information that it has on the actual channel.
        """
        gram, identity = gram_matrix(self.assumed), np.eye(self.assumed.shape[-1])
        covariance = np.linalg.inv(gram + identity)
        error = np.einsum("sii->si", covariance).real
        weights = covariance @ _adjoint(self.assumed)
        signal, noise = weights @ self.actual, (abs(weights @ self.colour) ** 2).sum(-1)
        actual_error = (abs(signal - identity) ** 2).sum(-1) + noise
        # The receiver takes s given y for normal, around the LMMSE estimate with `error`.
        wanted = (1 - actual_error / error - np.log(error)).mean(0).clip(min=1e-9)
        sinr, gain = np.maximum(1 / error - 1, 1e-12), np.ones(len(identity))
        for _ in range(4):  # Newton's steps in the log of the gain
            slope = (gain * sinr / (1 + gain * sinr)).mean(0)
            gain *= np.exp(((wanted - np.log1p(gain * sinr).mean(0)) / slope).clip(-2, 2))
        return np.asarray(gram * np.sqrt(np.outer(gain, gain)))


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
