"""What an estimate shows of its own noise and of the channel's selectivity, and its smoothing.

`h` is one UE's estimate at unit noise, complex64 [samples, values]. The samples are evenly spaced
in frequency, and the values are its antennas and ports. Differences of order 1, 2 and 3 from sample
to sample pass white noise by the factors 2, 6 and 20. The higher the order, the less of a smooth
channel passes.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, ComplexSingles3D, Real, Record, Records
from linkadapt.channel.linalg import power
from linkadapt.kernels.compiler import inline, kernel, summing_helper

_PILOTS_PER_PRB = 6  # of an SRS on comb 2. By default a sample is the mean of its pilots.
_ONE_PILOT = 1.0  # the noise of the worst estimate
# A channel passes the third difference by up to this many times what it passes the second one more.
# That holds for delay spreads of up to 0.3 over the samples' spacing.
_CHANNEL_IN_THIRD = 5.0
_SIGNIFICANT = 3.0  # deviations by which a measured noise must differ from the usual one
# The slope of a channel, from the first and second differences of its samples. Late paths alias
# and fade in a sample's mean, and the second difference stands in for them. Fitted on UMa.
_FIRST_WEIGHT = 0.8
_SECOND_WEIGHT = 0.9
_USUAL_SELECTIVITY = 0.3  # UMa's median, which counts as far as an estimate cannot tell
# A channel's own mean delay turns its phase by up to this many times what its spread does. For an
# exponential profile the two are equal.
_NATURAL_TURN = 1.3
LEAST_POWER = 1e-3  # of a channel whose estimate is all noise


class Differences(NamedTuple):
    """The mean power of the values, and of their differences. Too few samples give 0."""

    values: float
    first: float
    second: float
    third: float


class LayerQuality(Record):
    noise: float  # the power that is left in each value, at the layer's power on the PUSCH
    selectivity: float  # E|dh/df|² / E|h|², with the frequency f in PRBs
    prbs_per_sample: float


@summing_helper
def take_timing_off(h: Complex, noise_share: float) -> None:
    """A UE that arrives late turns its phase along the band. A receiver takes that out, so it is no
    selectivity. `noise_share` is that of the mean power of `h`."""
    samples, values = h.shape
    flat = h.reshape(-1)
    lag_one = np.complex64(0)
    energy = np.float32(0)
    for at in range(len(flat) - values):
        lag_one += flat[at + values] * np.conj(flat[at])
        energy += power(flat[at]) + power(flat[at + values])
    if lag_one == 0:
        return
    coherence = min(float(2 * abs(lag_one) / (energy * max(1 - noise_share, 0.1))), 1.0)
    turn = cmath.phase(lag_one)
    excess = abs(turn) - _NATURAL_TURN * math.acos(coherence)
    if excess <= 0:
        return
    for sample in range(samples):
        back = np.complex64(cmath.exp(-1j * math.copysign(excess, turn) * sample))
        for value in range(values):
            h[sample, value] *= back


@summing_helper
def differences_of(h: Complex) -> Differences:
    samples, values = h.shape
    parts = h.reshape(-1).view(np.float32)
    # The real and imaginary parts from each sample on, and from the three after it.
    a = parts
    b = parts[2 * values :]
    c = parts[4 * values :]
    d = parts[6 * values :]
    total = first = second = third = np.float32(0)
    for at in range(len(a)):
        total += a[at] * a[at]
    for at in range(len(b)):
        first += (b[at] - a[at]) * (b[at] - a[at])
    for at in range(len(c)):
        step = (c[at] - b[at]) - (b[at] - a[at])
        second += step * step
    for at in range(len(d)):
        step = (d[at] - a[at]) - np.float32(3) * (c[at] - b[at])
        third += step * step
    return Differences(
        values=float(total) / h.size,
        first=first / (max(samples - 1, 1) * values),
        second=second / (max(samples - 2, 1) * values),
        third=third / (max(samples - 3, 1) * values),
    )


@inline
def usual_noise(prbs_per_sample: float) -> float:
    return min(1 / (_PILOTS_PER_PRB * prbs_per_sample), _ONE_PILOT)


@inline
def shown_noise(h: Complex, found: Differences, usual: float) -> float:
    """The `usual` noise of each value, unless the estimate plainly has less or more."""
    samples, values = h.shape
    if samples < 4:
        return usual
    ceiling = found.third / 20
    doubt = _SIGNIFICANT * math.sqrt(2 / ((samples - 3) * values))
    of_channel = _CHANNEL_IN_THIRD * abs(found.second / 6 - ceiling)
    if ceiling * (1 + doubt) < usual:
        return ceiling
    if (ceiling - of_channel) * (1 - doubt) > usual and doubt < 1:
        return min(ceiling - of_channel, _ONE_PILOT)
    return usual


@inline
def selectivity_of(h: Complex, found: Differences, noise: float, prbs_per_sample: float) -> float:
    """As in `LayerQuality`. The noisier the differences, the nearer it is to the usual."""
    samples, values = h.shape
    if samples < 2:
        return _USUAL_SELECTIVITY
    signal = max(found.values - noise, LEAST_POWER)
    first = (found.first - 2 * noise) / signal
    second = (found.second - 6 * noise) / signal if samples > 2 else max(first, 0.0) ** 2
    # Samples that are further apart than a PRB miss more of the slope than they show: on UMa
    # it falls only with their spacing, and not with its square.
    spacing = prbs_per_sample * min(prbs_per_sample, 1.0)
    measured = max(_FIRST_WEIGHT * first + _SECOND_WEIGHT * second, 0.0) / spacing
    noise_gain = (2 * _FIRST_WEIGHT + 6 * _SECOND_WEIGHT) / spacing
    std = noise_gain * noise / signal * math.sqrt(2 / ((samples - 1) * values))
    trust = 1 / (1 + (std / _USUAL_SELECTIVITY) ** 2)
    return trust * measured + (1 - trust) * _USUAL_SELECTIVITY


@summing_helper
def smooth(h: Complex, found: Differences, noise: float, padded: Real) -> float:
    """Takes noise out of `h`, keeps the channel's power, and returns the noise that is left.

    Each sample gains α × its second difference. α = 2 × noise / that difference's power gives the
    least error, and 1/3 is the plain mean of three samples. `padded` is float32 room for the real
    and imaginary parts of `h` and of two more samples.
    """
    samples, values = h.shape
    if samples < 3 or noise == 0:
        return noise
    alpha = np.float32(2 * noise / max(found.second, 6 * noise))
    parts = h.reshape(-1).view(np.float32)
    stride = 2 * values
    before = padded
    here = padded[stride:]
    after = padded[2 * stride :]
    for at in range(len(parts)):
        here[at] = parts[at]
    for at in range(stride):  # An edge is its own neighbour.
        before[at] = parts[at]
        here[len(parts) + at] = parts[len(parts) - stride + at]
    total = np.float32(0)
    for at in range(len(parts)):
        parts[at] = value = here[at] + alpha * ((before[at] - here[at]) + (after[at] - here[at]))
        total += value * value
    inner = (1 - 2 * alpha) ** 2 + 2 * alpha**2
    edge = (1 - alpha) ** 2 + alpha**2
    left = noise * (inner * (samples - 2) + 2 * edge) / samples
    if total > 0 and found.values > noise:
        gain = np.float32(math.sqrt((found.values - noise + left) * h.size / total))
        for at in range(len(parts)):
            parts[at] *= gain
    return float(left)


@kernel
def assess_layers(
    h: ComplexSingles3D,
    prbs_per_sample: float,
    noise: float,
    is_stated: bool,
    qualities: Records[LayerQuality],
) -> None:
    """Smooths each layer of `h` [samples, antennas, layers], and fills its quality. Unless the
    `noise` is stated, it is only the usual one."""
    samples, antennas, layers = h.shape
    column = np.empty((samples, antennas), np.complex64)
    padded = np.empty(2 * (samples + 2) * antennas, np.float32)
    for layer in range(layers):
        for sample in range(samples):
            for antenna in range(antennas):
                column[sample, antenna] = h[sample, antenna, layer]
        take_timing_off(column, noise / max(differences_of(column).values, noise, 1e-30))
        found = differences_of(column)
        quality = qualities[layer]
        layer_noise = noise if is_stated else shown_noise(column, found, noise)
        quality.selectivity = selectivity_of(column, found, layer_noise, prbs_per_sample)
        quality.noise = smooth(column, found, layer_noise, padded)
        quality.prbs_per_sample = prbs_per_sample
        for sample in range(samples):
            for antenna in range(antennas):
                h[sample, antenna, layer] = column[sample, antenna]
