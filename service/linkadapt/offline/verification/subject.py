"""A bundle under test, together with the real detectors that it speaks for."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.cell.cells import Cells
from linkadapt.cell.quota import StateLimits
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.linalg import gram_matrix
from linkadapt.checks import MAX_SNR_DB
from linkadapt.configuration import Configuration
from linkadapt.decision.decide import decide_without_state
from linkadapt.decision.detector import DetectorNetwork, Detectors, Traits
from linkadapt.decision.plan import Plan
from linkadapt.engine import Engine, Slot
from linkadapt.errors import InvalidInputError
from linkadapt.model.features.kinds import FeatureKind
from linkadapt.model.predictor.network import SampleBmdr
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link import receivers
from linkadapt.offline.link.bmdr import fewest_antennas, monte_carlo_bmdr
from linkadapt.offline.link.detectors import is_built_in
from linkadapt.offline.link.sounding import fapi_report
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.training.probe import CheckedDetector, check_detector
from linkadapt.offline.verification.cases import Case
from linkadapt.offline.verification.judge import Judge
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import read_group
from linkadapt.values import Decision, Group, Search, SrsReport, SrsSource, Ue


def channel_for(detector: CheckedDetector, case: Case) -> Complex:
    """A user's detector may count on the real number of antennas."""
    return fewest_antennas(case.channel.h) if is_built_in(detector.source) else case.channel.h


@dataclass(frozen=True)
class SlotsSpec:
    """One group's grants, to be sent in so many slots."""

    case: Case
    detector: CheckedDetector
    judge: Judge
    mcs_table: str
    mcs_indices: tuple[int, ...]
    slots: int
    seed: int

    @property
    def allocation(self) -> Allocation:
        return self.judge.allocation(self.case.num_prbs, len(self.mcs_indices))

    def receiver(self) -> receivers.Receiver:
        keep_antennas = not is_built_in(self.detector.source)
        return self.judge.receiver(self.case.channel.h, self.allocation, keep_antennas)


class Subject:
    """`callables` are the `module:name`s that may be imported: a bundle alone never runs code.

    The `configuration` is what the service is told of the receiver, whatever the `judge` is.
    """

    def __init__(
        self,
        configuration: Configuration,
        callables: Sequence[str],
        mcs_table: str,
        antennas: int,
        judge: Judge,
    ) -> None:
        self.configuration = configuration
        self.bundle = configuration.bundle
        self.mcs_table = mcs_table
        self.judge = judge
        self._engine = Engine(configuration, Cells(StateLimits()))
        self.detectors: dict[str, CheckedDetector] = {}
        for name in configuration.detectors.names:
            entry = self.bundle.detectors[name].entry
            if is_built_in(entry.source) or entry.source in callables:
                self.detectors[name] = check_detector(
                    entry.source, entry.max_layers, antennas, entry.common_order
                )
            elif ":" in entry.source:
                raise InvalidInputError("--detector", f"give {entry.source}, to run {name}")
            else:
                raise InvalidInputError("--detectors", f"{name} came from files and cannot be run")

    def modulation_sets(self, name: str, orders: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
        """Those that the detector serves, where each UE may use its `orders`."""
        sets = list(itertools.product(*orders))
        layers = len(orders)
        fixed = self.configuration.fixed_detector
        is_fixed = fixed is not None and layers == fixed.num_layers
        if is_fixed or self.bundle.detectors[name].entry.common_order:
            sets = [one for one in sets if len(set(one)) == 1]
        if fixed is not None:
            sets = [one for one in sets if one[0] // 2 in fixed.order_indices(name, layers)]
        return sets

    def ues(self, case: Case, target: float) -> list[Ue]:
        layers = case.channel.h.shape[-1]
        return [Ue(ue, mcs_table=self.mcs_table, target_bler=target) for ue in range(layers)]

    def decide(
        self, case: Case, target: float, search: Search = "joint", seed: int = 0
    ) -> Decision:
        """A first grant: no feedback has come. `seed` gives the SRS's noise."""
        h, ues = case.channel.h, self.ues(case, target)
        allocation = self.judge.allocation(case.num_prbs, len(ues))
        channel = None
        if self.judge.is_real:
            rng = generator(seed, "srs", case.setup, case.index)
            ues = [replace(ue, srs=_sounded(h[..., ue.ue_id, None], rng)) for ue in ues]
        else:
            channel = ChannelEstimate(h, noise_power=1.0)
        group = read_group(Group(allocation, ues, channel, search=search), self.configuration)
        decided = self._engine.run(Slot(0, groups=[group], dry_run=True)).only_group()
        return decided.as_decision(self.bundle.version)

    def plan(self, case: Case, groups: Sequence[Sequence[Ue]], name: str) -> Plan:
        """For the joint search with this detector, of several groups on the case's PRBs."""
        given = [
            Group(Allocation(case.num_prbs), ues, None, [name], 1.0, "joint") for ues in groups
        ]
        return plan_of([read_group(one, self.configuration) for one in given], self.configuration)

    def slots_spec(
        self, case: Case, name: str, mcs_indices: Sequence[int], slots: int, seed: int
    ) -> SlotsSpec:
        detector = self.detectors[name]
        return SlotsSpec(
            case, detector, self.judge, self.mcs_table, tuple(mcs_indices), slots, seed
        )

    def oracle_spec(
        self, case: Case, name: str, targets: Sequence[float], seed: int
    ) -> "OracleSpec":
        entry = self.bundle.detectors[name].entry
        return OracleSpec(
            case,
            self.detectors[name],
            Traits.without_margin(entry),
            entry.features,
            (self.bundle.manifest.table.sha256, self.mcs_table, *map(str, targets)),
            seed,
            self.plan(case, [self.ues(case, target) for target in targets], name),
        )


def _sounded(h: Complex, rng: np.random.Generator) -> SrsSource:
    """One UE's int16 report, with a PRG for each PRB."""
    shape, matrix, snr_db = fapi_report(h, 1, rng)
    return SrsSource(SrsReport(0, *shape, matrix, min(snr_db, MAX_SNR_DB), iq_representation=1))


@dataclass(frozen=True)
class OracleSpec:
    case: Case
    detector: CheckedDetector
    traits: Traits
    features: FeatureKind
    candidate_names: tuple[str, ...]  # these stand for `plan` in the spec's repr
    seed: int
    plan: Plan = field(repr=False)  # with a group for each target
    draws: int = 12_288


def oracle_grants(spec: OracleSpec) -> Result:
    """The joint search on the known channel's Monte Carlo BMDR, with no margin: `mcs` and `met`,
    [targets, UEs]."""
    detect = spec.detector.detect
    h = channel_for(spec.detector, spec.case)

    @cache
    def simulate(orders: tuple[int, ...]) -> Real:
        rng = generator(spec.seed, "oracle", spec.case.setup, spec.case.index)
        return monte_carlo_bmdr(detect, h, np.array(orders), -(-spec.draws // len(h)), rng)

    def predict(orders: Ints, groups: Ints) -> SampleBmdr:
        bmdr = np.zeros((len(orders), len(h), h.shape[-1]))
        bmdr[groups] = [simulate(tuple(own)) for own in orders[groups].tolist()]
        by_sample = np.concatenate(bmdr)
        return SampleBmdr(by_sample, np.zeros_like(by_sample))

    targets = len(spec.plan.groups)  # each is a group of its own, on the same channel
    network = DetectorNetwork(0, 1, h.shape[-1], spec.features, spec.traits, lambda *_: predict)
    oracle = Detectors(("",), np.ones(1), [network])
    plan = spec.plan._replace(allowed_detectors=np.zeros((targets, 1), np.int64))
    channels = ChannelBatch.of_equal_groups(np.stack([gram_matrix(h)] * targets))
    grants = decide_without_state(plan, channels, oracle).chosen_grants
    return {
        "mcs": grants["mcs_index"].reshape(targets, -1),
        "met": grants["target_met"].reshape(targets, -1),
    }
