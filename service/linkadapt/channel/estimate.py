"""A channel estimate, its checks, and how its noise is made white (equation 4 of the paper)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real as RealNumber
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linkadapt.arrays import Complex, Real
from linkadapt.channel.covariance import Impairment, as_double, check_covariance, in_parts, peak_of
from linkadapt.errors import InvalidInputError, quoted

Source = Literal["srs", "dmrs"]
MAX_SAMPLES = 4096
MAX_ANTENNAS = 256
MAX_LAYERS = 16
_AXES = (("samples", MAX_SAMPLES), ("antennas", MAX_ANTENNAS), ("layers", MAX_LAYERS))
# 120 dB. Above it, noise is added: double precision could no longer tell HᴴH + I from HᴴH.
MAX_SNR = 1e12
# Powers are kept within this, so that their sums stay finite.
_MAX_POWER = 1e300
MAX_ESTIMATE_NOISE = 1e3  # a pilot 30 dB below the data
_MAX_OVER_REPORTS = 1e10  # how far a stated noise may be from that of SRS reports


@dataclass(frozen=True, slots=True, eq=False)
class ChannelEstimate:
    """`h` is [samples, receive antennas, layers], with transmit power and precoding included.

    Give the noise plus interference as a linear power or as a covariance, [antennas, antennas] or
    [samples, antennas, antennas], on the scale of `h`. The estimation error, summed over the
    layers, is optional and takes the same two forms. `slot` is when it was measured.

    With no `source`, `h` is the true channel and the receiver knows it. With one, the grants allow
    for the noise of such an estimate, `estimate_noise`, and for what the receiver loses.
    """

    h: ArrayLike
    noise_power: float | None = None
    noise_covariance: ArrayLike | None = None
    error_power: float | None = None
    error_covariance: ArrayLike | None = None
    slot: int | None = None
    source: Source | None = None
    estimate_noise: float | None = None

    @property
    def has_stated_error(self) -> bool:
        return self.error_power is not None or self.error_covariance is not None


class Matrices(NamedTuple):
    """A group's checked channel, in white noise."""

    h: Complex  # complex64, [samples, antennas, layers]
    noise_power: float


def in_white_noise(channel: ChannelEstimate) -> Matrices:
    h = channel.h
    white = channel.noise_covariance is None and channel.error_covariance is None
    if not (white and isinstance(h, np.ndarray) and h.dtype == np.complex64):
        return Matrices(whiten(channel).astype(np.complex64), 1.0)
    # The usual request needs no scaling: squares of single precision stay in the range of double.
    check_shape("channel.h", h.shape)
    power = channel.noise_power
    if not (type(power) is float and 0 < power < _MAX_POWER and channel.error_power is None):
        power = impairment_of(channel, 0, 0).power
    h = np.ascontiguousarray(h)
    _check_finite("channel.h", h)
    return Matrices(h, power)


def many_in_white_noise(h: ArrayLike, noise_power: ArrayLike) -> tuple[Complex, Real]:
    """As `in_white_noise`: `h` [groups, samples, antennas, layers], and each group's noise power.

    One `noise_power` may stand for all.
    """
    if not (isinstance(h, np.ndarray) and h.dtype == np.complex64):
        h = complex_array("h", h)
    if h.ndim != 4 or len(h) == 0:
        raise InvalidInputError("h", f"shape {h.shape} is not [groups, samples, antennas, layers]")
    check_shape("h", h.shape[1:])
    power = np.asarray(noise_power)
    if power.dtype.kind not in "fiu" or power.shape not in ((), (len(h),)):
        raise InvalidInputError("noise_power", "must be one real number, or one for each group")
    for extreme in (power.min(), power.max()):
        _power("noise_power", float(extreme), may_vanish=False)
    h, powers = np.require(h, requirements=["C", "W"]), np.full(len(h), power, np.float64)
    _check_finite("h", h)
    if h.dtype == np.complex64:
        return h, powers
    whitened = [whiten(ChannelEstimate(*group)) for group in zip(h, powers.tolist(), strict=True)]
    return np.array(whitened, np.complex64), np.ones(len(h))


def _check_finite(field: str, values: Complex) -> None:
    """The energy is quick to find, and tells unless it overflows."""
    if not (math.isfinite(np.vdot(values, values).real) or np.isfinite(values).all()):
        raise InvalidInputError(field, "holds NaN or infinity")


def whiten(channel: ChannelEstimate) -> Complex:
    """`h` as seen at white noise of power 1."""
    given = numbers("channel.h", channel.h)
    check_shape("channel.h", given.shape)
    peak = max(peak_of("channel.h", part) for part in in_parts(given))
    impairment = impairment_of(channel, *given.shape[:2])
    h = given.astype(np.complex128, order="C")  # a copy
    if peak == 0:
        return h
    # Scales are kept apart from the arrays, so that no absolute scale overflows.
    h /= peak
    for samples, whitening in impairment.whitenings():
        h[samples] = whitening @ h[samples]
    strongest = max(float((part.real**2 + part.imag**2).sum(1).max()) for part in in_parts(h))
    h *= min(peak / math.sqrt(impairment.power), math.sqrt(MAX_SNR / strongest))
    return h


def whitening_for_reports(noise: ChannelEstimate, antennas: int, most_samples: int) -> Complex:
    """W with W R Wᴴ = I, as complex64 [1 or samples, antennas, antennas], for the noise and error R
    of a channel that has no `h`."""
    if noise.noise_power is None and noise.noise_covariance is None:
        noise = replace(noise, noise_power=1.0)
    given = [
        np.shape(covariance) for *_, covariance in impairments(noise) if covariance is not None
    ]
    samples = min(max([shape[0] for shape in given if len(shape) == 3], default=1), most_samples)
    impairment = impairment_of(noise, samples, antennas)
    if not 1 / _MAX_OVER_REPORTS <= impairment.power <= _MAX_OVER_REPORTS:
        name = "noise_power" if noise.noise_covariance is None else "noise_covariance"
        cause = f"is {impairment.power:g}, on a scale on which the reports' noise is 1"
        raise InvalidInputError(f"channel.{name}", cause)
    whitenings = np.tile(np.eye(antennas, dtype=np.complex64), (samples, 1, 1))
    for part, whitening in impairment.whitenings():
        whitenings[part] = whitening
    whitenings /= math.sqrt(impairment.power)
    return whitenings


def check_estimate_noise(field: str, value: float) -> float:
    if _power(field, value, may_vanish=True) > MAX_ESTIMATE_NOISE:
        raise InvalidInputError(field, f"is at most {MAX_ESTIMATE_NOISE:g}, not {value:g}")
    return float(value)


def check_shape(field: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 3:
        raise InvalidInputError(field, f"shape {quoted(shape)} is not [samples, antennas, layers]")
    for size, (axis, limit) in zip(shape, _AXES, strict=True):
        if not 1 <= size <= limit:
            raise InvalidInputError(field, f"has {size} {axis}, outside 1 to {limit}")


def numbers(field: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InvalidInputError(field, "is not a rectangular array") from error
    if array.dtype.kind not in "cfiu":
        raise InvalidInputError(field, f"must hold numbers, not {quoted(array.dtype.name)}")
    return array


def complex_array(field: str, values: ArrayLike) -> Complex:
    return as_double(numbers(field, values))


def impairments(channel: ChannelEstimate) -> Iterator[tuple[str, float | None, ArrayLike | None]]:
    """The (name, power, covariance) of the noise and of the error, each in one form at most."""
    for name, power, covariance in (
        ("noise", channel.noise_power, channel.noise_covariance),
        ("error", channel.error_power, channel.error_covariance),
    ):
        if power is not None and covariance is not None:
            raise InvalidInputError(
                f"channel.{name}_power", f"cannot be set with {name}_covariance"
            )
        yield name, power, covariance


def impairment_of(channel: ChannelEstimate, samples: int, antennas: int) -> Impairment:
    """Its noise plus its estimation error, checked."""
    if channel.noise_power is None and channel.noise_covariance is None:
        raise InvalidInputError(
            "channel.noise_power",
            "is missing: give it (linear, not dB; 1 if h is whitened) or noise_covariance",
        )
    white = 0.0
    covariances = []
    peaks = []
    for name, power, covariance in impairments(channel):
        if power is not None:
            white += _power(f"channel.{name}_power", power, may_vanish=name == "error")
        elif covariance is not None:
            field = f"channel.{name}_covariance"
            matrices = numbers(field, covariance)
            peaks.append(check_covariance(field, matrices, samples, antennas, name == "error"))
            covariances.append(matrices)
    return Impairment(max([white, *peaks]), white, covariances)


def _power(field: str, value: float, may_vanish: bool) -> float:
    if not isinstance(value, (float, RealNumber)) or not math.isfinite(value):
        raise InvalidInputError(field, f"must be a finite number, not {quoted(value)}")
    if value < 0 or (value == 0 and not may_vanish):
        need = "must not be negative" if may_vanish else "must be positive"
        raise InvalidInputError(field, f"{need}, and is {float(value):g}: it is linear, not dB")
    return min(float(value), _MAX_POWER)
