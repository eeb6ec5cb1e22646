"""linkadapt as the live cell's link adaptation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from linkadapt.decided import DecidedGroup
from linkadapt.engine import Engine, Slot
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.live_cell.air import SUBBAND_PRBS, Air, slot_of
from linkadapt.offline.live_cell.pairing import Pairing, pair_greedily
from linkadapt.offline.live_cell.receiver import MCS_TABLE
from linkadapt.offline.live_cell.run import Demand, GroupGrant, Sent, UeGrant
from linkadapt.slot.feedback import read_feedback
from linkadapt.slot.fields import SRS_REPORT
from linkadapt.slot.groups import read_group
from linkadapt.values import Decision, Feedback, Group, Harq, PowerHeadroom, SrsReport, Ue

Grouping = Callable[[Demand], Sequence[Pairing]]


def same_groups_as(log: Sequence[Sent]) -> Grouping:
    """Those of another scheduler's run, less any UE that has nothing to send."""
    by_slot: dict[int, dict[int, tuple[int, ...]]] = {}
    for sent in log:
        by_slot.setdefault(sent.uplink_slot, {})[sent.group.start_prb] = sent.group.ues

    def groups(demand: Demand) -> list[Pairing]:
        found = [
            Pairing(start_prb, tuple(ue for ue in ues if ue in demand.weights))
            for start_prb, ues in by_slot.get(demand.uplink_slot, {}).items()
        ]
        return [group for group in found if group.ues]

    return groups


def report_of(air: Air, index: int, ue: int) -> SrsReport:
    snr_db = float(10 * np.log10(np.mean(abs(air.h[index, ..., ue]) ** 2)))
    return SrsReport.of(air.srs(index, ue)[..., None], slot_of(index), ue_id=ue, snr_db=snr_db)


def as_ue(air: Air, ue: int, fixed_mcs: int | None, harq: Harq | None) -> Ue:
    headroom = None
    if np.isfinite(full_power_prbs := air.full_power_prbs[ue]):
        headroom = PowerHeadroom(float(10 * np.log10(full_power_prbs)), 1)
    return Ue(ue, mcs_table=MCS_TABLE, power_headroom=headroom, fixed_mcs=fixed_mcs, harq=harq)


def as_group(
    air: Air, group: Pairing, fixed_mcs: Mapping[int, int], harq: Harq | None = None
) -> Group:
    ues = [as_ue(air, ue, fixed_mcs.get(ue), harq) for ue in group.ues]
    return Group(Allocation(SUBBAND_PRBS, start_prb=group.start_prb), ues)


class Ours:
    """With no `grouping`, it pairs greedily by the expected bits of `ScoreGroups`."""

    def __init__(
        self,
        air: Air,
        engine: Engine,
        grouping: Grouping | None,
        with_sinr: bool = True,
        harq: Harq | None = None,
    ) -> None:
        self._air = air
        self._engine = engine
        self._grouping = grouping or self._by_scores
        self._with_sinr = with_sinr
        self._harq = harq

    def sound(self, index: int, ue: int) -> None:
        self._engine.store_reports(0, [SRS_REPORT.read(report_of(self._air, index, ue))])

    def hear(self, results: Sequence[Sent]) -> None:
        feedback = [
            Feedback(
                decision_id=decision_of(sent.group).decision_id,
                ue_id=sent.grant.ue,
                outcome="ack" if sent.ack else "nack",
                harq_round=sent.harq_round,
                sinr_db=float(sent.reported_db) if self._with_sinr else None,
                slot=slot_of(sent.uplink_slot),
            )
            for sent in results
        ]
        self._engine.run(Slot(0, read_feedback(feedback, self._engine.configuration)))

    def grant(self, demand: Demand) -> list[GroupGrant]:
        groups = self._grouping(demand)
        granted = []
        for group, decision in zip(groups, self._decide(demand, groups, False), strict=True):
            grants = [
                UeGrant(grant.ue_id, grant.mcs_index, grant.predicted_bler)
                for grant in decision.grants
            ]
            granted.append(GroupGrant(group.start_prb, SUBBAND_PRBS, grants, decision))
        return granted

    def _by_scores(self, demand: Demand) -> list[Pairing]:
        def worth_of(groups: Sequence[Pairing]) -> list[float]:
            return [
                sum(demand.weights[grant.ue_id] * grant.expected_bits for grant in decision.grants)
                for decision in self._decide(demand, groups, True)
            ]

        return pair_greedily(demand, worth_of)

    def _decide(self, demand: Demand, groups: Sequence[Pairing], dry_run: bool) -> list[Decision]:
        """A block that is resent keeps its MCS. For a score it counts as a new one."""
        configuration = self._engine.configuration
        resent_mcs = {} if dry_run else demand.resent_mcs
        at = slot_of(demand.uplink_slot)
        requests = [
            read_group(as_group(self._air, group, resent_mcs, self._harq), configuration, at)
            for group in groups
        ]
        slot = Slot(0, groups=requests, dry_run=dry_run, with_candidates=False)
        decisions = []
        for decided in self._engine.run(slot).groups:
            if not isinstance(decided, DecidedGroup):
                raise decided
            decisions.append(decided.as_decision(""))
        return decisions


def decision_of(group: GroupGrant) -> Decision:
    assert isinstance(group.token, Decision)
    return group.token
