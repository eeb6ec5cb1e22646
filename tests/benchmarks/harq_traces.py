"""Bits for each resource element over all HARQ rounds, by the verdicts of OCUDU's receiver.

    PYTHONPATH=tests python tests/benchmarks/harq_traces.py [FOLDER]   # by default ocudu/harq

One UE sends blocks on 24 PRBs. A CRC and its SINR are known 6 slots later, and a second round goes
10 slots after the first. Its size is rounded up to one that was tried. If it is too small, the
block is sent whole until it decodes. The rule smooths the measured SINR, adds a stepping offset,
and resends at the first size. It gets the best of 64 settings on each very trace, at any BLER.
"""

import itertools
import sys
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from traces import LAG_SLOTS, NEEDED_DB, RATES, RECORDINGS

from linkadapt import Allocation, Feedback, Harq, LinkAdapter, Retransmission, Transmission, Ue
from linkadapt.server.settings import Settings
from serving import local_stream, new_handlers

WHOLE = Allocation(24, dmrs_res_per_prb=24)
ROUND_GAP_SLOTS = 10
TRIED_PRBS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24])
MAX_ROUNDS = 4
CELL_IDS = itertools.count(1)


class Rule:
    def __init__(self, target, step_db, smoothing):
        self.target, self.step_db, self.smoothing = target, step_db, smoothing
        self.level_db, self.offset_db = None, 0.0

    def choose(self, slot):
        return max(int(np.sum(self.level_db + self.offset_db >= NEEDED_DB)) - 1, 0), None

    def hear(self, slot, mcs, token, ack, sinr_db):
        old_db = sinr_db if mcs is None else self.level_db
        self.level_db = old_db + self.smoothing * (sinr_db - old_db)
        if mcs not in (None, len(RATES) - 1 if ack else 0):
            self.offset_db += self.step_db * (self.target - (not ack))

    def resend(self, slot, mcs, token, sinr_db):
        return WHOLE.num_prbs


class ByCalls:
    """`with_ids` or with the rounds that a HARQ process holds."""

    def __init__(self, adapter, layers, harq, with_ids=True):
        self.adapter, self.layers, self.harq, self.with_ids = adapter, layers, harq, with_ids
        self.cell_id = next(CELL_IDS)

    def select(self, slot, min_prbs=None, **fields):
        ue = Ue(1, self.layers, harq=self.harq, **fields)
        return self.adapter.select_mcs(
            None, WHOLE, [ue], cell_id=self.cell_id, slot=slot, min_prbs=min_prbs
        )

    def choose(self, slot):
        decision = self.select(slot)
        return decision.grants[0].mcs_index, decision.decision_id * self.with_ids

    def hear(self, slot, mcs, token, ack, sinr_db):
        entry = as_feedback(token or 0, slot, mcs, ack, sinr_db, self.layers)
        self.adapter.report_feedback([entry], cell_id=self.cell_id)

    def resend(self, slot, mcs, token, sinr_db):
        if self.harq is None or not self.harq.resizable:
            return WHOLE.num_prbs
        earlier = () if self.with_ids else [Transmission(mcs, sinr_db)]
        resent = Retransmission(token, 2, earlier)
        return self.select(slot, 1, retransmission=resent, fixed_mcs=mcs).num_prbs


class ByLookups:
    """Each answer comes with the next message."""

    def __init__(self, stream, layers, harq):
        self.stream, self.layers, self.is_waiting = stream, layers, False
        stream.follow([Ue(1, layers, harq=harq)], WHOLE)

    def choose(self, slot):
        return self.stream.lookup(1, slot, WHOLE.num_prbs).mcs_index, None

    def hear(self, slot, mcs, token, ack, sinr_db):
        if self.is_waiting:
            self.stream.receive()
        entry = as_feedback(0, slot, mcs, ack, sinr_db, self.layers)
        self.stream.send(slot + 2, feedback=[entry])
        self.is_waiting = mcs is not None or not self.stream.receive()

    def resend(self, slot, mcs, token, sinr_db):
        return self.stream.lookup(1, slot, earlier=[Transmission(mcs, sinr_db, 0, WHOLE)]).num_prbs


def as_feedback(decision_id, slot, mcs, ack, sinr_db, layers):
    outcome = None if mcs is None else "ack" if ack else "nack"
    return Feedback(decision_id, 1, outcome, 0, mcs, sinr_db, slot, WHOLE, num_layers=layers)


def play(trace, policy):
    """Bits for each resource element, the BLER of first rounds, and the rounds of a block."""
    slots, sinrs_db = trace["slot"].tolist(), trace["sinr_db"][:, 0].tolist()
    unheard, blocks = deque([(0, None, None)]), []
    for block, slot in enumerate(slots):
        if slot < slots[0] + LAG_SLOTS:
            continue
        while unheard and slots[unheard[0][0]] + LAG_SLOTS <= slot:
            old, mcs, token = unheard.popleft()
            whole_rounds = 1 if mcs is None else trace["rounds"][old, mcs]
            policy.hear(slots[old], mcs, token, whole_rounds == 1, sinrs_db[old])
            if mcs is None:
                continue
            prbs, rounds = WHOLE.num_prbs, 1
            if whole_rounds > 1:
                asked = policy.resend(slots[old] + ROUND_GAP_SLOTS, mcs, token, sinrs_db[old])
                second = TRIED_PRBS[np.searchsorted(TRIED_PRBS, asked)]
                is_enough = second >= trace["fewest_prbs"][old, mcs]
                rounds = 2 if is_enough else np.clip(whole_rounds, 3, MAX_ROUNDS)
                prbs += second + WHOLE.num_prbs * (rounds - 2)
            bits = RATES[mcs] * WHOLE.num_prbs * (whole_rounds <= MAX_ROUNDS)
            blocks.append((bits, prbs, rounds > 1, rounds))
        unheard.append((block, *policy.choose(slot)))
    bits, prbs, bler, rounds = np.mean(blocks, axis=0)
    return bits / prbs, bler, rounds


def tuned_rule(trace):
    settings = itertools.product((0.05, 0.1, 0.2, 0.3), (0.1, 0.2, 0.5, 1), (1, 0.5, 0.2, 0.05))
    return max(play(trace, Rule(*setting)) for setting in settings)


def main(folder, resources):
    traces = {path.stem: dict(np.load(path)) for path in sorted(folder.glob("*.npz"))}
    rules = np.array([tuned_rule(trace) for trace in traces.values()])
    adapter = LinkAdapter(detectors=["zf"])
    handlers = new_handlers(Settings(detectors=("zf",)))
    resizing = Harq(resizable=True)
    policies = {
        "no harq": lambda layers: ByCalls(adapter, layers, None),
        "the same size": lambda layers: ByCalls(adapter, layers, Harq()),
        "resized": lambda layers: ByCalls(adapter, layers, resizing),
        "resized, with no decision ids": lambda layers: ByCalls(adapter, layers, resizing, False),
        "resized, by lookups": lambda layers: ByLookups(
            resources.enter_context(local_stream(handlers, next(CELL_IDS))), layers, resizing
        ),
    }
    print(f"the rule: BLER {rules[:, 1].mean():.1%}, {rules[:, 2].mean():.2f} rounds a block")
    for name, policy in policies.items():
        ours = np.array([play(trace, policy(int(trace["layers"]))) for trace in traces.values()])
        gains = ours[:, 0] / rules[:, 0]
        print(
            f"{name}: {np.exp(np.log(gains).mean()):.3f} times the rule {gains.round(3)}, "
            f"BLER {ours[:, 1].mean():.1%}, {ours[:, 2].mean():.2f} rounds a block",
            flush=True,
        )


if __name__ == "__main__":
    with ExitStack() as stack:
        main(Path(sys.argv[1]) if sys.argv[1:] else RECORDINGS / "harq", stack)
