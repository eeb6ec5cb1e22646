"""Sends grants through the real link, and sets what was promised beside what was measured."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linkadapt.arrays import Ints
from linkadapt.errors import InvalidInputError
from linkadapt.model.features.kinds import LINEAR_KINDS
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import transport_block_size
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.verification.cases import Case
from linkadapt.offline.verification.hindsight import HindsightSpec, best_in_hindsight
from linkadapt.offline.verification.subject import SlotsSpec, Subject, oracle_grants
from linkadapt.offline.verification.summary import Outcome, Row, summarise
from linkadapt.values import Grant

COMPARISONS = ("two-higher", "algorithm2", "monte-carlo", "hindsight")
CHOICE = "(choice)"


def run_slots(spec: SlotsSpec) -> Result:
    grants = [(STANDARD_TABLES[spec.mcs_table][index], 1) for index in spec.mcs_indices]
    errors = count_block_errors(
        spec.detector.detect,
        spec.receiver(),
        spec.allocation,
        grants,
        spec.slots,
        generator(spec.seed, "slots", spec.case.setup, spec.case.index, spec.slots),
    )
    return {"errors": errors}


@dataclass(frozen=True)
class _Sent:
    """One group's grants under one scheme."""

    detector: str
    scheme: str
    target: float
    spec: SlotsSpec
    counted: Sequence[bool]  # whose BLER is judged
    promised: Sequence[float] | None = None


def verify(
    runner: Runner,
    subject: Subject,
    cases: Sequence[Case],
    slots_by_target: Mapping[float, int],
    comparisons: Sequence[str],
    seed: int,
) -> list[Row]:
    _check_comparisons(subject, cases, comparisons)
    sent = [
        item
        for case in cases
        for target, slots in slots_by_target.items()
        for item in _service_grants(subject, case, target, slots, comparisons, seed)
    ]
    if "monte-carlo" in comparisons:
        sent += _oracle_grants(runner, subject, cases, slots_by_target, seed)
    results = runner.results("slots", run_slots, [item.spec for item in sent])
    measured = [(item, result["errors"]) for item, result in zip(sent, results, strict=True)]
    if "hindsight" in comparisons:
        measured += _hindsight(runner, subject, sent)
    return _rows(subject, cases, measured)


def _check_comparisons(subject: Subject, cases: Sequence[Case], comparisons: Sequence[str]) -> None:
    """Each must be possible for every detector, on every group."""
    layers = max(case.channel.h.shape[-1] for case in cases)
    fixed = subject.configuration.fixed_detector
    for comparison, name in itertools.product(comparisons, subject.detectors):
        entry = subject.bundle.detectors[name].entry
        if fixed is not None:
            cause = f"{fixed}, and the comparison needs one detector for all modulations"
        elif layers > entry.max_layers:
            cause = f"it serves up to {entry.max_layers} layers, not {layers}"
        elif entry.common_order and layers > 1 and comparison != "monte-carlo":
            cause = "it takes one modulation for all layers, and the comparison gives each its own"
        else:
            continue
        raise InvalidInputError("--compare", f"{comparison} cannot be made for {name}: {cause}")


def _rows(
    subject: Subject, cases: Sequence[Case], measured: Sequence[tuple[_Sent, Ints]]
) -> list[Row]:
    table = STANDARD_TABLES[subject.mcs_table]
    rows: dict[tuple[str, str, float, str], list[Outcome]] = {}
    for item, errors in measured:
        spec, allocation = item.spec, item.spec.allocation
        sizes = [transport_block_size(allocation, table[index], 1) for index in spec.mcs_indices]
        outcome = Outcome(
            slots=spec.slots,
            errors=errors,
            bits_per_re=np.array(sizes) / allocation.data_res,
            counted=np.array(item.counted),
            promised=None if item.promised is None else np.array(item.promised),
        )
        pooled = ["all"] if len({case.setup for case in cases}) > 1 else []
        for setup in (spec.case.setup, *pooled):
            rows.setdefault((setup, item.detector, item.target, item.scheme), []).append(outcome)
    setups = [*dict.fromkeys(case.setup for case in cases), "all"]
    names, schemes = [*subject.detectors, CHOICE], ["service", *COMPARISONS]
    keys = sorted(
        rows, key=lambda k: (setups.index(k[0]), names.index(k[1]), -k[2], schemes.index(k[3]))
    )
    return [summarise(*key, rows[key]) for key in keys]


def _service_grants(
    subject: Subject, case: Case, target: float, slots: int, comparisons: Sequence[str], seed: int
) -> Iterator[_Sent]:
    def spec(name: str, indices: Sequence[int]) -> SlotsSpec:
        return subject.slots_spec(case, name, indices, slots, seed)

    def as_granted(label: str, scheme: str, name: str, grants: Sequence[Grant]) -> _Sent:
        met, promised = [g.target_met for g in grants], [g.predicted_bler for g in grants]
        return _Sent(
            label, scheme, target, spec(name, [g.mcs_index for g in grants]), met, promised
        )

    decision = subject.decide(case, target, seed=seed)
    top = len(STANDARD_TABLES[subject.mcs_table]) - 1
    for candidate in decision.candidates:
        name, grants = candidate.detector, candidate.grants
        yield as_granted(name, "service", name, grants)
        if "two-higher" in comparisons:
            raised = [min(grant.mcs_index + 2, top) for grant in grants]
            room = [grant.target_met and grant.mcs_index + 2 <= top for grant in grants]
            yield _Sent(name, "two-higher", target, spec(name, raised), room)
    if len(subject.detectors) > 1:
        yield as_granted(CHOICE, "service", decision.detector, decision.grants)
    if "algorithm2" in comparisons:
        for other in subject.decide(case, target, "algorithm2", seed).candidates:
            yield as_granted(other.detector, "algorithm2", other.detector, other.grants)


def _oracle_grants(
    runner: Runner,
    subject: Subject,
    cases: Sequence[Case],
    slots_by_target: Mapping[float, int],
    seed: int,
) -> Iterator[_Sent]:
    pairs = list(itertools.product(cases, subject.detectors))
    specs = [subject.oracle_spec(case, name, list(slots_by_target), seed) for case, name in pairs]
    for (case, name), result in zip(
        pairs, runner.results("oracle", oracle_grants, specs), strict=True
    ):
        for (target, slots), mcs, met in zip(
            slots_by_target.items(), result["mcs"], result["met"], strict=True
        ):
            spec = subject.slots_spec(case, name, mcs.tolist(), slots, seed)
            yield _Sent(name, "monte-carlo", target, spec, met.tolist())


def _hindsight(
    runner: Runner, subject: Subject, sent: Sequence[_Sent]
) -> Iterator[tuple[_Sent, Ints]]:
    entries = {name: subject.bundle.detectors[name].entry for name in subject.detectors}
    granted = [item for item in sent if item.scheme == "service" and item.detector != CHOICE]
    specs = [
        HindsightSpec(item.spec, item.target, entries[item.detector].features in LINEAR_KINDS)
        for item in granted
    ]
    results = runner.results("hindsight", best_in_hindsight, specs)
    for item, result in zip(granted, results, strict=True):
        best = replace(item.spec, mcs_indices=tuple(result["mcs"].tolist()))
        met = (result["errors"] <= item.target * best.slots).tolist()
        yield _Sent(item.detector, "hindsight", item.target, best, met), result["errors"]
