"""Goodput of 4 moving UEs on 16 antennas and 24 PRBs, against EESM with a classic outer loop.

    python tests/benchmarks/mobility.py 3 30 60    # km/h

A noisy SRS comes every 10 slots with a new phase, a grant is decided 4 slots ahead, and its CRC and
measured SINR take up to 4 more. Every scheme gets all of these. The figures come from UMi, by
decoding behind the Wiener estimator.

The baseline mixes the SRS's EESM with the smoothed measured SINR. For each speed it gets the best
of 42 settings at a BLER of up to 12%, on these very channels, by the abstraction of the true SINRs.
"""

import itertools
import sys
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np
from air import SLOT_SECONDS, TABLE, Air, measured_sinr_db, moving_ues
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, Ue
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.sinr_mapping import eesm_beta, effective_sinr_db
from linkadapt.nr.segmentation import code_block_target, transport_block
from linkadapt.offline.link.receivers import lmmse_sinr_behind
from linkadapt.offline.link.sounding import measure_srs

ALLOCATION, TARGET, BASELINE_BLER, UES = Allocation(24), 0.1, 0.12, 4
DROPS, SLOTS, UNCOUNTED, SRS_PERIOD, DELAY = 10, 700, 200, 10, 4
STEPS_DB = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
MIXES = ((0.0, 1.0), *itertools.product((0.5, 1.0), (1.0, 0.2, 0.03)))  # weight, smoothing
BUNDLE, ADAPTER = load_bundle(), LinkAdapter()
BETAS = np.array(
    [[eesm_beta(BUNDLE.manifest.eesm.betas, m.modulation_order, m.code_rate)] for m in TABLE]
)
BLOCKS = [transport_block(ALLOCATION, mcs, 1) for mcs in TABLE]
TBS_BITS, ALL_MCS = np.array([block.tbs_bits for block in BLOCKS]), np.arange(len(TABLE))
NEEDED_DB = np.array(
    [BUNDLE.table.snr_db(b.codes[0], code_block_target(TARGET, len(b.codes))) for b in BLOCKS]
)


class Srs:
    def __init__(self, h, slot, rng):
        phases = np.exp(2j * np.pi * rng.random(UES)).astype("c8")
        self.h, self.slot = measure_srs(h[slot], 1, rng) * phases, slot
        sinr = lmmse_sinr(gram_matrix(self.h)).T
        self.eesm_db = effective_sinr_db("eesm", sinr[:, None], 0, BETAS)  # [UEs, MCS]


class Classic:
    """It starts with large steps, and stops at the limits of the MCS."""

    def __init__(self, step_db, weight, smoothing):
        self.step_db, self.weight, self.smoothing = step_db, weight, smoothing
        self.offsets_db, self.nacks, self.measured_db = np.zeros(UES), np.zeros(UES), None

    def grant(self, srs, slot):
        sinr_db = srs.eesm_db
        if self.measured_db is not None:
            sinr_db = sinr_db + self.weight * (self.measured_db[:, None] - sinr_db)
        mcs = ((sinr_db + self.offsets_db[:, None] >= NEEDED_DB) * ALL_MCS).max(1)
        return "lmmse", mcs.tolist(), mcs

    def learn(self, mcs, slot, acks, sinrs_db):
        steps = np.maximum(self.step_db, 1 / (1 + self.nacks))
        free = np.where(acks, mcs < len(TABLE) - 1, mcs > 0)
        self.offsets_db += free * steps * (TARGET - ~acks)
        self.nacks += ~acks
        old_db = sinrs_db if self.measured_db is None else self.measured_db
        self.measured_db = old_db + self.smoothing * (sinrs_db - old_db)


class Ours:
    cell_ids = itertools.count()

    def __init__(self, detectors):
        self.detectors, self.cell_id = detectors, next(self.cell_ids)

    def grant(self, srs, slot):
        decision = ADAPTER.select_mcs(
            ChannelEstimate(srs.h, 1.0, slot=srs.slot, source="srs"),
            ALLOCATION,
            [Ue(ue, mcs_table="qam256", target_bler=TARGET) for ue in range(UES)],
            detectors=self.detectors,
            cell_id=self.cell_id,
            slot=slot,
        )
        return decision.detector, [g.mcs_index for g in decision.grants], decision.decision_id

    def learn(self, decision_id, slot, acks, sinrs_db):
        feedback = [
            Feedback(
                decision_id, ue, "ack" if acks[ue] else "nack", sinr_db=sinrs_db[ue], slot=slot
            )
            for ue in range(UES)
        ]
        ADAPTER.report_feedback(feedback, cell_id=self.cell_id)


class Abstracted(Air):
    """Draws each CRC from the abstraction of the true SINRs behind LMMSE."""

    def new_slot(self, h):
        slot = super().new_slot(h)
        amplitudes = np.sqrt(lmmse_sinr_behind(slot)[3::6].T).astype("c8")[..., None, None]
        links = ADAPTER.predict_links(
            amplitudes.repeat(len(TABLE), 0),
            ALLOCATION,
            np.tile(ALL_MCS, UES)[:, None],
            mcs_table="qam256",
            detector="lmmse",
        )
        acks = self.rng.random((UES, 1)) >= links.bler.reshape(UES, -1)
        return AbstractedSlot(slot.assumed, acks * TBS_BITS)

    def send(self, transmissions):
        return [slot.bits[np.arange(UES), mcs] for _, slot, mcs in transmissions]


class AbstractedSlot(NamedTuple):
    assumed: np.ndarray
    bits: np.ndarray  # that each MCS would deliver, [UEs, MCS]


def draw(scenario, speed_kmh, rng):
    """Each drop's channel, at SNRs that seldom reach the top MCS."""
    drops = []
    for drop in range(DROPS):
        snr_db = -6 + 12 * (drop + 0.5) / DROPS + rng.normal(0, 2, UES)
        h = moving_ues(scenario, UES, 24, speed_kmh, SLOTS + DELAY, int(rng.integers(2**31)))
        drops.append(h * 10 ** (snr_db / 20).astype("f4"))
    return drops


def run(schemes, drops, air, rng):
    """Delivered bits [schemes, drops, slots, UEs]."""
    loops = [(make(), drop) for make in schemes for drop in range(len(drops))]
    in_flight, delivered = deque(), []
    for first in range(0, SLOTS, DELAY):
        tokens, transmissions = [], []
        for now in range(first, first + DELAY):
            while in_flight and in_flight[0][0] + DELAY <= now:
                sent_in, loop, token, sinrs_db, bits = in_flight.popleft()
                loop.learn(token, sent_in, bits > 0, sinrs_db)
            if now % SRS_PERIOD == 0:
                srs = [Srs(h, now, rng) for h in drops]
            slots = [air.new_slot(h[now + DELAY]) for h in drops]
            measured_db = [measured_sinr_db(slot) for slot in slots]
            for loop, drop in loops:
                detector, mcs, token = loop.grant(srs[drop], now + DELAY)
                transmissions.append((detector, slots[drop], mcs))
                tokens.append((now + DELAY, loop, token, measured_db[drop]))
        results = air.send(transmissions)
        in_flight += [(*token, bits) for token, bits in zip(tokens, results, strict=True)]
        delivered += list(results)
    by_slot = np.reshape(delivered, (SLOTS, len(schemes), len(drops), UES))
    return by_slot[UNCOUNTED:].transpose(1, 2, 0, 3)


def tuned_baseline(drops, rng):
    classics = [partial(Classic, step_db, *mix) for step_db in STEPS_DB for mix in MIXES]
    runs = run(classics, drops, Abstracted(ALLOCATION, rng), rng)
    merits = [(np.mean(bits == 0) < BASELINE_BLER, bits.sum()) for bits in runs]
    return classics[merits.index(max(merits))]


def compare(speed_kmh):
    rng = np.random.default_rng([2, speed_kmh])
    drops = draw("umi", speed_kmh, rng)
    baseline = tuned_baseline(drops, rng)
    schemes = {
        "EESM, step {} dB, weight {}, smoothing {}".format(*baseline.args): baseline,
        "lmmse": partial(Ours, ["lmmse"]),
        "both detectors": partial(Ours, []),
    }
    bits = run(list(schemes.values()), drops, Air(ALLOCATION, rng), rng)
    mbps = bits.sum(3).mean(2) / SLOT_SECONDS / 1e6
    for name, own, by_drop in zip(schemes, bits, mbps, strict=True):
        gains = by_drop / mbps[0] - 1
        print(
            f"{speed_kmh} km/h, {name}: {by_drop.mean():.2f} Mbit/s, BLER {np.mean(own == 0):.1%}, "
            f"{by_drop.mean() / mbps[0].mean() - 1:+.1%} "
            f"({gains.min():+.1%} to {gains.max():+.1%} by drop)",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        for argument in sys.argv[1:]:
            compare(int(argument))
