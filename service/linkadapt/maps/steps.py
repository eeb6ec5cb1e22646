"""The MCS that a followed UE may use, each with the SINR that it needs."""

import math
from bisect import bisect_right
from copy import copy
from dataclasses import dataclass

from linkadapt.arrays import dtype_of
from linkadapt.configuration import Configuration
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.combining import resent_worth, rv_of
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import check_rows
from linkadapt.slot.rows import AllocationRequest, GroupRequest, UeRequest
from linkadapt.values import UCI_SHARES

_USUAL_PRBS = 16  # Other widths move all thresholds alike, which a map's entries allow for.
_BEYOND_DECODING_DB = 3.0  # more for each share of UCI at which an MCS no longer decodes


@dataclass(frozen=True, eq=False)
class McsSteps:
    """The fields are those of its namesake in the proto file."""

    mcs_indices: list[int]
    modulation_orders: list[int]
    code_rates: list[float]
    thresholds_db: list[float]  # [steps, UCI_SHARES]
    resent_mcs_indices: list[int]
    resent_worths: list[float]

    @classmethod
    def of(
        cls, ue: UeRequest, allocation: AllocationRequest, configuration: Configuration
    ) -> "McsSteps":
        """An MCS that carries no more than a lower one is left out."""
        groups = [_with_uci(ue, allocation, share, configuration) for share in range(UCI_SHARES)]
        plan = plan_of(groups, configuration)
        candidates = plan.candidates.view(dtype_of(McsCandidate))
        by_share = [
            {int(candidates[place].mcs_index): candidates[place] for place in range(first, end)}
            for first, *_, end in plan.ues["candidate_starts"].tolist()
        ]
        steps = cls([], [], [], [], [], [])
        row = plan.ues[0]
        reserved = configuration.mcs_tables.records[row.table].reserved_index
        most_efficiency = 0.0
        for mcs_index, mcs in sorted(by_share[0].items()):
            if mcs.spectral_efficiency <= most_efficiency:
                continue
            most_efficiency = mcs.spectral_efficiency
            steps.mcs_indices.append(mcs_index)
            steps.modulation_orders.append(int(mcs.modulation_order))
            steps.code_rates.append(float(mcs.code_rate))
            if row.max_rounds > 1:
                steps.resent_mcs_indices.append(int(reserved[mcs.modulation_order >> 1]))
                steps.resent_worths.append(resent_worth(mcs, rv_of(row.rv_sequence, 1)))
            threshold_db = float(mcs.threshold_db) - _BEYOND_DECODING_DB
            for decodable in by_share:
                threshold_db += _BEYOND_DECODING_DB
                if mcs_index in decodable and decodable[mcs_index].is_decodable:
                    threshold_db = float(decodable[mcs_index].threshold_db)
                steps.thresholds_db.append(threshold_db)
        return steps

    def step_of(self, mcs_index: int) -> int:
        """The highest that is not above this MCS."""
        return max(bisect_right(self.mcs_indices, mcs_index) - 1, 0)

    def threshold_db(self, step: int) -> float:
        """With no UCI. Above the highest step it is infinite."""
        return self.thresholds_db[step * UCI_SHARES] if step < len(self.mcs_indices) else math.inf


def _with_uci(
    ue: UeRequest, allocation: AllocationRequest, share: int, configuration: Configuration
) -> GroupRequest:
    group = GroupRequest()
    group.allocation = copy(allocation)
    group.allocation.num_prbs = _USUAL_PRBS
    group.allowed_detectors = (0,)
    group.ues = [alone := copy(ue)]
    alone.num_layers = 1
    alone.reserved_res = _USUAL_PRBS * allocation.data_res_per_prb * share // UCI_SHARES
    check_rows(group, configuration)
    return group
