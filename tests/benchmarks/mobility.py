"""Goodput of 4 moving UEs on 16 antennas and 24 PRBs, against EESM with a classic outer loop.

    python tests/benchmarks/mobility.py 3 30 60    # km/h

A noisy SRS comes every 10 slots with a new phase, a grant is decided 4 slots ahead, and its
feedback takes up to 4 more. The classic loop's step is first tuned for each speed, on UMa, by the
abstraction. The figures come from UMi, by decoding behind the Wiener estimator.
"""

import sys
from collections import deque

import numpy as np
from air import SLOT_SECONDS, TABLE, Air, moving_ues
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, Ue
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.sinr_mapping import eesm_beta, effective_sinr_db
from linkadapt.nr.segmentation import code_block_target, transport_block
from linkadapt.offline.link.sounding import measure_srs

ALLOCATION, TARGET, UES = Allocation(24), 0.1, 4
DROPS, SLOTS, UNCOUNTED, SRS_PERIOD, DELAY = 10, 700, 200, 10, 4
STEPS_DB = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
BUNDLE, ADAPTER = load_bundle(), LinkAdapter()
BETAS = np.array(
    [[eesm_beta(BUNDLE.manifest.eesm.betas, m.modulation_order, m.code_rate)] for m in TABLE]
)
CODES = [transport_block(ALLOCATION, mcs, 1).codes for mcs in TABLE]
NEEDED_DB = np.array([BUNDLE.table.snr_db(c[0], code_block_target(TARGET, len(c))) for c in CODES])


class Classic:
    """It starts with large steps and stops at the MCS limits, as ours does."""

    def __init__(self, step_db):
        self.step_db, self.offsets_db, self.nacks = step_db, np.zeros(UES), np.zeros(UES)

    def grant(self, h, measured_at, slot):
        sinr = lmmse_sinr(gram_matrix(h)).T
        effective_db = effective_sinr_db("eesm", sinr[:, None], 0, BETAS)
        mcs = ((effective_db + self.offsets_db[:, None] >= NEEDED_DB) * np.arange(len(TABLE))).max(
            1
        )
        return "lmmse", mcs.tolist(), mcs

    def learn(self, mcs, acks):
        steps = np.maximum(self.step_db, 1 / (1 + self.nacks))
        free = np.where(acks, mcs < len(TABLE) - 1, mcs > 0)
        self.offsets_db += free * steps * (TARGET - ~acks)
        self.nacks += ~acks


class Ours:
    cells = 0

    def __init__(self, detectors, forecast):
        self.detectors, self.forecast = detectors, forecast
        self.cell_id = Ours.cells = Ours.cells + 1

    def grant(self, h, measured_at, slot):
        decision = ADAPTER.select_mcs(
            ChannelEstimate(h, 1.0, slot=measured_at, source="srs"),
            ALLOCATION,
            [Ue(ue, mcs_table="qam256", target_bler=TARGET) for ue in range(UES)],
            detectors=self.detectors,
            cell_id=self.cell_id,
            slot=slot if self.forecast else None,
        )
        return decision.detector, [g.mcs_index for g in decision.grants], decision.decision_id

    def learn(self, decision_id, acks):
        feedback = [Feedback(decision_id, ue, "ack" if acks[ue] else "nack") for ue in range(UES)]
        ADAPTER.report_feedback(feedback, cell_id=self.cell_id)


class Abstracted:
    """Stands in for `Air`."""

    def __init__(self, rng):
        self.rng = rng

    def new_slot(self, h):
        return h[6::12]

    def send(self, transmissions):
        _, h, mcs = map(np.array, zip(*transmissions, strict=True))
        links = ADAPTER.predict_links(h, ALLOCATION, mcs, mcs_table="qam256", detector="lmmse")
        return links.tbs_bits * links.sample_acks(self.rng)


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
    phases = np.exp(2j * np.pi * rng.random((SLOTS, UES))).astype("c8")
    in_flight, delivered = deque(), []
    for first in range(0, SLOTS, DELAY):
        tokens, transmissions = [], []
        for now in range(first, first + DELAY):
            while in_flight and in_flight[0][0] < now:
                _, loop, token, bits = in_flight.popleft()
                loop.learn(token, bits > 0)
            if now % SRS_PERIOD == 0:
                sounded_at, srs = now, [measure_srs(h[now], 1, rng) * phases[now] for h in drops]
            slots = [air.new_slot(h[now + DELAY]) for h in drops]
            for loop, drop in loops:
                detector, mcs, token = loop.grant(srs[drop], sounded_at, now + DELAY)
                transmissions.append((detector, slots[drop], mcs))
                tokens.append((now + 2 * DELAY - 1, loop, token))
        results = air.send(transmissions)
        in_flight += [(*token, bits) for token, bits in zip(tokens, results, strict=True)]
        delivered += list(results)
    by_slot = np.reshape(delivered, (SLOTS, len(schemes), len(drops), UES))
    return by_slot[UNCOUNTED:].transpose(1, 2, 0, 3)


def compare(speed_kmh):
    rng = np.random.default_rng([2, speed_kmh])
    classics = [lambda step_db=step_db: Classic(step_db) for step_db in STEPS_DB]
    tuning = run(classics, draw("uma", speed_kmh, rng), Abstracted(rng), rng)
    best = int(tuning.sum((1, 2, 3)).argmax())
    schemes = {
        f"EESM, step {STEPS_DB[best]} dB": classics[best],
        "lmmse": lambda: Ours(["lmmse"], False),
        "lmmse, forecast": lambda: Ours(["lmmse"], True),
        "both detectors, forecast": lambda: Ours([], True),
    }
    bits = run(list(schemes.values()), draw("umi", speed_kmh, rng), Air(ALLOCATION, rng), rng)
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
