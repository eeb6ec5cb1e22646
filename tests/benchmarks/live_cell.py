"""linkadapt against the tuned rival in the live cell: three drops of UMi, with `lmmse`.

    python tests/benchmarks/live_cell.py 4 8    # antennas

The rival is tuned on these very drops, within a BLER of 10%. We then get its groups. In the first
drop we also pair by `ScoreGroups`. docs/results.md describes the cell.
"""

import sys
from collections import defaultdict

import numpy as np

from linkadapt.cell.cells import Cells
from linkadapt.engine import Engine
from linkadapt.offline.live_cell.air import SUBBAND_PRBS, Drop, draw_air
from linkadapt.offline.live_cell.ours import Ours, same_groups_as
from linkadapt.offline.live_cell.rival import Rival, tuned_settings
from linkadapt.offline.live_cell.run import Outcome, first_rounds, geometric_mean_bits, run
from linkadapt.server.settings import Settings

SEEDS = (1, 2, 3)
SUBBANDS = ("the quietest subband", "the middle subband", "the busiest subband")


def new_engine():
    settings = Settings(detectors=("lmmse",))
    return Engine(settings.configuration(), Cells(settings.state_limits()))


def show(name, airs, logs, rivals):
    ours, theirs = (list(map(Outcome.of, airs, runs)) for runs in (logs, rivals))
    bler, rivals_bler = (np.mean([outcome.bler for outcome in side]) for side in (ours, theirs))
    gain = geometric_mean_bits(ours) / geometric_mean_bits(theirs)
    print(f"  {name}: {gain:.3f} times the rival, BLER {bler:.1%} (the rival's {rivals_bler:.1%})")
    by_kind = defaultdict(list)
    for air, log in zip(airs, logs, strict=True):
        ranks = air.noise_rise.mean(0)[::SUBBAND_PRBS].argsort().argsort()
        for sent in first_rounds(log):
            subband = SUBBANDS[ranks[sent.group.start_prb // SUBBAND_PRBS]]
            speed = f"at {air.speed_kmh[sent.grant.ue]:.0f} km/h"
            for kind in (f"{len(sent.group.ues)} layers", subband, speed):
                by_kind[kind].append((not sent.ack, sent.grant.predicted_bler))
    for kind, blocks in sorted(by_kind.items()):
        failed, predicted = np.mean(blocks, axis=0)
        print(
            f"    {kind}: {failed:.1%} of {len(blocks)} failed, {predicted:.1%} predicted",
            flush=True,
        )


def compare(airs, rivals):
    for name, with_sinr in (("its groups", True), ("its groups, from CRCs alone", False)):
        logs = [
            run(air, Ours(air, new_engine(), same_groups_as(log), with_sinr))
            for air, log in zip(airs, rivals, strict=True)
        ]
        show(name, airs, logs, rivals)
    show(
        "groups by scores", airs[:1], [run(airs[0], Ours(airs[0], new_engine(), None))], rivals[:1]
    )


if __name__ == "__main__":
    for antennas in map(int, sys.argv[1:]):
        drawn = [draw_air(Drop(seed, antennas)) for seed in SEEDS]
        print(f"{antennas} antennas:", tuned := tuned_settings(drawn), flush=True)
        compare(drawn, [run(air, Rival(air, tuned)) for air in drawn])
