"""A decided group, as the engine hands it to the server and to the Python API."""

from collections.abc import Sequence
from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.decision.grants import Choices, GrantRecord, as_grants
from linkadapt.decision.plan import BatchPlan
from linkadapt.request.group import Group
from linkadapt.values import Candidate, Decision


class DetectorGrants(NamedTuple):
    detector: str
    grants: Records[GrantRecord]  # [UEs]
    out_of_range: bool

    @property
    def spectral_efficiency(self) -> float:
        return float(sum(self.grants["spectral_efficiency"].tolist()))


class Decided(NamedTuple):
    """One group's result."""

    ue_ids: Sequence[int]
    chosen: DetectorGrants
    candidates: Sequence[DetectorGrants]  # in the order of the group's detectors
    decision_id: int
    num_prbs: int
    tpmis: Sequence[int | None] = ()  # by UE, if any was chosen

    def as_decision(self, model_version: str) -> Decision:
        candidates = {
            one.detector: Candidate(
                one.detector,
                one.spectral_efficiency,
                as_grants(self.ue_ids, one.grants, self.tpmis),
                one.out_of_range,
            )
            for one in self.candidates
        }
        return Decision(
            detector=self.chosen.detector,
            grants=candidates[self.chosen.detector].grants,
            candidates=tuple(candidates.values()),
            decision_id=self.decision_id,
            model_version=model_version,
            out_of_range=self.chosen.out_of_range,
            num_prbs=self.num_prbs,
        )


def by_group(
    groups: Sequence[Group], plan: BatchPlan, choices: Choices, first_id: int
) -> list[Decided]:
    """Decision ids count up from `first_id`, unless that is 0."""
    results, first_ue = [], 0
    out_of_range, chosen = choices.out_of_range.tolist(), choices.chosen.tolist()
    for index, detectors in enumerate(plan.detectors.of_group.tolist()):
        ue_ids = groups[index].request.ue_ids
        ues, first_ue = slice(first_ue, first_ue + len(ue_ids)), first_ue + len(ue_ids)
        candidates = {
            one: DetectorGrants(
                plan.detectors.each[one].name, choices.grants[one, ues], out_of_range[one][index]
            )
            for one in detectors
            if one >= 0
        }
        decision_id = first_id + index if first_id else 0
        results.append(
            Decided(
                ue_ids,
                candidates[chosen[index]],
                list(candidates.values()),
                decision_id,
                groups[index].request.pilots.num_prbs,
            )
        )
    return results
