"""The sums that a study keeps for one α. Their size does not depend on the number of slots."""

from collections.abc import Sequence

import numpy as np

from linkadapt.arrays import Flags, Ints, Real, Records, zeros
from linkadapt.decision.detector_choice import choose_detectors
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.plan import Plan
from linkadapt.offline.study.schemes import PRESETS, ROWS, SCHEMES
from linkadapt.values import LinkPredictions

# The columns of `ues`.
CODEWORDS, ERRORS, BITS, ABSTRACT_BITS, MET_CODEWORDS, MET_ERRORS = range(6)
DRAWN_BITS = 6  # delivered if codewords failed at random, at the abstraction's own error rate
# K-best gains a few percent at many times the cost, so the curve turns close to 1.
WEIGHTS = (0.0, 0.5, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)


class Tally:
    def __init__(self, ues: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.arrays = {
            "ues": np.zeros((len(SCHEMES), ues, DRAWN_BITS + 1)),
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
        plans: Sequence[tuple[Plan, Real]],
        grants: Sequence[Sequence[Records[GrantRecord]]],
    ) -> None:
        """The slots of one group. Arrays are [slots, SINGLES, UEs]. `plans` holds each preset's,
        with its detectors' costs,
        and `grants` what `Decider.by_bmdr` gave in each slot."""
        codewords, bits, cer = (
            np.stack([getattr(one, name) for one in predictions], axis=1)
            for name in ("num_code_blocks", "tbs_bits", "code_block_error_rate")
        )
        delivered = bits * (1 - errors / codewords)
        drawn = bits * (1 - self._rng.binomial(codewords, cer) / codewords)
        sums = np.stack(
            [codewords, errors, delivered, bits * (1 - cer), met * codewords, met * errors, drawn],
            -1,
        )
        slots, hybrids = np.arange(len(mcs)), []
        for index, (preset, (plan, costs)) in enumerate(zip(PRESETS.values(), plans, strict=True)):
            rows, batch = np.array(preset.members), plan.repeated(len(slots))
            totals, pair = delivered[:, rows].sum(-1), zeros(GrantRecord, 2, len(slots) * len(ues))
            for slot, by_preset in enumerate(grants):  # each slot as a group of one batch
                pair[:, slot * len(ues) : (slot + 1) * len(ues)] = by_preset[index]
            for column, weight in enumerate(WEIGHTS):
                batch.groups["efficiency_weight"] = weight
                chosen = _chosen_detectors(batch, costs, pair)
                gained = len(slots), totals[slots, chosen].sum(), costs[chosen].sum()
                self.arrays["trade_off"][index, column] += gained
            np.add.at(self.arrays["confusion"][index], (totals.argmax(1), chosen), 1)
            hybrids.append(rows[chosen])  # at the last weight, which is 1
        singles = [np.full(len(slots), row) for row in range(mcs.shape[1])]
        for scheme, source in enumerate([*singles, *hybrids]):
            self.arrays["ues"][scheme, ues] += sums[slots, source].sum(0)
            np.add.at(self.arrays["mcs"][scheme], mcs[slots, source], 1)


def _chosen_detectors(plan: Plan, costs: Real, grants: Records[GrantRecord]) -> Ints:
    """As the server would choose, from each detector's `grants` [detectors, UEs]."""
    everywhere = np.ones((len(costs), len(plan.groups)), np.bool_)
    chosen, chosen_grants = np.empty(len(plan.groups), np.int64), zeros(GrantRecord, len(plan.ues))
    choose_detectors(plan, costs, Choices(everywhere, ~everywhere, grants, chosen, chosen_grants))
    return chosen
