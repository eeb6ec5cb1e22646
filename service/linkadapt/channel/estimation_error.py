"""The error of a receiver's own channel estimate, for one layer at one antenna.

It has two parts. Pilot noise is white, and falls the further the receiver can smooth. The floor of
smoothing grows with the signal, and comes from where the signal does. The constants of the fixed
filter follow from its shape, and were checked by the decoding of our own link.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from linkadapt.channel.receiver import Receiver
from linkadapt.columns import GroupRow
from linkadapt.kernels.compiler import inline

_LEAST_SELECTIVITY = 0.01  # a delay spread of 30 ns: no receiver dares to assume less
_FILTER_EXCESS = 1.2  # for a fixed filter's edges, and the noise that it takes for channel
_LEAKAGE = 0.8  # of what the cover code's geometry gives: the filter removes some
_FILTER_EDGE_FLOOR = 0.012  # of the slope's power, where a filter of one PRB is one-sided
_FILTER_CURVE_FLOOR = 5e-4  # of the curvature's, which is about the selectivity squared


class EstimateLaw(NamedTuple):
    """The fitted numbers of this module and of `losses`, from the bundle's tuning."""

    wiener_excess: float  # the noise that a filter with estimated statistics passes, over the ideal
    wiener_edge_modes: float  # the degrees of freedom that even a flat channel takes
    wiener_floor: float  # as a share of the slope's power
    weak_bias: float  # The bias to take off grows by this much when an estimate is all noise.
    # The terms of the variance, in dB², of what stays uncertain of a layer's SINR.
    least_variance: float
    unseen_few: float
    unseen_weak: float
    noise_few: float
    noise_crowded: float
    bias_variance: float
    floor_variance: float

    @classmethod
    def of(cls, numbers: Mapping[str, float]) -> "EstimateLaw":
        names = [f"estimate.{name}" for name in cls._fields[:-1]] + ["floor.variance"]
        return cls(*(float(numbers[name]) for name in names))


class ReceiverLaw(NamedTuple):
    """A `Receiver`, for kernels."""

    is_ideal: bool
    is_wiener: bool
    filter_prbs: float
    smoothing_floor: float
    noise_rise: float
    distortion: float  # the EVM's square
    estimates: EstimateLaw

    @classmethod
    def of(cls, receiver: Receiver, estimates: EstimateLaw) -> "ReceiverLaw":
        return cls(
            is_ideal=receiver.estimator == "ideal",
            is_wiener=receiver.estimator == "wiener",
            filter_prbs=float(receiver.filter_prbs),
            smoothing_floor=float(receiver.smoothing_floor),
            noise_rise=10 ** (receiver.noise_rise_db / 10),
            distortion=(receiver.evm_percent / 100) ** 2,
            estimates=estimates,
        )


class Pilots(NamedTuple):
    """An allocation's DMRS."""

    num_prbs: int
    noise_per_prb: float  # of the mean of one layer's pilots in a PRB
    cover_prbs: float  # from one pilot of a cover code to the other


@inline
def pilots_of(group: GroupRow, num_prbs: int) -> Pilots:
    return Pilots(num_prbs, group.pilot_noise_per_prb, group.cover_prbs)


@inline
def pilot_noise(receiver: ReceiverLaw, pilots: Pilots, snr: float, selectivity: float) -> float:
    """For an exponential profile of the spread τ, in inverse PRBs, and the noise n of a PRB's
    pilots, a Wiener filter leaves n τ ln(1 + SNR / (n τ))."""
    noise = pilots.noise_per_prb
    if receiver.is_ideal:
        return 0.0
    if not receiver.is_wiener:
        return _FILTER_EXCESS * noise / min(receiver.filter_prbs, pilots.num_prbs)
    spread = math.sqrt((selectivity + _LEAST_SELECTIVITY) / 2) / (2 * math.pi)
    modes = receiver.estimates.wiener_excess * spread * math.log1p(snr / (noise * spread))
    return noise * (modes + receiver.estimates.wiener_edge_modes / pilots.num_prbs)


@inline
def floor_share(receiver: ReceiverLaw, pilots: Pilots, selectivity: float, layers: int) -> float:
    """The floor of smoothing, as a share of the layer's power."""
    usual = receiver.estimates.wiener_floor * selectivity if receiver.is_wiener else 0.0
    return min(usual + further_floor_share(receiver, pilots, selectivity, layers), 1.0)


@inline
def further_floor_share(
    receiver: ReceiverLaw, pilots: Pilots, selectivity: float, layers: int
) -> float:
    """The part of it that a Wiener filter does not have."""
    of_slope = receiver.smoothing_floor
    if not (receiver.is_wiener or receiver.is_ideal):
        width = min(receiver.filter_prbs, pilots.num_prbs)
        of_slope += _FILTER_EDGE_FLOOR * width**3 / pilots.num_prbs
        of_slope += _FILTER_CURVE_FLOOR * width**4 * selectivity
        if layers > 1:  # half of the change across a cover code leaks into the other port
            of_slope += _LEAKAGE * (pilots.cover_prbs / 2) ** 2
    return min(of_slope * selectivity, 1.0)
