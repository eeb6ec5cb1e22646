"""Whether `replay` and `Inspect` name the faults that are planted in the live cell, and whether an
A/B test's interval covers the gain of two separate runs.

    PYTHONPATH=tests python tests/benchmarks/trial.py [SCENARIO]    # umi, or uma to tune on

Each drop is healthy once, and has each fault once, of a random size. In half of the cases the
reported SINR does not show it. The log is of the rival, and `Inspect` is of our own grants.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from linkadapt.offline.live_cell.air import Drop, draw_air
from linkadapt.replay.grants_file import GrantsFile
from linkadapt.replay.run import replay_file
from linkadapt.server.recorder import newest_recording
from stack_logs import FIRST_RNTI, ocudu_log, write_log
from troubled_cell import (
    Fault,
    as_rows,
    bits_per_block,
    by_the_rival,
    inspected,
    served_by_us,
    with_a_share_of_maps,
)

DROPS = 10
KINDS = ("", "bad_slot", "capped_ue", "lost_blocks")


def replayed(path):
    return replay_file(path, None, GrantsFile(None), lambda *_: None)


def reported(log, folder):
    write_log(folder / "gnb.log", ocudu_log(as_rows(log)))
    replay = replayed(folder / "gnb.log")
    return [
        (kind, [int(replay.ue_name(ue), 16) - FIRST_RNTI for ue in ue_ids], text)
        for kind, ue_ids, text in replay.cells[0].findings.found
    ]


def try_faults(air, folder, rng, right):
    for kind in KINDS:
        log = by_the_rival(air, fault := Fault.draw(kind, rng))
        by_whom = {
            "replay": reported(log, folder),
            "Inspect": inspected(served_by_us(air, fault, log)),
        }
        for name, findings in by_whom.items():
            right[name, kind or "healthy"] += fault.is_alone_in(findings)
            if not fault.is_alone_in(findings):
                print(f"  {name} of {fault}: {[text for *_, text in findings]}", flush=True)


def try_ab_test(air, folder, right):
    host = by_the_rival(air, Fault())
    maps = with_a_share_of_maps(air, host, 1)
    with_a_share_of_maps(air, host, 0.5, folder, cell_id=air.drop.seed)
    test = replayed(newest_recording(folder)).ab_test
    for name, gain in (("first rounds", test.first_rounds), ("all rounds", test.all_rounds)):
        is_first = name == "first rounds"
        truth = bits_per_block(maps, is_first) / bits_per_block(host, is_first)
        low, high = gain.interval
        right["A/B test", name] += low <= truth <= high
        print(f"  {name}: {gain.estimate:.3f} ({low:.3f} to {high:.3f}), apart {truth:.3f}")


if __name__ == "__main__":
    generator, counts = np.random.default_rng(1), Counter()
    for seed in range(1, DROPS + 1):
        drawn = draw_air(Drop(seed, (4, 8)[seed % 2], *sys.argv[1:]))
        print(drawn.drop, flush=True)
        with tempfile.TemporaryDirectory() as work:
            try_faults(drawn, Path(work), generator, counts)
            try_ab_test(drawn, Path(work), counts)
    for key, count in sorted(counts.items()):
        print(f"{', '.join(key)}: right in {count} of {DROPS} drops")
