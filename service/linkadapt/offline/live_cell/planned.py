"""linkadapt as the live cell's whole scheduler, by `PlanSlot`."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from linkadapt.engine import Engine, Slot
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.live_cell.air import NUM_PRBS, NUM_UES, Air, slot_of
from linkadapt.offline.live_cell.ours import Ours, as_ue, decision_of
from linkadapt.offline.live_cell.run import MAX_ROUNDS, Demand, GroupGrant, Sent, UeGrant
from linkadapt.slot.plans import read_plan
from linkadapt.values import Harq, Retransmission, SlotDemand, Ue, WeightedUe

_RV_SEQUENCE = Harq().rv_sequence


class Planned(Ours):
    """A block that is resent keeps its modulation, and may have any size."""

    def __init__(
        self,
        air: Air,
        engine: Engine,
        harq: Harq | None = None,
        max_nonlinear_prbs: int | None = None,
    ) -> None:
        super().__init__(air, engine, None, harq=harq)
        self._max_nonlinear_prbs = max_nonlinear_prbs
        self._failed = [deque[Sent]() for _ in range(NUM_UES)]  # as the cell keeps them

    def hear(self, results: Sequence[Sent]) -> None:
        super().hear(results)
        for sent in results:
            if not sent.ack and sent.harq_round + 1 < MAX_ROUNDS:
                self._failed[sent.grant.ue].append(sent)

    def grant(self, demand: Demand) -> list[GroupGrant]:
        ues = [WeightedUe(self._as_ue(ue, demand), demand.weights[ue]) for ue in demand.weights]
        asked = SlotDemand(Allocation(NUM_PRBS), ues, max_nonlinear_prbs=self._max_nonlinear_prbs)
        request = read_plan(asked, self._engine.configuration, slot_of(demand.uplink_slot))
        granted = []
        for start_prb, decided in self._engine.run(Slot(0, plan=request)).only_plan().groups:
            decision = decided.as_decision("")
            grants = []
            for grant in decision.grants:
                if grant.ue_id in demand.resent_mcs:
                    self._failed[grant.ue_id].popleft()
                mcs_index = demand.resent_mcs.get(grant.ue_id, grant.mcs_index)
                grants.append(UeGrant(grant.ue_id, mcs_index, grant.predicted_bler))
            granted.append(GroupGrant(start_prb, decision.num_prbs, grants, decision))
        return granted

    def _as_ue(self, ue: int, demand: Demand) -> Ue:
        given = as_ue(self._air, ue, demand.resent_mcs.get(ue), self._harq)
        if ue in demand.resent_mcs:
            latest = self._failed[ue][0]
            rv = _RV_SEQUENCE[latest.harq_round + 1]
            resent = Retransmission(decision_of(latest.group).decision_id, rv)
            return replace(given, retransmission=resent)
        bits = demand.buffer_bits[ue]
        return given if math.isinf(bits) else replace(given, buffer_bytes=math.ceil(bits / 8))
