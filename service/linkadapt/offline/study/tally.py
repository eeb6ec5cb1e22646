"""The sums that a study keeps for one α. Their size does not depend on the number of slots."""

from collections.abc import Sequence

import numpy as np

from linkadapt.adapt.abstraction import LinkPredictions
from linkadapt.adapt.detector_choice import choose_detector
from linkadapt.adapt.types import Candidate
from linkadapt.arrays import Flags, Ints
from linkadapt.offline.study.schemes import PRESETS, ROWS, SCHEMES

# The columns of `ues`.
CODEWORDS, ERRORS, BITS, ABSTRACT_BITS, MET_CODEWORDS, MET_ERRORS = range(6)
# K-best gains a few percent at many times the cost, so the curve turns close to 1.
WEIGHTS = (0.0, 0.5, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)


class Tally:
    def __init__(self, ues: int) -> None:
        self.arrays = {
            "ues": np.zeros((len(SCHEMES), ues, 6)),
            "mcs": np.zeros((len(SCHEMES), len(ROWS))),
            # [preset, the detector that delivered more, the chosen one]; a tie is LMMSE's.
            "confusion": np.zeros((len(PRESETS), 2, 2)),
            # [preset, γ, (slots, delivered bits, cost)]
            "trade_off": np.zeros((len(PRESETS), len(WEIGHTS), 3)),
        }

    def add(
        self,
        ues: Sequence[int],
        mcs: Ints,
        met: Flags,
        errors: Ints,
        predictions: Sequence[LinkPredictions],
        candidates: Sequence[Sequence[Candidate]],
        costs: Sequence[float],
        top_efficiency: float,
    ) -> None:
        """The slots of one group. Arrays are [slots, SINGLES, UEs]; `candidates` skips EESM."""
        codewords, bits, cer = (
            np.stack([getattr(one, name) for one in predictions], axis=1)
            for name in ("num_code_blocks", "tbs_bits", "code_block_error_rate")
        )
        delivered = bits * (1 - errors / codewords)
        sums = np.stack(
            [codewords, errors, delivered, bits * (1 - cer), met * codewords, met * errors], -1
        )
        slots, hybrids = np.arange(len(mcs)), []
        for place, preset in enumerate(PRESETS.values()):
            rows = np.array(preset.members)
            pairs = [[slot[row - 1] for row in rows] for slot in candidates]
            own_costs, totals = np.take(costs, rows), delivered[:, rows].sum(-1)
            for column, weight in enumerate(WEIGHTS):
                picks = (
                    choose_detector(pair, own_costs.tolist(), top_efficiency, weight)
                    for pair in pairs
                )
                chosen = np.array(
                    [pick is pair[1] for pick, pair in zip(picks, pairs, strict=True)], int
                )
                gained = len(slots), totals[slots, chosen].sum(), own_costs[chosen].sum()
                self.arrays["trade_off"][place, column] += gained
            np.add.at(self.arrays["confusion"][place], (totals.argmax(1), chosen), 1)
            hybrids.append(rows[chosen])  # at the last weight, which is 1
        singles = [np.full(len(slots), row) for row in range(mcs.shape[1])]
        for scheme, source in enumerate([*singles, *hybrids]):
            self.arrays["ues"][scheme, ues] += sums[slots, source].sum(0)
            np.add.at(self.arrays["mcs"][scheme], mcs[slots, source], 1)
