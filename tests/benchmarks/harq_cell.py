"""`harq` in the live cell, with `lmmse` on the rival's groups: three drops of UMi.

    python tests/benchmarks/harq_cell.py 4 8    # antennas

With full buffers the rival is tuned on these very drops, at any BLER. With bursts, every side has
the groups of a rival that may always send, less the UEs with nothing to send. A burst's delay lasts
until it and all before it have decoded, or have had their last round.
"""

import sys
from dataclasses import replace

import numpy as np
from live_cell import SEEDS, new_engine

from linkadapt import Harq
from linkadapt.offline.live_cell.air import NUM_UES, PATTERN_SLOTS, SLOT_SECONDS, Drop, draw_air
from linkadapt.offline.live_cell.ours import Ours, same_groups_as
from linkadapt.offline.live_cell.rival import Rival, tuned_settings
from linkadapt.offline.live_cell.run import (
    MAX_ROUNDS,
    UNCOUNTED_SLOTS,
    Outcome,
    geometric_mean_bits,
    run,
)

SIDES = {
    "no harq": None,
    "harq": Harq(MAX_ROUNDS),
    "harq, two rounds and 0.1%": Harq(2, residual_bler=0.001),
}
UPLINK_SLOT_MS = 1e3 * PATTERN_SLOTS * SLOT_SECONDS


def with_full_buffers(airs):
    settings = tuned_settings(airs, most_bler=1.0)
    rivals = [run(air, Rival(air, settings)) for air in airs]
    theirs = list(map(Outcome.of, airs, rivals))
    print(f"  {settings}: BLER {np.mean([outcome.bler for outcome in theirs]):.1%}", flush=True)
    for name, harq in list(SIDES.items())[:2]:
        ours = [
            Outcome.of(air, run(air, Ours(air, new_engine(), same_groups_as(log), harq=harq)))
            for air, log in zip(airs, rivals, strict=True)
        ]
        gain = geometric_mean_bits(ours) / geometric_mean_bits(theirs)
        bler = np.mean([outcome.bler for outcome in ours])
        print(f"  {name}: {gain:.3f} times the rival, BLER {bler:.1%}", flush=True)
    return rivals


def delays_ms(air, log):
    delays = []
    for ue in range(NUM_UES):
        blocks = {sent.first_slot: sent for sent in log if sent.grant.ue == ue}  # their last rounds
        sent_bits = np.cumsum([sent.block_bits for sent in blocks.values()])
        ended_in = np.maximum.accumulate([sent.uplink_slot for sent in blocks.values()])
        arrivals = np.flatnonzero(air.arriving_bits[:, ue])
        last_blocks = np.searchsorted(sent_bits, np.cumsum(air.arriving_bits[arrivals, ue]))
        counts = (arrivals >= UNCOUNTED_SLOTS) & (last_blocks < len(blocks))
        delays += list(ended_in[last_blocks[counts]] - arrivals[counts] + 1)
    return UPLINK_SLOT_MS * np.array(delays)


def with_bursts(airs, rivals):
    for name, harq in SIDES.items():
        delays = [
            delays_ms(air, run(air, Ours(air, new_engine(), same_groups_as(log), harq=harq)))
            for air, log in zip(airs, rivals, strict=True)
        ]
        median, tail = np.quantile(all_ms := np.concatenate(delays), [0.5, 0.95])
        print(
            f"  bursts, {name}: {all_ms.mean():.1f} ms on average, {median:.1f} at the median, "
            f"{tail:.1f} at 95%, of {len(all_ms)}",
            flush=True,
        )


if __name__ == "__main__":
    for antennas in map(int, sys.argv[1:]):
        print(f"{antennas} antennas")
        drops = [Drop(seed, antennas) for seed in SEEDS]
        logs = with_full_buffers([draw_air(drop) for drop in drops])
        with_bursts([draw_air(replace(drop, is_bursty=True)) for drop in drops], logs)
