"""Channel estimators: from the pilots of one CDM group to its ports' channels on every subcarrier.

Both are linear filters along frequency, the same for every antenna.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real

# The delay spreads that the Wiener estimator chooses among, as shares of the OFDM symbol: from
# 10 ns to 1.3 µs at 30 kHz.
_DELAY_SPREADS = 3e-4 * 2.0 ** np.arange(8)
_LEAST_SNR = 1e-2  # of a cover code, that the Wiener estimator assumes however weak it measures it
_ERROR_STRIDE = 7  # it works out its own error on every seventh subcarrier, which meets all kinds
_FILTER_CODES = 3  # the cover codes that the fixed filter averages: one PRB of type 1


class Pilots(NamedTuple):
    """Each value is the sum of the ports' channels, each times its cover code, plus noise."""

    values: Complex  # [slots, pilots, antennas]
    subcarriers: Ints  # [pilots]. Two that follow one another make a cover code.
    covers: Real  # ±1, [one or two ports, pilots]
    noise_power: float
    num_subcarriers: int

    def despread(self, port: int) -> Complex:
        """Least squares over each cover code, [slots, codes, antennas]. Where the other port's
        channel changes across a code, half of that change leaks in."""
        own = self.values * self.covers[port, :, None]
        return np.asarray((own[:, 0::2] + own[:, 1::2]) / 2, np.complex64)

    @property
    def code_centres(self) -> tuple[float, ...]:
        return tuple(self.subcarriers.reshape(-1, 2).mean(1).tolist())


class Estimated(NamedTuple):
    h: Complex  # [slots, subcarriers, antennas, ports]
    error_power: Real  # what the receiver takes its own error to be, over both ports, [slots]


Estimator = Callable[[Pilots], Estimated]


def least_squares(pilots: Pilots) -> Estimated:
    """De-spreading, the mean of three neighbours (fewer at the edges), and linear interpolation.

    It takes its error to be the noise that the filter passes, whatever more than noise the filter
    takes out, and the leakage that its estimates imply.
    """
    smoothing, interpolation = _fixed_filter(pilots.code_centres, pilots.num_subcarriers)
    noise_removed = pilots.noise_power / 2 * _noise_gain(np.eye(len(smoothing)) - smoothing)
    noise_passed = pilots.noise_power / 2 * _noise_gain(interpolation @ smoothing)
    h, error_power = [], np.zeros(len(pilots.values))
    for port in range(len(pilots.covers)):
        smoothed = smoothing @ (despread := pilots.despread(port))
        h.append(interpolation @ smoothed)
        error_power += noise_passed + (_power(despread - smoothed) - noise_removed).clip(min=0)
        if len(pilots.covers) == 2:
            at_pilots = h[-1][:, pilots.subcarriers]
            error_power += _power((at_pilots[:, 1::2] - at_pilots[:, 0::2]) / 2)
    return Estimated(np.stack(h, axis=-1), error_power)


def wiener(pilots: Pilots) -> Estimated:
    """LMMSE over the whole allocation and both ports, with statistics from the slot's own pilots.

    With a port's correlation r between the subcarriers and the pilots, and the pilots' covariance
    C, its estimate is r C⁻¹ values, and its error the power less the diagonal of r C⁻¹ rᴴ.
    """
    (slots, count, antennas), ports = pilots.values.shape, range(len(pilots.covers))
    width = pilots.num_subcarriers
    by_lag = [_correlation(pilots, port) for port in ports]
    lags = np.arange(width)[:, None] - pilots.subcarriers + width
    h, error_power = np.empty((slots, width, antennas, len(ports)), np.complex64), np.zeros(slots)
    for slot in range(slots):
        crosses = [by_lag[port][slot][lags] * pilots.covers[port] for port in ports]
        covariance = pilots.noise_power * np.eye(count, dtype=complex)
        for port, cross in enumerate(crosses):
            covariance += pilots.covers[port, :, None] * cross[pilots.subcarriers]
        probes = np.concatenate([cross[::_ERROR_STRIDE] for cross in crosses])
        solved = np.linalg.solve(covariance, np.hstack([pilots.values[slot], probes.conj().T]))
        for port, cross in enumerate(crosses):
            h[slot, :, :, port] = cross @ solved[:, :antennas]
            error_power[slot] += by_lag[port][slot, width].real
        error_power[slot] -= len(ports) * np.mean(np.sum(probes * solved[:, antennas:].T, 1).real)
    return Estimated(h, error_power.clip(min=0))


def _correlation(pilots: Pilots, port: int) -> Complex:
    """E[h(k + Δ) h(k)*] as [slots, Δ + num_subcarriers], for an exponential power delay profile.

    Over all antennas, its power and mean delay are found by their moments, and its delay spread by
    its likelihood.
    """
    values, noise, centres = pilots.despread(port), pilots.noise_power / 2, pilots.code_centres
    power = np.maximum(_power(values) - noise, _LEAST_SNR * noise)[:, None]
    lag_one = np.sum(values[:, 1:] * values[:, :-1].conj(), axis=(1, 2), dtype=complex)
    turn = np.angle(lag_one)[:, None] / (centres[1] - centres[0])  # radians a subcarrier
    centred = values * np.exp(-1j * turn * centres)[..., None].astype(np.complex64)
    misfits = []
    for strengths, to_modes in _eigenmodes(centres):
        variance, energy = power * strengths + noise, np.mean(abs(to_modes @ centred) ** 2, axis=2)
        misfits.append(np.sum(np.log(variance) + energy / variance, axis=1))
    spread = _DELAY_SPREADS[np.argmin(misfits, axis=0), None]
    lags = np.arange(-pilots.num_subcarriers, pilots.num_subcarriers)
    return np.asarray(power * np.exp(1j * turn * lags) * _exponential(spread * lags))


def _exponential(lag_times_spread: Real) -> Complex:
    """The correlation under an exponential profile whose mean delay has been taken out."""
    phase = 2j * np.pi * lag_times_spread
    return np.asarray(np.exp(phase) / (1 + phase))


@cache
def _eigenmodes(centres: tuple[float, ...]) -> list[tuple[Real, Complex]]:
    """Λ and Uᴴ of the cover codes' correlation matrix UΛUᴴ, for each delay spread."""
    lags = np.subtract.outer(centres, centres)
    modes = [np.linalg.eigh(_exponential(spread * lags)) for spread in _DELAY_SPREADS]
    return [(values.clip(min=0), basis.conj().T.astype(np.complex64)) for values, basis in modes]


@cache
def _fixed_filter(centres: tuple[float, ...], num_subcarriers: int) -> tuple[Real, Real]:
    """[codes, codes] and [subcarriers, codes]."""
    codes = np.arange(len(centres))
    window = 2 * abs(codes[:, None] - codes) < _FILTER_CODES
    columns = [np.interp(range(num_subcarriers), centres, unit) for unit in np.eye(len(codes))]
    return (window / window.sum(1, keepdims=True)).astype("f4"), np.array(columns, "f4").T


def _noise_gain(matrix: Real) -> float:
    return float(np.sum(matrix**2) / len(matrix))


def _power(values: Complex) -> Real:
    """The mean in each slot."""
    return np.asarray(np.mean(abs(values) ** 2, axis=(1, 2), dtype=float))


ESTIMATORS: dict[str, Estimator] = {"wiener": wiener, "ls": least_squares}
