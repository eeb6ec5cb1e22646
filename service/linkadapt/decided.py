"""Decided groups, as the engine hands them to the server and to the Python API."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

from linkadapt.arrays import dtype_of
from linkadapt.cell.cell import DecidedBatch
from linkadapt.columns import NONE, GroupRow
from linkadapt.decision.grants import GRANT_FIELDS, PUBLIC_PART
from linkadapt.errors import InvalidInputError
from linkadapt.values import Candidate, Decision, Grant

GrantValues = tuple[Any, ...]  # those of GRANT_FIELDS, with NONE for no TPMI
TPMI = GRANT_FIELDS.index("tpmi")
_EXPECTED_BITS = GRANT_FIELDS.index("expected_bits")
_PLACES = dtype_of(GroupRow)[["request", "first_ue", "num_ues", "num_prbs"]]


class DetectorGrants(NamedTuple):
    """The fields of `Candidate`."""

    detector: str
    spectral_efficiency: float
    grants: Sequence[GrantValues]
    out_of_range: bool


class DecidedGroup(NamedTuple):
    detector: str
    grants: Sequence[GrantValues]
    candidates: Sequence[DetectorGrants]  # if they were asked for
    decision_id: int
    num_prbs: int
    out_of_range_for: Sequence[str]  # the detectors, among those that were searched

    @property
    def expected_bits(self) -> float:
        return float(sum(grant[_EXPECTED_BITS] for grant in self.grants))

    def as_decision(self, model_version: str) -> Decision:
        return Decision(
            detector=self.detector,
            grants=_as_grants(self.grants),
            candidates=tuple(
                Candidate(
                    candidate.detector,
                    candidate.spectral_efficiency,
                    _as_grants(candidate.grants),
                    candidate.out_of_range,
                )
                for candidate in self.candidates
            ),
            decision_id=self.decision_id,
            model_version=model_version,
            out_of_range=self.detector in self.out_of_range_for,
            num_prbs=self.num_prbs,
        )


def _as_grants(grants: Sequence[GrantValues]) -> tuple[Grant, ...]:
    rows: list[Any] = [
        (*row[:TPMI], None, *row[TPMI + 1 :]) if row[TPMI] == NONE else row for row in grants
    ]
    return tuple(Grant(*row) for row in rows)


def decided_groups(
    batch: DecidedBatch, winners: Sequence[int], first_id: int, with_candidates: bool
) -> dict[int, DecidedGroup | Exception]:
    """For the batch's groups with these indices, by their `GroupRow.request`. The decision ids of
    those that have a detector count up from `first_id`, unless it is 0."""
    choices = batch.choices
    names = batch.detectors.names
    groups = batch.plan.groups.view(_PLACES).tolist()
    chosen = choices.chosen.tolist()
    out_of_range = choices.out_of_range.T.tolist()
    grants = choices.chosen_grants.view(PUBLIC_PART)
    results: dict[int, DecidedGroup | Exception] = {}
    for index in winners:
        request, first_ue, num_ues, num_prbs = groups[index]
        if chosen[index] == NONE:
            cause = "needs one modulation order that every UE may use"
            allowed = ", ".join(names[detector] for detector in _allowed(batch, request))
            results[request] = InvalidInputError("detectors", f"{allowed} {cause}")
            continue
        ues = slice(first_ue, first_ue + num_ues)
        results[request] = DecidedGroup(
            detector=names[chosen[index]],
            grants=grants[ues].tolist(),
            candidates=_candidates(batch, index, request, ues) if with_candidates else (),
            decision_id=first_id,
            num_prbs=num_prbs,
            out_of_range_for=list(compress(names, out_of_range[index])),
        )
        first_id += first_id != 0
    return results


def _allowed(batch: DecidedBatch, request: int) -> list[int]:
    return [
        detector for detector in batch.plan.allowed_detectors[request].tolist() if detector != NONE
    ]


def _candidates(batch: DecidedBatch, index: int, request: int, ues: slice) -> list[DetectorGrants]:
    choices = batch.choices
    candidates = []
    for detector in _allowed(batch, request):
        if choices.is_candidate.item(detector, index):
            grants = choices.grants[detector, ues]
            candidate = DetectorGrants(
                detector=batch.detectors.names[detector],
                spectral_efficiency=sum(grants["spectral_efficiency"].tolist()),
                grants=grants.view(PUBLIC_PART).tolist(),
                out_of_range=choices.out_of_range.item(detector, index),
            )
            candidates.append(candidate)
    return candidates
