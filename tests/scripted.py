"""One UE on a flat channel, behind a receiver that follows a script and decodes by the table."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, Ue

ALLOCATION = Allocation(24)
CELL_IDS = itertools.count(1)


def flat(snr_db):
    return np.full((1, 1, 1), 10 ** (snr_db / 20), "c8")


@cache
def table():
    return LinkAdapter(detectors=["lmmse"])


@cache
def on_awgn(snr_db, allocation=ALLOCATION):
    """The TBS and the BLER of each MCS."""
    h, mcs = np.tile(flat(snr_db), (29, 1, 1, 1)), np.arange(29)[:, None]
    links = table().predict_links(h, allocation, mcs)
    return links.tbs_bits[:, 0], links.bler[:, 0]


@dataclass(frozen=True)
class Script:
    """Each function takes the number of a block."""

    blocks: int
    counted_from: int = 0
    hidden_db: Callable[[int], float] = lambda block: 0  # the true SNR over the nominal one
    is_lost: Callable[[int], bool] = lambda block: False
    estimate_db: float = 0  # the estimate's SNR over the nominal one
    in_flight: int = 4
    target: float = 0.1


class Played(NamedTuple):
    """Over the counted blocks."""

    share: float  # of the goodput of the best fixed MCS within the target
    bler: float
    predicted_bler: float
    grants: list


def play(adapter, script, snr_db, seed=0):
    rng, cell_id, waiting = np.random.default_rng(seed), next(CELL_IDS), deque()
    channel = ChannelEstimate(flat(snr_db + script.estimate_db), 1.0)
    ues, grants, acks, fixed_bits, fixed_blers = [Ue(1, target_bler=script.target)], [], [], 0, 0
    for block in range(script.blocks):
        decision = adapter.select_mcs(channel, ALLOCATION, ues, cell_id=cell_id)
        (grant,), (bits, blers) = decision.grants, on_awgn(snr_db + script.hidden_db(block))
        is_heard = not script.is_lost(block)
        ack = is_heard and rng.random() >= blers[grant.mcs_index]
        waiting.append(Feedback(decision.decision_id, 1, "ack" if ack else "nack"))
        if len(waiting) > script.in_flight:
            assert adapter.report_feedback([waiting.popleft()], cell_id=cell_id) == 1
        if block >= script.counted_from:
            grants.append(grant)
            acks.append(ack)
            fixed_bits, fixed_blers = (
                fixed_bits + is_heard * bits * (1 - blers),
                fixed_blers + blers,
            )
    adapter.release_ues([1], cell_id=cell_id)
    delivered = np.dot([grant.tbs_bits for grant in grants], acks)
    best = fixed_bits[fixed_blers <= script.target * len(acks)].max()
    predicted = np.mean([grant.predicted_bler for grant in grants])
    return Played(delivered / best, 1 - np.mean(acks), predicted, grants)


def step(by_db):
    return Script(1300, 1000, lambda block: by_db if block >= 1000 else 0)


SCRIPTS = {
    "steady, exact": Script(2000),
    "steady, 3 dB worse": Script(2000, hidden_db=lambda block: -3),
    "steady, 2 dB better": Script(2000, hidden_db=lambda block: 2),
    "the first 100 blocks, 3 dB worse": Script(100, hidden_db=lambda block: -3),
    "one block in 8 lost anyway": Script(2000, is_lost=lambda block: block % 8 == 0),
    "a ceiling 30 dB below the estimate": Script(2000, estimate_db=30),
    "500 in flight, 3 dB worse, from block 2,000": Script(6000, 2000, lambda _: -3, in_flight=500),
    "500 blocks after an outage of 200": Script(1700, 1200, is_lost=lambda n: 1000 <= n < 1200),
    "300 blocks after a step of -4 dB": step(-4),
    "300 blocks after a step of +4 dB": step(4),
    "a target of 1%, 3 dB worse": Script(10_000, hidden_db=lambda block: -3, target=0.01),
    "a target of 1%, 2 dB better": Script(10_000, hidden_db=lambda block: 2, target=0.01),
    "a target of 0.1%, 3 dB worse": Script(20_000, hidden_db=lambda block: -3, target=0.001),
    "a target of 0.1%, exact": Script(20_000, target=0.001),
}
