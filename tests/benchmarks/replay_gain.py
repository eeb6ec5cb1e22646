"""`replay` on logs that are written from OCUDU's recorded cells, against what `top_mcs` tells.

    PYTHONPATH=tests python tests/benchmarks/replay_gain.py [FOLDER]   # by default ocudu/cells

The speed is of the whole command on one long log: all the cells in turn, each after a restart.
"""

import resource
import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path

import numpy as np

from linkadapt.replay.grants_file import GrantsFile
from linkadapt.replay.run import replay_file
from scripted_logs import Script
from stack_logs import CELLS, oai_log, ocudu_log, read_grants, read_trace, true_gain, write_log

REPEATS = 10
SCRIPTS = 100
WRITERS = {
    "OCUDU's log": ocudu_log,
    "without headroom": lambda rows: ocudu_log(rows, with_headroom=False),
    "OpenAirInterface's": oai_log,
}


def replayed(folder, pairs):
    by_line = write_log(log := folder / "gnb.log", pairs)
    with (folder / "grants.csv").open("w") as grants:
        replay = replay_file(log, None, GrantsFile(grants), lambda *_: None)
    return replay, *true_gain(by_line, read_grants(folder / "grants.csv"))


def show_scripted(folder):
    covered, errors = [], []
    for seed in range(1000, 1000 + SCRIPTS):
        rng = np.random.default_rng(seed)
        rows = Script.draw(rng).rows(rng)
        if not any(row.crc for row in rows):
            continue
        replay, gain, _ = replayed(folder, oai_log(rows))
        if replay.gain.estimate:
            low, high = replay.gain.interval
            covered.append(low - 1e-9 <= gain <= high + 1e-9)
            errors.append(abs(replay.gain.estimate / gain - 1))
    print(
        f"{len(covered)} of {SCRIPTS} scripted receivers get an estimate, and {sum(covered)} of "
        f"their intervals cover the truth. The error is {np.median(errors):.1%} in the median, and "
        f"{np.quantile(errors, 0.9):.1%} at 90%."
    )


def show_speed(folder, traces):
    by_line = write_log(log := folder / "long.log", chain(*map(ocudu_log, traces * REPEATS)))
    began = time.perf_counter()
    command = [sys.executable, "-m", "linkadapt", "replay", log, "--report", folder / "long.html"]
    subprocess.run(command, check=True, capture_output=True)
    seconds = time.perf_counter() - began
    peak_mib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10
    print(f"{len(by_line):,} transmissions: {len(by_line) / seconds:,.0f} a second, {peak_mib} MiB")


if __name__ == "__main__":
    paths = sorted((Path(sys.argv[1]) if sys.argv[1:] else CELLS).glob("*.csv.gz"))
    with tempfile.TemporaryDirectory() as work:
        for name, write in WRITERS.items():
            print(name)
            for path in paths:
                result, gain, bler = replayed(Path(work), write(read_trace(path)))
                low, high = result.gain.interval
                print(
                    f"  {path.name.split('.')[0]:22} {result.gain.estimate:.3f} ({low:.3f} to "
                    f"{high:.3f}), truly {gain:.3f}; BLER {result.gain.our_bler:.1%}, truly "
                    f"{bler:.1%}, logged {result.first_bler:.1%}; "
                    f"findings: {[one.text for one in result.cells[0].findings.found]}",
                    flush=True,
                )
        show_scripted(Path(work))
        show_speed(Path(work), list(map(read_trace, paths)))
