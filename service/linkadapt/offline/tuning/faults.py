"""Traces of one UE on a flat channel, behind a receiver with one fault of a random size and
time."""

import numpy as np

from linkadapt.arrays import Records
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.offline.tuning.lone_ues import uplink_slots
from linkadapt.offline.tuning.trace import Recorded, Trace, mark_feedback, rows_without_srs

_PRBS = 24
_RECOVERY_BLOCKS = 300  # that count after a step or an outage


def draw_plain_fault(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """With no slots and CRCs alone. The estimate is constant, but may swing above a ceiling."""
    fault = rng.choice(
        ["bias", "bias", "start", "step", "step", "step", "outage", "loss", "ceiling", "low"]
    )
    count = {"start": 100, "step": 900, "outage": 1000, "low": 4000}.get(fault, 1600)
    rows = rows_without_srs([NONE] * round(count * size), 0, _PRBS)
    blocks = np.arange(len(rows))
    event = len(rows) - round(_RECOVERY_BLOCKS * size)
    snr_db = np.full(len(rows), rng.uniform(2, 16))
    estimate_db = snr_db - rng.choice([0, rng.uniform(-4, 3)])
    if fault == "start":
        estimate_db = snr_db - rng.uniform(-4, 2)
    elif fault == "step":
        snr_db[event:] += rng.choice([-1, 1]) * rng.uniform(2.5, 5)
    elif fault == "outage":
        rows["is_lost"][event - round(rng.uniform(20, 200) * size) : event] = True
    elif fault == "loss":
        rows["is_lost"][:] = _losses(len(rows), rng.choice([0, len(rows) // 3]), rng)
    elif fault == "ceiling":
        estimate_db = snr_db + rng.uniform(15, 35) * rng.uniform(rng.integers(2), 1, len(rows))
    if fault in ("step", "outage"):
        rows["is_counted"][:] = blocks >= event
    _set_estimates(rows, estimate_db)
    rows["true_db"][:] = snr_db[:, None]
    mark_feedback(rows, blocks, int(rng.integers(2, 9)), rng)
    return Trace(rows, "qam64", 0.01 if fault == "low" else 0.1)


def draw_mixed_faults(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """With a TDD pattern, and any of a bad slot, a step and a loss, which may start and stop. Its
    grants may be of two kinds, of which one is worse. The first quarter does not count. Half
    of the receivers report a biased SINR, which may swing more or less than the true one."""
    slots = uplink_slots(round(2400 * size), rng)
    rows = rows_without_srs(slots.tolist(), 0, _PRBS)
    blocks = np.arange(len(rows))
    snr_db = np.full(len(rows), rng.uniform(8, 17))
    estimate_db = snr_db + rng.uniform(-2, 3)
    has_sinr = rng.random() < 0.5
    if has_sinr and rng.random() < 0.25:  # Only the estimate knows of new partners.
        swing_db = rng.normal(0, 2, len(rows))
        snr_db += swing_db
        estimate_db += swing_db
    elif has_sinr and rng.random() < 0.25:  # The estimate is of no use.
        estimate_db += rng.normal(0, 2, len(rows))
    if rng.random() < 0.6:
        period = rng.choice([10, 10, 20, 20, 40])
        is_bad = slots % period == rng.choice(slots) % period
        snr_db -= rng.uniform(3, 10) * is_bad * _spell(len(rows), rng)
    if rng.random() < 0.4:
        is_other = rng.random(len(rows)) < rng.uniform(0.2, 0.8)
        snr_db -= rng.uniform(0, 4) * is_other
        kind = rng.choice(["layers", "subband", "width", "age"])
        if kind == "layers":
            rows["pusch"]["group_layers"][is_other] = 3
        elif kind == "subband":
            rows["pusch"]["start_prb"][is_other] = _PRBS
        elif kind == "width":
            rows["pusch"]["num_prbs"][~is_other] = _PRBS // 4
        else:
            rows["pusch"]["level"]["slot"] = np.maximum(slots - np.where(is_other, 40, 4), 0)
    if rng.random() < 0.4:
        snr_db += rng.uniform(-6, 4) * _spell(len(rows), rng)
    if rng.random() < 0.4:
        rows["is_lost"][:] = _losses(len(rows), 0, rng) & _spell(len(rows), rng)
    if not has_sinr or rng.random() < 0.5 or estimate_db.std() > 0.1:
        _set_estimates(rows, estimate_db)
    rows["true_db"][:] = snr_db[:, None]
    rows["has_sinr"][:] = has_sinr
    excess_db = rng.choice([0, rng.uniform(-0.3, 0.5)]) * (snr_db - snr_db.mean())
    rows["sinr_db"][:] = snr_db + excess_db + rng.normal(rng.uniform(-2, 2), 0.3, len(rows))
    if rng.random() < 0.5:  # A lost block was one that the UE never sent.
        rows["sinr_db"][rows["is_lost"]] = -20
    rows["is_counted"][:] = blocks >= len(rows) // 4
    mark_feedback(rows, slots, int(rng.integers(4, 13)), rng)
    return Trace(rows, "qam64", 0.1)


def draw_bad_slot(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    """The hardest of those: only CRCs show the bad slot, and a loss blurs them. The first half does
    not count."""
    slots = uplink_slots(round(2000 * size), rng)
    rows = rows_without_srs(slots.tolist(), 0, _PRBS)
    period = rng.choice([10, 20])
    is_bad = (slots % period == rng.choice(slots) % period) & _spell(len(rows), rng)
    snr_db = rng.uniform(9, 17)
    _set_estimates(rows, np.full(len(rows), snr_db + rng.uniform(-3, 3)))
    rows["true_db"][:] = (snr_db - rng.uniform(2, 9) * is_bad)[:, None]
    rows["is_lost"][:] = rng.random(len(rows)) < rng.uniform(0.05, 0.25)
    rows["is_counted"][:] = np.arange(len(rows)) >= len(rows) // 2
    mark_feedback(rows, slots, int(rng.integers(4, 16)), rng)
    return Trace(rows, "qam64", 0.1)


def _set_estimates(rows: Records[Recorded], estimate_db: np.ndarray) -> None:
    rows["pusch"]["has_estimate"] = True
    rows["pusch"]["level"]["value_db"] = estimate_db


def _spell(count: int, rng: np.random.Generator) -> np.ndarray:
    """The blocks in which a fault lasts: from the first or a later one, and mostly to the last."""
    start = rng.choice([0, rng.uniform(0, 0.5)]) * count
    end = rng.choice([1, 1, rng.uniform(0.5, 0.8)]) * count
    return np.asarray((start <= np.arange(count)) & (np.arange(count) < end))


def _losses(count: int, first: int, rng: np.random.Generator) -> np.ndarray:
    """At random, or periodic."""
    share = rng.uniform(0.04, 0.3)
    blocks = np.arange(count)
    is_lost = rng.random(count) < share if rng.random() < 0.5 else blocks % round(1 / share) == 0
    return np.asarray(is_lost & (blocks >= first))
