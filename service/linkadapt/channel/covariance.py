"""Checks a covariance of noise or of estimation error, and finds the matrices that whiten it.

One may be as large as a message, so it is taken a few samples at a time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linkadapt.arrays import Complex, Flags
from linkadapt.errors import InvalidInputError, quoted

# What float32 rounding may do to a covariance, relative to its largest entry.
_ROUNDING = 1e-4
# Of a noise covariance with a unit diagonal: an interferer 64 dB above the noise. Rounding to
# float32 moves an eigenvalue of 0 by about 3e-8.
_LEAST_EIGENVALUE = 4e-7
_LEAST_FLOOR = 1e-12  # of white noise under interferers: 120 dB
_EVEN_FLOOR = 1.01  # the most by which its directions differ
_TINY = 1e-300  # Magnitudes are kept above this, so that their inverses stay finite.
_VALUES_AT_ONCE = 1 << 16  # 1 MiB in double precision


class Impairment(NamedTuple):
    """R = `white` × I + the sum of the `covariances`."""

    power: float  # the largest entry of any of those
    white: float
    covariances: Sequence[
        NDArray[Any]
    ]  # each [antennas, antennas] or [samples, antennas, antennas]

    def whitenings(self) -> Iterator[tuple[slice, Complex]]:
        """Some samples at a time, their W with W R Wᴴ = `power` × I. White noise needs none."""
        if not self.covariances:
            return
        varying = [matrices for matrices in self.covariances if matrices.ndim == 3]
        for samples in _spans(varying[0]) if varying else [slice(None)]:
            total: Any = self.white / self.power * np.eye(self.covariances[0].shape[-1])
            for matrices in self.covariances:
                part = matrices[samples] if matrices.ndim == 3 else matrices
                total = total + as_double(part) / self.power
            yield samples, np.linalg.inv(_factor(total))


def as_double(values: NDArray[Any]) -> Complex:
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported with the other ones
        return values.astype(np.complex128, order="C", copy=False)


def in_parts(values: NDArray[Any]) -> Iterator[Complex]:
    """Of [samples, ...]: some samples at a time, in double precision."""
    return (as_double(values[samples]) for samples in _spans(values))


def _spans(values: NDArray[Any]) -> list[slice]:
    step = max(_VALUES_AT_ONCE // values[0].size, 1)
    return [slice(first, first + step) for first in range(0, len(values), step)]


def peak_of(field: str, values: Complex) -> float:
    """The largest real or imaginary part."""
    peak = float(np.abs(values.view(np.float64)).max())
    if not math.isfinite(peak):
        raise InvalidInputError(field, "holds NaN or infinity")
    return peak if peak > _TINY else 0.0


def check_covariance(
    field: str, matrices: NDArray[Any], samples: int, antennas: int, may_be_singular: bool
) -> float:
    """Returns its largest magnitude."""
    if matrices.shape not in ((antennas, antennas), (samples, antennas, antennas)):
        raise InvalidInputError(
            field,
            f"shape {quoted(matrices.shape)} is neither {(antennas, antennas)} "
            f"nor {(samples, antennas, antennas)}",
        )
    largest = 0.0
    for part in in_parts(matrices.reshape(-1, antennas, antennas)):
        peak_of(field, part)
        size = np.abs(part).max(axis=(-1, -2), keepdims=True)
        unit = part / np.maximum(size, _TINY)
        if np.abs(unit - unit.conj().swapaxes(-1, -2)).max() > _ROUNDING:
            raise InvalidInputError(field, "is not Hermitian")
        if not may_be_singular:
            _check_conditioning(field, part)
        elif not _is_definite(unit + _ROUNDING * np.eye(antennas)):
            raise InvalidInputError(field, "is not positive semi-definite")
        largest = max(largest, float(size.max()))
    return largest


def _check_conditioning(field: str, covariance: Complex) -> None:
    """Refuses a matrix [..., antennas, antennas] whose weakest direction may be only rounding.

    Whitening would find no noise there, and so any SINR.
    """
    powers = np.diagonal(covariance, axis1=-2, axis2=-1).real
    if (powers > _TINY).all() and (abs(covariance) <= 2 * powers.max(-1)[..., None, None]).all():
        gains = np.sqrt(powers)  # of the antennas, which do not count
        unit = covariance / gains[..., None] / gains[..., None, :]
        if _is_definite(unit - _LEAST_EIGENVALUE * np.eye(unit.shape[-1])):
            return
        is_sound = np.linalg.eigvalsh(unit)[..., 0] > _LEAST_EIGENVALUE
        if (is_sound | _has_white_floor(covariance / powers.max(-1)[..., None, None])).all():
            return
    raise InvalidInputError(
        field,
        "is not positive definite, or only by rounding. Estimate it from more samples than "
        "antennas, or add the thermal noise to its diagonal",
    )


def _has_white_floor(covariance: Complex) -> Flags:
    """Whether its two weakest directions have the same power, as under very strong interferers.
    Rounding does not do that."""
    eigenvalues = np.linalg.eigvalsh(covariance)
    weakest = eigenvalues[..., 0]
    next_weakest = eigenvalues[..., 1]
    return np.asarray((weakest > _LEAST_FLOOR) & (next_weakest < _EVEN_FLOOR * weakest))


def _is_definite(matrix: Complex) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _factor(covariance: Complex) -> Complex:
    """Cholesky. The loading only counts where a rounded, singular error dwarfs the noise."""
    identity = np.eye(covariance.shape[-1])
    for loading in (1e-30, 1e-7, 1e-5):
        try:
            return np.linalg.cholesky(covariance + loading * identity)
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(covariance + 2 * _ROUNDING * identity)
