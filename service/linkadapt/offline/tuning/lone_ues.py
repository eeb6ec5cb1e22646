"""Traces of cells whose UEs send alone or in one pair, on TR 38.901 UMa or on Rayleigh channels
with an exponential delay profile.

The TDD pattern, the traffic, the PRBs, the speeds, the interference and what the receiver reports
are all drawn at random.
"""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Records, from_bytes
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.configuration import Configuration
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.live_cell.air import SLOT_SECONDS, complex_noise
from linkadapt.offline.sites import PRB_HZ, moving_ue
from linkadapt.offline.tuning.trace import (
    Recorded,
    SrsDescriber,
    Trace,
    effective_by_order_db,
    mark_feedback,
    rows_without_srs,
)
from linkadapt.values import Group, SrsReport, Ue

# Each has its period, and the uplink slots in that.
TDD_PATTERNS = ((1, (0,)), (2, (0,)), (5, (4,)), (5, (3, 4)), (10, (7, 8, 9)), (10, (4, 8, 9)))
_BAND_PRBS = 52
_PATHS = 12
_RAYS = 12  # of each path
_DOPPLERS_HZ = (4.0, 250.0)  # these five are ranges
_FAST_DOPPLERS_HZ = (30.0, 350.0)
_SPEEDS_KMH = (2.0, 90.0)
_DELAY_SPREADS_SECONDS = (20e-9, 400e-9)
_BURST_SLOTS = (10.0, 300.0)


class _Channel(NamedTuple):
    turns: Complex  # of each path on each PRB, with its amplitude, [PRBs, paths]
    radians_per_slot: Real  # [paths, antennas, rays]
    phases: Real

    @classmethod
    def draw(
        cls,
        antennas: int,
        snr_db: float,
        rng: np.random.Generator,
        dopplers_hz: tuple[float, float] = _DOPPLERS_HZ,
    ) -> "_Channel":
        spread = _log_uniform(_DELAY_SPREADS_SECONDS, rng)
        delays = rng.uniform(0, 4 * spread, _PATHS)
        powers = np.exp(-delays / spread)
        amplitudes = np.sqrt(10 ** (snr_db / 10) * powers / powers.sum() / antennas / _RAYS)
        turns = amplitudes * np.exp(-2j * np.pi * PRB_HZ * np.arange(_BAND_PRBS)[:, None] * delays)
        angles, phases = rng.uniform(0, 2 * np.pi, (2, _PATHS, antennas, _RAYS))
        doppler = _log_uniform(dopplers_hz, rng) * SLOT_SECONDS
        return cls(turns, 2 * np.pi * doppler * np.cos(angles), phases)

    def at(self, slots: Ints) -> Complex:
        """[slots, PRBs, antennas]."""
        rays = np.exp(1j * (slots[:, None, None, None] * self.radians_per_slot + self.phases))
        return np.asarray(self.turns @ rays.sum(-1))


def draw_lone_ues(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """Served from their measured SINRs."""
    num_ues = int(rng.choice([1, 1, 1, 4]))
    slots = uplink_slots(round(900 * size) * num_ues, rng)
    lag_slots = int(rng.choice([4, 6, 10, 10]))
    antennas = int(rng.choice([1, 2, 2, 4]))
    is_scheduled = num_ues > 1
    # Each UE's turns come in runs, as its packets do.
    ues = rng.integers(num_ues, size=len(slots)).repeat(rng.integers(1, 6))[: len(slots)]
    num_prbs = np.full(len(slots), rng.choice([8, 24, 52]))
    if is_scheduled:
        num_prbs = rng.choice([4, 8, 12, 24, 24, 36, 52, 52], len(slots))
    start_prbs = rng.integers(_BAND_PRBS - num_prbs + 1) * is_scheduled
    rows = rows_without_srs(slots.tolist(), start_prbs, num_prbs)
    rows["ue"][:] = ues
    reporter = _Reporter.draw(rng)
    for ue in range(num_ues):
        mine = np.flatnonzero(ues == ue)
        full_power_prbs = _log_uniform((8.0, 200.0), rng) if is_scheduled else np.inf
        told_prbs = full_power_prbs * 10 ** (rng.uniform(-1, 0) / 10)  # A report is rounded down.
        rows["pusch"]["full_power_prbs"][mine] = told_prbs
        rows["pusch"]["gain_db"][mine] = 10 * np.log10(np.minimum(told_prbs / num_prbs[mine], 1))
        channel = _Channel.draw(antennas, rng.uniform(4, 21), rng)
        sinr = (abs(channel.at(slots[mine])) ** 2).sum(-1)
        sinr *= (np.minimum(full_power_prbs / num_prbs[mine], 1) / _noise_rise(slots[mine], rng))[
            :, None
        ]
        _receive(rows, mine, sinr, reporter, rng)
    rows["has_sinr"][:] = True
    mark_feedback(rows, slots, lag_slots, rng)
    return Trace(rows, "qam64", 0.01 if rng.random() < 0.1 else 0.1)


def draw_uma_ue(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """One UE of one or two layers, served from its measured SINRs. Its clusters of rays make its
    fading unlike Rayleigh's."""
    slots = rng.choice([1, 2, 2, 5]) * np.arange(max(round(800 * size), 20))
    num_prbs = int(rng.choice([8, 24, 24, 52]))
    layers = int(rng.integers(1, 3))
    antennas = int(rng.choice([2, 4, 4, 8]))
    hertz = np.arange(num_prbs) * PRB_HZ
    speed_kmh = _log_uniform(_SPEEDS_KMH, rng)
    h = moving_ue("uma", antennas, layers, speed_kmh, slots * SLOT_SECONDS, hertz, rng)
    snr = 10 ** (rng.uniform(6, 20) / 10) / antennas / _noise_rise(slots, rng)
    gram = gram_matrix((h * np.sqrt(snr)[:, None, None, None]).reshape(-1, antennas, layers))
    # Its layers count as PRBs of one layer.
    rows = rows_without_srs(slots.tolist(), 0, num_prbs * layers)
    sinr = lmmse_sinr(gram).reshape(len(slots), -1)
    _receive(rows, np.arange(len(slots)), sinr, _Reporter.draw(rng), rng)
    rows["has_sinr"][:] = True
    mark_feedback(rows, slots, int(rng.choice([4, 6, 6, 10])), rng)
    return Trace(rows, "qam64", 0.1)


def draw_fast_feedback(
    configuration: Configuration, size: float, rng: np.random.Generator
) -> Trace:
    """One fast UE that sends in every slot and is heard at once, as in a link-level simulator."""
    slots = np.arange(max(round(400 * size), 20))
    rows = rows_without_srs(slots.tolist(), 0, _BAND_PRBS)
    channel = _Channel.draw(int(rng.choice([1, 1, 2])), rng.uniform(6, 20), rng, _FAST_DOPPLERS_HZ)
    reporter = _Reporter.draw(rng)._replace(noise_db=_log_uniform((0.01, 0.3), rng))
    _receive(rows, slots, (abs(channel.at(slots)) ** 2).sum(-1), reporter, rng)
    rows["has_sinr"][:] = True
    mark_feedback(rows, slots, int(rng.choice([1, 1, 2])), rng)
    return Trace(rows, "qam64", 0.1)


def draw_sounded_ues(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """One UE or one pair with SRS reports, with or without measured SINRs. With those, a report may
    have a single value for the whole band, on a scale of its own."""
    slots = uplink_slots(round(700 * size), rng)
    lag_slots = int(rng.choice([2, 4, 6, 10]))
    period_slots = int(rng.choice([2, 10, 20, 20, 40]))
    antennas = int(rng.choice([2, 4, 4, 8]))
    has_sinr = rng.random() < 0.65
    prg_size = _BAND_PRBS if has_sinr and rng.random() < 0.3 else 1
    channels = [_Channel.draw(antennas, rng.uniform(8, 22), rng) for _ in range(rng.integers(1, 3))]
    group = Group(Allocation(int(rng.choice([12, 24, 52]))), list(map(Ue, range(len(channels)))))
    describer = SrsDescriber(configuration)
    newest_slot = None
    parts = []
    for slot in slots.tolist():
        if newest_slot != (due := (slot - lag_slots) // period_slots * period_slots):
            newest_slot = due
            for ue, channel in enumerate(channels):
                h = channel.at(np.array([due]))[0]
                noisy = h + complex_noise(h.shape, rng) / np.sqrt(6)
                by_prg = noisy.reshape(-1, prg_size, antennas, 1).mean(1)
                snr_db = float(10 * np.log10(np.mean(abs(h if prg_size == 1 else by_prg) ** 2)))
                describer.store(
                    SrsReport.of(by_prg, due, ue_id=ue, snr_db=snr_db, prg_size=prg_size)
                )
        parts.append(describer.rows_of([group], slot).tobytes())
    rows = from_bytes(Recorded, parts)
    h = np.stack([channel.at(slots) for channel in channels], -1)
    h /= np.sqrt(_noise_rise(slots, rng))[:, None, None, None]
    sinr = lmmse_sinr(gram_matrix(h.reshape(-1, *h.shape[2:]))).reshape(len(slots), _BAND_PRBS, -1)
    reporter = _Reporter.draw(rng)
    for ue in range(len(channels)):
        _receive(rows, np.flatnonzero(rows["ue"] == ue), sinr[..., ue], reporter, rng)
    rows["is_granted"][:] = True
    rows["is_counted"][:] = True
    rows["has_sinr"][:] = has_sinr
    mark_feedback(rows, rows["pusch"]["slot"], lag_slots, rng)
    return Trace(rows, "qam64", 0.1)


def uplink_slots(count: int, rng: np.random.Generator) -> Ints:
    """The first so many of a random pattern, from slot 100 on."""
    period, uplink = TDD_PATTERNS[rng.integers(len(TDD_PATTERNS))]
    return np.add.outer(100 + period * np.arange(count), uplink).ravel()[:count]


class _Reporter(NamedTuple):
    """What a cell's receiver makes of the SINR."""

    loss_db: float  # of its decoding
    bias_db: float  # of its reports
    noise_db: float  # in those
    exponent: float  # It reports the mean of 1 + SINR to this power: −1 is the mean error's.

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "_Reporter":
        exponent = rng.choice([-1.0, -1.0, 0.01, 1.0])
        return cls(rng.uniform(0, 2), rng.normal(0, 1), rng.uniform(0.05, 0.4), exponent)


def _receive(
    rows: Records[Recorded], mine: Ints, sinr: Real, reporter: _Reporter, rng: np.random.Generator
) -> None:
    """Fills what one UE's rows met, from its true SINR [those rows, PRBs of the band]."""
    pusch: Any = rows["pusch"][mine]
    for width in np.unique(pusch["num_prbs"]).tolist():
        alike = np.flatnonzero(pusch["num_prbs"] == width)
        allocated = sinr[alike[:, None], pusch["start_prb"][alike, None] + np.arange(width)]
        true_db = effective_by_order_db(10 * np.log10(allocated)) - reporter.loss_db
        reported = np.mean((1 + allocated) ** reporter.exponent, 1) ** (1 / reporter.exponent) - 1
        noise_db = rng.normal(reporter.bias_db, reporter.noise_db * (24 / width) ** 0.5, len(alike))
        rows["true_db"][mine[alike]] = true_db
        rows["sinr_db"][mine[alike]] = 10 * np.log10(reported) + noise_db


def _noise_rise(slots: Ints, rng: np.random.Generator) -> Real:
    """For a third of the UEs, bursts of interference take a third of the time."""
    if rng.random() > 1 / 3:
        return np.ones(len(slots))
    edges = rng.exponential(_log_uniform(_BURST_SLOTS, rng), slots.max()).cumsum()
    return np.where(edges.searchsorted(slots) % 3 == 0, 10 ** (rng.uniform(2, 6) / 10), 1.0)


def _log_uniform(span: tuple[float, float], rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(span))))
