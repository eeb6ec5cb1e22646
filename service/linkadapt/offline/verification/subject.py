"""A bundle under test, together with the real detectors that it speaks for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from linkadapt.adapter import LinkAdapter
from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.linalg import gram_matrix
from linkadapt.decision.decide import decide
from linkadapt.decision.detector import Detector, Traits
from linkadapt.decision.plan import BatchPlan, GroupCandidates, GroupPlan
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.predictor.network import Prepared, SampleBmdr
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.bmdr import fewest_antennas, monte_carlo_bmdr
from linkadapt.offline.link.detectors import find_detector, is_built_in
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.training.probe import check_detector
from linkadapt.offline.verification.cases import Case
from linkadapt.request.configuration import Configuration
from linkadapt.values import Decision, Search, Ue


@dataclass(frozen=True)
class RealDetector:
    source: str
    fingerprint: str = ""

    def channel(self, case: Case) -> Complex:
        return fewest_antennas(case.channel.h) if is_built_in(self.source) else case.channel.h


class Subject:
    """`callables` are the `module:name`s that may be imported: a bundle alone never runs code."""

    def __init__(
        self,
        bundle: Bundle,
        names: Sequence[str],
        callables: Sequence[str],
        mcs_table: str,
        antennas: int,
    ) -> None:
        self.bundle, self.mcs_table = bundle, mcs_table
        self.adapter = LinkAdapter(bundle.folder, names)
        self._configuration = Configuration(bundle, names, {}, {})
        self.detectors = {}
        for name in self.adapter.detectors:
            entry = bundle.detectors[name].entry
            if is_built_in(entry.source):
                self.detectors[name] = RealDetector(entry.source)
            elif entry.source in callables:
                detect = find_detector(entry.source).detect
                layers = min(entry.max_layers, 4)
                mark = check_detector(detect, entry.source, layers, antennas, entry.common_order)
                self.detectors[name] = RealDetector(entry.source, mark)
            elif ":" in entry.source:
                raise InvalidInputError("--detector", f"give {entry.source}, to run {name}")
            else:
                raise InvalidInputError("--detectors", f"{name} came from files and cannot be run")

    def ues(self, case: Case, target: float) -> list[Ue]:
        layers = case.channel.h.shape[-1]
        return [Ue(ue, mcs_table=self.mcs_table, target_bler=target) for ue in range(layers)]

    def decide(self, case: Case, target: float, search: Search = "joint") -> Decision:
        channel = ChannelEstimate(case.channel.h, noise_power=1.0)
        ues = self.ues(case, target)
        return self.adapter.select_mcs(channel, Allocation(case.num_prbs), ues, search=search)

    def plan(self, case: Case, ues: Sequence[Ue], name: str) -> GroupPlan:
        return self._configuration.plan(Allocation(case.num_prbs), ues, [name], 1.0, "joint")

    def oracle_spec(
        self, case: Case, name: str, targets: Sequence[float], seed: int
    ) -> "OracleSpec":
        return OracleSpec(
            case,
            self.detectors[name],
            Traits.without_margin(self.bundle.detectors[name].entry),
            (self.bundle.manifest.table.sha256, self.mcs_table, *map(str, targets)),
            seed,
            [self.plan(case, self.ues(case, target), name).mcs for target in targets],
        )


@dataclass(frozen=True)
class OracleSpec:
    case: Case
    detector: RealDetector
    traits: Traits
    candidate_names: tuple[str, ...]  # these stand for `candidates` in the spec's repr
    seed: int
    candidates: Sequence[GroupCandidates] = field(repr=False)  # for each target
    draws: int = 12_288


def oracle_grants(spec: OracleSpec) -> Result:
    """The joint search on Monte Carlo BMDR, with no margin: `mcs` and `met`, [targets, UEs]."""
    detect, h = find_detector(spec.detector.source).detect, spec.detector.channel(spec.case)

    @cache
    def simulate(orders: tuple[int, ...]) -> Real:
        rng = generator(spec.seed, "oracle", spec.case.setup, spec.case.index)
        return monte_carlo_bmdr(detect, h, np.array(orders), -(-spec.draws // len(h)), rng)

    def predict(orders: Ints, groups: Ints) -> SampleBmdr:
        bmdr = np.zeros((len(orders), len(h), h.shape[-1]))
        bmdr[groups] = [simulate(tuple(own)) for own in orders[groups].tolist()]
        by_sample = np.concatenate(bmdr)
        return SampleBmdr(by_sample, np.zeros_like(by_sample))

    targets = len(spec.candidates)  # each is a group of its own, on the same channel
    oracle = Detector("", lambda *_: Prepared(predict, np.zeros(targets, bool)), spec.traits)
    plan = BatchPlan.of([GroupPlan(candidates, (oracle,)) for candidates in spec.candidates])
    channels = ChannelBatch.of_equal_groups(np.stack([gram_matrix(h)] * targets))
    grants = decide(plan, channels, plan.no_offsets()).grants
    return {
        "mcs": grants["mcs_index"].reshape(targets, -1),
        "met": grants["target_met"].reshape(targets, -1),
    }
