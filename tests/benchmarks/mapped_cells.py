"""Lookups on the recorded grants of OCUDU's scheduler, with every answer 4 slots late.

    PYTHONPATH=tests python tests/benchmarks/mapped_cells.py [FOLDER]   # by default ocudu/cells

A message goes out in each slot that has a CRC, and at least every 20 slots. A lookup knows the
grant's width, and not its PRBs. With no map, the rule's MCS counts. `scheduled_cells.py` has the
rule and the figure of merit, and asks about each exact grant with no delay.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scheduled_cells import CELL_IDS, Ours, Rule, as_feedback, play, recordings, tuned_rule
from traces import LAG_SLOTS

from linkadapt import LinkAdapter, Ue
from linkadapt.server.settings import Settings
from serving import local_stream, new_handlers

LATE_SLOTS, IDLE_SLOTS, BAND_PRBS = 4, 20, 51


class Lookups:
    def __init__(self, handlers, rows):
        self.stream, self.rule = local_stream(handlers, next(CELL_IDS)), Rule(0.2, 0.2)
        band = replace(rows[-1].allocation, start_prb=0, num_prbs=BAND_PRBS)
        self.stream.follow([Ue(ue) for ue in {row.ue for row in rows}], band)
        self.unsent, self.unanswered, self.sent_in, self.now = deque(), deque(), 0, 0
        self.misses = 0

    def hear(self, row, was_chosen):
        self.unsent.append(row)
        self.rule.hear(row, was_chosen)

    def choose(self, row):
        while self.now < row.granted_in:
            self.now += 1
            self.run_slot()
        mcs = self.stream.lookup(row.ue, row.slot, row.allocation.num_prbs)
        self.misses += mcs is None
        return (mcs.mcs_index, mcs.predicted_bler) if mcs else self.rule.choose(row)

    def run_slot(self):
        feedback = []
        while self.unsent and self.unsent[0].slot + LAG_SLOTS <= self.now:
            feedback.append(as_feedback(self.unsent.popleft()))
        if feedback or self.now - self.sent_in >= IDLE_SLOTS:
            self.stream.send(self.now, feedback=feedback)
            self.unanswered.append(self.now)
            self.sent_in = self.now
        while self.unanswered and self.unanswered[0] + LATE_SLOTS <= self.now:
            self.unanswered.popleft()
            assert not self.stream.receive().errors


if __name__ == "__main__":
    served, adapter = new_handlers(Settings(detectors=("zf",))), LinkAdapter(detectors=["zf"])
    results = {}
    for name, rows in recordings():
        lookups = Lookups(served, rows)
        ours, exact, rule = play(rows, lookups), play(rows, Ours(adapter)), tuned_rule(rows)
        results[name] = ours[0] - rule[0], ours[0] - exact[0], *ours[1:], lookups.misses
    results["all"] = np.mean(list(results.values()), axis=0)
    for name, (over_rule, over_exact, bler, predicted, misses) in results.items():
        print(
            f"{name}: {np.exp(over_rule):.3f} times the rule and {np.exp(over_exact):.3f} times "
            f"exact grants, BLER {bler:.2%} (predicted {predicted:.1%}), {misses:.0f} with no map"
        )
