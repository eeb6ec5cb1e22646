"""Decided groups, as the engine hands them to the server and to the Python API."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from linkadapt.arrays import Ints, Records
from linkadapt.decision.deciding import choices_of
from linkadapt.decision.grants import Choices, GrantRecord, as_grants
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked
from linkadapt.request.group import GroupRequest
from linkadapt.request.prepared import Prepared
from linkadapt.values import Candidate, Decision


@dataclass
class DecidedBatch:
    prepared: Prepared
    first_id: int  # The groups' decision ids count up from it, unless it is 0.

    @cached_property
    def choices(self) -> Choices:
        return choices_of(self.prepared.batch)

    def by_group(self, requests: Iterable[GroupRequest]) -> list["Decided"]:
        results, end_ue = [], 0
        for place, request in enumerate(requests):
            first_ue, end_ue = end_ue, end_ue + len(request.ue_ids)
            results.append(Decided(self, place, slice(first_ue, end_ue), request.pilots.num_prbs))
        return results


class Decided(NamedTuple):
    """One group of a batch. A detector is an index into the batch's."""

    batch: DecidedBatch
    place: int  # among the batch's groups
    ues: slice  # among the batch's UEs
    num_prbs: int
    tpmis: Sequence[int | None] = ()  # by UE, if any was chosen

    @property
    def chosen(self) -> int:
        """The detector."""
        return int(self.batch.choices.chosen[self.place])

    @property
    def decision_id(self) -> int:
        return self.batch.first_id and self.batch.first_id + self.place

    @property
    def detectors(self) -> list[int]:
        """The group's own, in its order."""
        own = self.batch.prepared.detectors.arrays.of_group[self.place]
        return [one for one in own.tolist() if one >= 0]

    def name_of(self, detector: int) -> str:
        return self.batch.prepared.detectors.names[detector]

    def grants_of(self, detector: int) -> Records[GrantRecord]:
        return self.batch.choices.grants[detector, self.ues]

    def efficiency_of(self, detector: int) -> float:
        return float(sum(self.grants_of(detector)["spectral_efficiency"].tolist()))

    def is_out_of_range(self, detector: int) -> bool:
        return bool(self.batch.choices.out_of_range.item(detector, self.place))

    def as_decision(self, model_version: str) -> Decision:
        ue_ids = _ue_ids_of(self.batch.prepared.asked)[self.ues].tolist()
        candidates = {
            one: Candidate(
                self.name_of(one),
                self.efficiency_of(one),
                as_grants(ue_ids, self.grants_of(one), self.tpmis),
                self.is_out_of_range(one),
            )
            for one in self.detectors
        }
        chosen = candidates[self.chosen]
        return Decision(
            detector=chosen.detector,
            grants=chosen.grants,
            candidates=tuple(candidates.values()),
            decision_id=self.decision_id,
            model_version=model_version,
            out_of_range=chosen.out_of_range,
            num_prbs=self.num_prbs,
        )


@one_type_kernel
def _ue_ids_of(asked: Handle[Asked]) -> Ints:
    return asked.value.ue_ids
