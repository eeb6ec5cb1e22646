"""From whitened channels to each detector's grants and the choice among them. It keeps no state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.adapt import fused, grants, steering
from linkadapt.adapt.detector_choice import choose_detectors
from linkadapt.adapt.ladder import Ladders
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.search import choose_orders
from linkadapt.adapt.trials import Trials
from linkadapt.adapt.types import Search
from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import Batch, despread
from linkadapt.model.curves.awgn import lookup_tables


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """All of a checked request but its channel and its UEs' identities."""

    ladders: Ladders
    receivers: tuple[Receiver, ...]
    costs: Real
    efficiency_weight: float
    search: Search

    @classmethod
    def of(
        cls, ladders: Ladders, *receivers: Receiver, weight: float = 1.0, search: Search = "joint"
    ) -> "Plan":
        return cls(ladders, receivers, np.array([float(r.cost) for r in receivers]), weight, search)

    def no_steering(self, groups: int) -> Real:
        return np.zeros((len(self.receivers), groups, len(self.ladders.orders), steering.WIDTH))


class Verdict(NamedTuple):
    tables: Real  # [detectors, groups, UEs, the columns of `grants`]
    out_of_range: Flags  # [detectors, groups]
    chosen: Ints  # [groups]


def decide(plan: Plan, batch: Batch, steered: Real) -> Verdict:
    """`steered` is [detectors, groups, UEs, the columns of `steering`]."""
    ladders, out_of_range = plan.ladders, np.zeros(steered.shape[:2], bool)
    if ladders.precoded is not None:
        gram = batch.gram.reshape(-1, batch.samples, *batch.gram.shape[1:])
        batch = Batch.of(despread(gram, ladders.precoded))
    tables = np.empty((*steered.shape[:3], grants.WIDTH))
    arrays, steps = batch[:], (ladders.rungs, ladders.starts, ladders.layer_starts)
    for place, receiver in enumerate(plan.receivers):
        if plan.search == "joint" and receiver.native and not receiver.common_order:
            own = receiver.calibration, receiver.link, tuple(receiver.hopes)
            if fused.fill_table(
                arrays, steps, receiver.native, own, lookup_tables(), place, steered, tables
            ):
                continue
        trials = Trials(receiver, batch, ladders, steered[place])
        best = choose_orders(trials, plan.search)
        grants.fill_table(best, ladders.rungs, trials.steering, receiver.link, tables[place])
        out_of_range[place] = trials.out_of_range
    chosen = choose_detectors(tables, plan.costs, ladders.top_efficiency, plan.efficiency_weight)
    return Verdict(tables, out_of_range, chosen)


def decide_all(plan: Plan, gram: Complex, steered: Real) -> Verdict:
    """As `decide`, for any number of groups in `gram` [groups, samples, layers, layers]."""
    parts = [
        decide(plan, Batch.of(gram[span]), np.ascontiguousarray(steered[:, span]))
        for span in Batch.spans(gram)
    ]
    if len(parts) == 1:
        return parts[0]
    tables, out_of_range, chosen = zip(*parts, strict=True)
    return Verdict(
        np.concatenate(tables, 1), np.concatenate(out_of_range, 1), np.concatenate(chosen)
    )
