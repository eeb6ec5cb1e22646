"""The modulation sets tried so far for one group and one detector, and what each would grant."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.adapt import reliability
from linkadapt.adapt.ladder import EFFICIENCY, INDEX, ORDER, RATE, TBS_BITS, Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.types import Candidate, Grant
from linkadapt.arrays import Complex, Ints, Real, inline, kernel
from linkadapt.model.allocation_stats import BMDR, STD, summarise

Orders = tuple[int, ...]  # a modulation order for each UE
# A UE that misses its target counts for less than any rate: it is a constraint of equation (9).
MISSED = -1000.0


class Trial(NamedTuple):
    score: float
    scores: Real  # [UEs]: spectral efficiency, or about MISSED
    rows: Ints  # [UEs]: the best rung that meets the target, or else the order's most robust
    surplus: Real  # [rungs]
    stats: Real
    running: Real


class Trials:
    def __init__(self, receiver: Receiver, gram: Complex, ladders: Ladders, offsets: Real) -> None:
        self.receiver, self.ladders = receiver, ladders
        self._gram, self._offsets = gram, offsets
        self._out_of_range = False
        self.known: dict[Orders, Trial] = {}

    def run(self, sets: Iterable[Orders]) -> None:
        """Tries the sets that are new, in one call of the predictor."""
        new = [orders for orders in dict.fromkeys(sets) if orders not in self.known]
        if not new:
            return
        ladders, receiver, by_ue = self.ladders, self.receiver, np.array(new)
        samples = receiver.predict(self._gram, by_ue.take(ladders.ue_of_layer, axis=1))
        self._out_of_range |= samples.out_of_range
        stats, running = summarise(
            samples.bmdr, samples.std, ladders.layer_starts, receiver.calibration
        )
        surplus = reliability.surpluses(
            ladders.rungs, ladders.starts, by_ue, stats, running, self._offsets, receiver.link
        )
        scores, rows = _best_rungs(ladders.rungs, ladders.starts, surplus)
        trials = map(Trial, scores.sum(1).tolist(), scores, rows, surplus, stats, running)
        self.known.update(zip(new, trials, strict=True))

    def score(self, orders: Orders) -> float:
        return self.known[orders].score

    def best(self) -> Orders:
        return max(self.known, key=self.score)

    def candidate(self, orders: Orders, ue_ids: Sequence[int]) -> Candidate:
        """The grants, each judged under the group's final modulation set."""
        self.run([orders])
        trial = self.known[orders]
        rungs = self.ladders.rungs[trial.rows]
        reasons = reliability.explain(
            rungs, trial.stats, trial.running, self._offsets, self.receiver.link
        )
        columns = (rungs.tolist(), trial.stats.tolist(), self._offsets.tolist(), reasons.tolist())
        grants = tuple(
            Grant(
                ue_id=int(ue_id),
                mcs_index=int(rung[INDEX]),
                modulation_order=int(rung[ORDER]),
                code_rate=rung[RATE],
                tbs_bits=int(rung[TBS_BITS]),
                bmdr=stats[BMDR],
                required_bmdr=required,
                bmdr_offset=offset,
                predicted_bler=bler,
                target_met=surplus >= 0,
                margin=margin,
                bmdr_std=stats[STD],
            )
            for ue_id, rung, stats, offset, (required, margin, bler, surplus) in zip(
                ue_ids, *columns, strict=True
            )
        )
        efficiency = sum(rung[EFFICIENCY] for rung in columns[0])
        return Candidate(self.receiver.name, efficiency, grants, self._out_of_range)


@inline
def missed_score(rungs: Real, starts: Ints, ue: int, row: int) -> float:
    """A UE that misses its target must get its most robust MCS: any other loses to all else."""
    return MISSED if rungs[row, ORDER] == rungs[starts[ue], ORDER] else 100 * MISSED


@kernel
def _best_rungs(rungs: Real, starts: Ints, surplus: Real) -> tuple[Real, Ints]:
    ues = len(starts) - 1
    scores, rows = np.empty((len(surplus), ues)), np.empty((len(surplus), ues), np.int64)
    for choice in range(len(surplus)):
        for ue in range(ues):
            for row in range(starts[ue + 1] - 1, starts[ue] - 1, -1):
                if surplus[choice, row] >= 0:
                    scores[choice, ue], rows[choice, ue] = rungs[row, EFFICIENCY], row
                    break
                if surplus[choice, row] > -np.inf:
                    scores[choice, ue], rows[choice, ue] = missed_score(rungs, starts, ue, row), row
    return scores, rows
