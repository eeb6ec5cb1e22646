"""One UE on a flat channel, behind a receiver that is drawn at random and decodes by the table."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt import ChannelEstimate, Feedback, Ue
from scripted import ALLOCATION, CELL_IDS, flat, on_awgn

# Each has its period, and the uplink slots in that.
PATTERNS = ((1, (0,)), (5, (4,)), (5, (3, 4)), (10, (8, 9)), (10, (7, 8, 9)), (20, (8, 9, 18, 19)))
BLOCKS = 2400
SETTLED_BLOCKS = 700  # the last ones. No fault starts or stops in the 500 before them.


@dataclass(frozen=True)
class RandomReceiver:
    slots: np.ndarray
    snr_db: np.ndarray  # of each block
    is_lost: np.ndarray
    estimate_db: float
    sinr_bias_db: float | None  # None if it reports no SINR
    lost_sinr_db: float | None  # what it reports of a lost block, if not the true SINR
    delay_slots: int
    has_ids: bool  # or else its feedback tells the MCS and the PRBs

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        period, uplink = PATTERNS[rng.integers(len(PATTERNS))]
        slots = np.add.outer(period * np.arange(BLOCKS), uplink).ravel()[:BLOCKS] + 40

        def spell():
            start, end = np.sort(rng.integers(BLOCKS - SETTLED_BLOCKS - 500, size=2))
            blocks = np.arange(BLOCKS)
            return (blocks >= start * rng.integers(2)) & (
                blocks < rng.choice([end, BLOCKS, BLOCKS])
            )

        nominal_db, frame = rng.uniform(9, 17), rng.choice([10, 20])
        is_bad = (slots % frame == rng.choice(slots) % frame) & (rng.random() < 0.5)
        snr_db = nominal_db - rng.uniform(3, 9) * is_bad * spell()
        snr_db += rng.uniform(-5, 4) * (rng.random() < 0.5) * spell()
        is_lost = (rng.random(BLOCKS) < rng.uniform(0.05, 0.25)) & (rng.random() < 0.5) & spell()
        return cls(
            slots,
            snr_db.round(1),
            is_lost,
            estimate_db=nominal_db + rng.uniform(-2, 3),
            sinr_bias_db=rng.uniform(-3, 3) if rng.random() < 0.5 else None,
            lost_sinr_db=rng.uniform(-25, -8) if rng.random() < 0.5 else None,
            delay_slots=int(rng.integers(4, 16)),
            has_ids=rng.random() < 0.7,
        )


class Settled(NamedTuple):
    share: float  # of the bits of the best MCS for each slot
    bler: float  # of the blocks that were not lost anyway


def play(adapter, receiver, seed=0):
    rng, cell_id, waiting, log = np.random.default_rng(seed), next(CELL_IDS), deque(), []
    channel = ChannelEstimate(flat(receiver.estimate_db), 1.0)
    blocks = zip(receiver.slots.tolist(), receiver.snr_db.tolist(), receiver.is_lost, strict=True)
    for slot, snr_db, is_lost in blocks:
        due = []
        while waiting and waiting[0].slot + receiver.delay_slots <= slot:
            due.append(waiting.popleft())
        adapter.report_feedback(due, cell_id=cell_id)
        decision = adapter.select_mcs(channel, ALLOCATION, [Ue(1)], cell_id=cell_id, slot=slot)
        mcs, (bits, blers) = decision.grants[0].mcs_index, on_awgn(snr_db)
        outcome = "nack" if is_lost or rng.random() < blers[mcs] else "ack"
        sinr_db = None
        if receiver.sinr_bias_db is not None:
            is_noise = is_lost and receiver.lost_sinr_db is not None
            sinr_db = receiver.lost_sinr_db if is_noise else snr_db + receiver.sinr_bias_db
            sinr_db += rng.normal(0, 0.3)
        told = {} if receiver.has_ids else {"used_mcs": mcs, "used_allocation": ALLOCATION}
        decision_id = decision.decision_id * receiver.has_ids
        waiting.append(Feedback(decision_id, 1, outcome, sinr_db=sinr_db, slot=slot, **told))
        log.append((bits[mcs] * (1 - blers[mcs]), max(bits * (1 - blers)), blers[mcs]))
    adapter.release_ues([1], cell_id=cell_id)
    delivered, best, bler = np.mean(log[-SETTLED_BLOCKS:], axis=0)
    return Settled(delivered / best, bler)
