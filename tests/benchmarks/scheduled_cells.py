"""First transmissions on the recorded grants of OCUDU's scheduler, learning with no decision ids.

    PYTHONPATH=tests python tests/benchmarks/scheduled_cells.py [FOLDER]   # by default ocudu/cells

A CRC is known 6 slots after its transmission, and a grant is made `k2` slots before its own. Each
UE's first block and all retransmissions keep their recorded MCS. The rule smooths the measured SINR
at full power and adds a stepping offset. It gets the best of 16 settings on each very trace, at a
BLER of up to 12%. The figure is the geometric mean of the UEs' bits, from slot 1,000 on.
"""

import csv
import gzip
import itertools
import sys
from collections import defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np
from traces import BASELINE_BLER, LAG_SLOTS, NEEDED_DB, RATES, RECORDINGS, TARGET

from linkadapt import Allocation, Feedback, LinkAdapter, PowerHeadroom, Ue

UNCOUNTED_SLOTS = 1000
CELL_IDS = itertools.count()


class Row(NamedTuple):
    slot: int
    granted_in: int
    ue: int
    harq_round: int
    allocation: Allocation
    headroom: PowerHeadroom | None
    mcs: int
    ack: bool
    sinr_db: float
    top_mcs: int | None

    @classmethod
    def of(cls, line):
        sizes = ("num_prbs", "num_symbols", "dmrs_res_per_prb", "start_prb")
        headroom = None
        if line["ph_db"]:  # A report is rounded down.
            headroom = PowerHeadroom(int(line["ph_db"]) + 0.5, int(line["ph_prbs"]))
        return cls(
            slot=int(line["slot"]),
            granted_in=int(line["slot"]) - int(line["k2"]),
            ue=int(line["ue"]),
            harq_round=int(line["round"]),
            allocation=Allocation(**{name: int(line[name]) for name in sizes}),
            headroom=headroom,
            mcs=int(line["mcs"]),
            ack=line["crc"] == "1",
            sinr_db=float(line["sinr_db"]),
            top_mcs=int(line["top_mcs"]) if line["top_mcs"] else None,
        )

    @property
    def limit_db(self):
        if self.headroom is None:
            return 0.0
        spare_db = self.headroom.db + 10 * np.log10(
            self.headroom.num_prbs / self.allocation.num_prbs
        )
        return min(spare_db, 0.0)


class Rule:
    def __init__(self, step_db, smoothing):
        self.step_db, self.smoothing = step_db, smoothing
        self.levels_db, self.offsets_db = {}, defaultdict(float)

    def choose(self, row):
        sinr_db = self.levels_db[row.ue] + row.limit_db + self.offsets_db[row.ue]
        return max(int(np.sum(sinr_db >= NEEDED_DB)) - 1, 0), TARGET

    def hear(self, row, was_chosen):
        old_db = self.levels_db.get(row.ue, level_db := row.sinr_db - row.limit_db)
        self.levels_db[row.ue] = old_db + self.smoothing * (level_db - old_db)
        if was_chosen and row.mcs != (len(RATES) - 1 if row.ack else 0):
            self.offsets_db[row.ue] += self.step_db * (TARGET - (not row.ack))


class Ours:
    def __init__(self, adapter):
        self.adapter, self.cell_id = adapter, next(CELL_IDS)

    def choose(self, row):
        ues = [Ue(row.ue, power_headroom=row.headroom)]
        decision = self.adapter.select_mcs(
            None, row.allocation, ues, cell_id=self.cell_id, slot=row.slot
        )
        return decision.grants[0].mcs_index, decision.grants[0].predicted_bler

    def hear(self, row, was_chosen):
        self.adapter.report_feedback([as_feedback(row)], cell_id=self.cell_id)


def as_feedback(row):
    return Feedback(
        0,
        row.ue,
        "ack" if row.ack else "nack",
        row.harq_round,
        used_mcs=row.mcs,
        sinr_db=np.clip(row.sinr_db, -100, 100),
        slot=row.slot,
        used_allocation=row.allocation,
        power_headroom=row.headroom,
    )


def play(rows, policy):
    """The mean of the logarithms of the UEs' bits, the BLER, and the predicted one."""
    unheard, heard, bits, blers = deque(), set(), defaultdict(float), []
    for row in rows:
        while unheard and unheard[0][0].slot + LAG_SLOTS <= row.granted_in:
            heard.add(unheard[0][0].ue)
            policy.hear(*unheard.popleft())
        if is_chosen := row.harq_round == 0 and row.ue in heard:
            mcs, predicted = policy.choose(row)
            row = row._replace(mcs=mcs, ack=mcs <= row.top_mcs)
        unheard.append((row, is_chosen))
        if is_chosen and row.slot >= UNCOUNTED_SLOTS:
            bits[row.ue] += row.ack * RATES[row.mcs] * row.allocation.data_res
            blers.append((not row.ack, predicted))
    return np.log(list(bits.values())).mean(), *np.mean(blers, axis=0)


def tuned_rule(rows):
    settings = itertools.product((0.1, 0.2, 0.5, 1.0), (1.0, 0.5, 0.2, 0.05))
    runs = [play(rows, Rule(*pair)) for pair in settings]
    return max(runs, key=lambda run: (run[1] < BASELINE_BLER, run[0]))


def recordings():
    """By name, from the folder on the command line."""
    folder = Path(sys.argv[1]) if sys.argv[1:] else RECORDINGS / "cells"
    for path in sorted(folder.glob("*.csv.gz")):
        with gzip.open(path, "rt") as file:
            yield path.name.removesuffix(".csv.gz"), list(map(Row.of, csv.DictReader(file)))


if __name__ == "__main__":
    adapter, results = LinkAdapter(detectors=["zf"]), {}
    for name, recorded in recordings():
        ours, rule = play(recorded, Ours(adapter)), tuned_rule(recorded)
        results[name] = ours[0] - rule[0], *ours[1:], rule[1]
    results["all"] = np.mean(list(results.values()), axis=0)
    for name, (log_gain, bler, predicted, of_rule) in results.items():
        print(
            f"{name}: {np.exp(log_gain):.3f} times the rule, BLER {bler:.1%} "
            f"(predicted {predicted:.1%}; the rule's {of_rule:.1%})"
        )
