"""A checked request for one group, and its result."""

from collections.abc import Sequence
from typing import NamedTuple

from linkadapt.adapt import checks, grants
from linkadapt.adapt.catalogue import check_layers
from linkadapt.adapt.decide import Plan
from linkadapt.adapt.types import Candidate, Decision
from linkadapt.arrays import Complex, Real
from linkadapt.channel.estimate import ChannelEstimate, whitened_gram
from linkadapt.channel.srs import SrsUse, group_channel
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation


class Estimate(NamedTuple):
    gram: Complex  # [samples, layers, layers]
    band: tuple[int, int]  # the allocation's first PRB, and its size
    slots: Sequence[int] | None  # when each UE was measured
    # Each UE's power over its whole report, which no allocation changes.
    powers: Sequence[float] | None = None

    @classmethod
    def of(
        cls, channel: ChannelEstimate, allocation: Allocation, plan: Plan, slot: int | None
    ) -> "Estimate":
        gram, slots = whitened_gram(channel), None
        check_layers("channel.h", gram.shape[-1], plan.ladders)
        if channel.slot is not None:
            measured_at = checks.whole_number("channel.slot", channel.slot, 0, checks.MAX_SLOT)
            slots = [_not_after(slot, measured_at, "channel.slot")] * len(plan.ladders.orders)
        return cls(gram, (allocation.start_prb, allocation.num_prbs), slots)

    @classmethod
    def of_reports(
        cls, uses: Sequence[SrsUse], allocation: Allocation, slot: int | None
    ) -> "Estimate":
        return cls(
            whitened_gram(ChannelEstimate(group_channel(uses, allocation), 1.0)),
            (allocation.start_prb, allocation.num_prbs),
            [_not_after(slot, use.report.slot, "the slot of an SRS report") for use in uses],
            [use.report.power for use in uses],
        )


def _not_after(slot: int | None, measured_at: int, name: str) -> int:
    if slot is not None and slot < measured_at:
        raise InvalidInputError(
            "slot", f"{slot} is before {name}, {measured_at}: slots must not wrap"
        )
    return measured_at


class Group(NamedTuple):
    plan: Plan
    estimate: Estimate
    cell_id: int
    ue_ids: Sequence[int]
    offsets: Sequence[float | None]  # None leaves it to the outer loop
    slot: int | None

    @property
    def is_ageing(self) -> bool:
        return self.slot is not None and self.estimate.slots is not None


class Result(NamedTuple):
    group: Group
    tables: Real  # [detectors, UEs, the columns of `grants`]
    rows: list[list[float]]  # the chosen detector's table
    out_of_range: Sequence[bool]  # by detector
    chosen: int
    detector: str
    decision_id: int

    def as_decision(self, model_version: str) -> Decision:
        candidates = tuple(
            Candidate(
                receiver.name,
                sum(table[:, grants.EFFICIENCY].tolist()),
                grants.as_grants(self.group.ue_ids, table),
                outside,
            )
            for receiver, table, outside in zip(
                self.group.plan.receivers, self.tables, self.out_of_range, strict=True
            )
        )
        chosen = candidates[self.chosen]
        return Decision(
            chosen.detector,
            chosen.grants,
            candidates,
            self.decision_id,
            model_version,
            chosen.out_of_range,
        )
