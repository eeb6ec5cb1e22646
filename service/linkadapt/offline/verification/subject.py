"""A bundle under test, together with the real detectors that it speaks for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from linkadapt.adapt.adapter import LinkAdapter
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.decide import Plan, decide
from linkadapt.adapt.grants import MCS_INDEX, TARGET_MET
from linkadapt.adapt.ladder import Ladders
from linkadapt.adapt.receiver import Hopes, Receiver, hopes_of
from linkadapt.adapt.types import Decision, Search, Ue
from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.batch import Batch
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.channel.linalg import gram_matrix
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import Bundle
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.bmdr import fewest_antennas, monte_carlo_bmdr
from linkadapt.offline.link.detectors import find_detector, is_built_in
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.training.probe import check_detector
from linkadapt.offline.verification.cases import Case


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
        self._catalogue = Catalogue(bundle, names, {}, {})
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

    def ladders(self, case: Case, target: float) -> Ladders:
        return self._catalogue.ladders_of(Allocation(case.num_prbs), self.ues(case, target))

    def oracle_spec(
        self, case: Case, name: str, targets: Sequence[float], seed: int
    ) -> "OracleSpec":
        entry = self.bundle.detectors[name].entry
        return OracleSpec(
            case,
            self.detectors[name],
            hopes_of(entry),
            entry.common_order,
            (self.bundle.manifest.table.sha256, self.mcs_table, *map(str, targets)),
            seed,
            [self.ladders(case, target) for target in targets],
        )


@dataclass(frozen=True)
class OracleSpec:
    case: Case
    detector: RealDetector
    hopes: Hopes
    common_order: bool
    ladder_names: tuple[str, ...]  # these stand for `ladders` in the spec's repr
    seed: int
    ladders: Sequence[Ladders] = field(repr=False)
    draws: int = 12_288


def oracle_grants(spec: OracleSpec) -> Result:
    """The joint search on Monte Carlo BMDR, with no margin: `mcs` and `met`, [targets, UEs]."""
    detect, h = find_detector(spec.detector.source).detect, spec.detector.channel(spec.case)
    known = {}

    def predict(orders: Ints, _: Ints) -> tuple[Real, Real]:
        if orders.tobytes() not in known:
            rng = generator(spec.seed, "oracle", spec.case.setup, spec.case.index)
            draws = -(-spec.draws // len(h))
            known[orders.tobytes()] = monte_carlo_bmdr(detect, h, orders[0], draws, rng)[None]
        bmdr = known[orders.tobytes()]
        return bmdr, np.zeros_like(bmdr)

    receiver = Receiver("", lambda _: (predict, np.zeros(1, bool)), spec.hopes, spec.common_order)
    plans, batch = [Plan.of(one, receiver) for one in spec.ladders], Batch.of(gram_matrix(h)[None])
    tables = np.array([decide(plan, batch, plan.no_steering(1)).tables[0, 0] for plan in plans])
    return {"mcs": tables[..., MCS_INDEX].astype(int), "met": tables[..., TARGET_MET] > 0}
