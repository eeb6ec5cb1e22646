"""One drop of the live cell: all that no scheduler can change. docs/results.md describes it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Real
from linkadapt.offline.runner import generator
from linkadapt.offline.sites import PRB_HZ, moving_ue

NUM_UES = 12
NUM_PRBS = 48
SUBBAND_PRBS = 16
NUM_SUBBANDS = NUM_PRBS // SUBBAND_PRBS
SAMPLES_PER_PRB = 2
SLOT_SECONDS = 500e-6
PATTERN_SLOTS = 5  # DDDSU, so the last is the uplink slot
SRS_PERIOD_SLOTS = 20
_SRS_PILOTS_PER_PRB = 6
_SNR_RANGE_DB = (2.0, 22.0)
_SPEEDS_KMH = (3.0, 30.0)
_FULL_POWER_PRBS = (4.0, 12.0)  # the range, for the weakest third of the UEs
# A neighbour uses a subband in half of the slots. Its power over the noise is log-normal, with one
# of these medians for each subband.
_NEIGHBOUR_LOAD = 0.5
_NEIGHBOUR_MEDIANS_DB = (-7.0, -3.0, 1.0)
_NEIGHBOUR_STD_DB = 3.0
_BURST_BITS = 40_000  # the mean of an exponential law
_BURSTS_PER_SLOT = 0.02  # for each UE and uplink slot


@dataclass(frozen=True)
class Drop:
    """It fixes an `Air`."""

    seed: int
    antennas: int = 4
    scenario: str = "umi"  # or "uma"
    uplink_slots: int = 1600
    is_bursty: bool = False  # or else every buffer is always full
    lag_slots: int = 6  # from a transmission or an SRS to the first slot whose grants know of it


class Air(NamedTuple):
    """The first axis of an array over time counts the uplink slots."""

    drop: Drop
    h: Complex  # at unit noise and full power, [slots, samples, antennas, UEs]
    noise_rise: Real  # the neighbours' interference plus the noise, [slots, PRBs]
    arriving_bits: Real  # [slots, UEs]
    snr_db: Real  # at one antenna, [UEs]
    speed_kmh: Real  # [UEs]
    full_power_prbs: Real  # on more than so many, each PRB gets less power, [UEs]

    def srs(self, index: int, ue: int) -> Complex:
        """The mean of each PRB's noisy pilots, with a phase of its own, [PRBs, antennas]."""
        rng = np.random.default_rng([self.drop.seed, index, ue])
        by_prb = self.h[index, :, :, ue].reshape(NUM_PRBS, SAMPLES_PER_PRB, -1).mean(1)
        noise = complex_noise(by_prb.shape, rng) / np.sqrt(_SRS_PILOTS_PER_PRB)
        return np.asarray((by_prb + noise) * np.exp(2j * np.pi * rng.random()), np.complex64)

    def power_gain(self, num_prbs: int) -> Real:
        """What each UE's limited power leaves on each of so many PRBs."""
        return np.minimum(self.full_power_prbs / num_prbs, 1.0)


def slot_of(index: int) -> int:
    return PATTERN_SLOTS * (index + 1) - 1


def sounding_ues(index: int) -> range:
    """The UEs take turns, so that each uplink slot has a quarter of the SRS."""
    turns = SRS_PERIOD_SLOTS // PATTERN_SLOTS
    return range(index % turns, NUM_UES, turns)


def complex_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    pairs = rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5
    return np.asarray(pairs.view(np.complex64)[..., 0])


def draw_air(drop: Drop, samples_per_prb: int = SAMPLES_PER_PRB) -> Air:
    rng = generator(drop.seed, "live cell", drop.antennas, drop.scenario)
    snr_db = np.linspace(*_SNR_RANGE_DB, NUM_UES)
    speed_kmh = np.concatenate([rng.permutation(_SPEEDS_KMH) for _ in range(NUM_UES // 2)])
    full_power_prbs = np.full(NUM_UES, np.inf)
    full_power_prbs[: NUM_UES // 3] = rng.uniform(*_FULL_POWER_PRBS, NUM_UES // 3)
    seconds = np.arange(drop.uplink_slots) * PATTERN_SLOTS * SLOT_SECONDS
    hertz = np.arange(NUM_PRBS * samples_per_prb) * PRB_HZ / samples_per_prb
    by_ue = [
        moving_ue(drop.scenario, drop.antennas, 1, speed, seconds, hertz, rng)
        for speed in speed_kmh
    ]
    h = np.concatenate(by_ue, axis=-1)
    h *= 10 ** (snr_db / 20).astype(np.float32)

    shape = (drop.uplink_slots, NUM_SUBBANDS)
    neighbour_db = rng.normal(rng.permutation(_NEIGHBOUR_MEDIANS_DB), _NEIGHBOUR_STD_DB, shape)
    noise_rise = 1 + (rng.random(shape) < _NEIGHBOUR_LOAD) * 10 ** (neighbour_db / 10)

    shape = (drop.uplink_slots, NUM_UES)
    bursts = (rng.random(shape) < _BURSTS_PER_SLOT) * rng.exponential(_BURST_BITS, shape).round()
    arriving_bits = bursts if drop.is_bursty else np.full(shape, np.inf)
    by_prb = noise_rise.repeat(SUBBAND_PRBS, axis=1)
    return Air(drop, h, by_prb, arriving_bits, snr_db, speed_kmh, full_power_prbs)
