"""The schemes that the study compares. Those by BMDR decide with the server's own search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.decide import Plan, decide
from linkadapt.adapt.ladder import Ladders
from linkadapt.adapt.needs import Need
from linkadapt.adapt.receiver import Receiver
from linkadapt.adapt.types import LinkMapping, Search
from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import Batch
from linkadapt.channel.linalg import lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.model.curves.sinr_mapping import eesm_beta, effective_sinr_db
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.study.codewords import MCS_TABLE, CodewordLadders, code_of
from linkadapt.offline.study.scenario import Scenario


@dataclass(frozen=True)
class Scheme:
    preset: str
    name: str
    detector: str
    mapping: LinkMapping = "bmdr"


class Preset(NamedTuple):
    search: Search
    margin: bool
    members: tuple[int, int]  # its linear and its K-best scheme, in SINGLES


SINGLES = (
    Scheme("both", "LMMSE-EESM", "lmmse", "eesm"),
    Scheme("paper", "LMMSE-BMDR", "lmmse"),
    Scheme("paper", "32-best-BMDR", "kbest32-plain"),
    Scheme("defaults", "LMMSE-BMDR", "lmmse"),
    Scheme("defaults", "32-best-BMDR", "kbest32"),
)
PRESETS = {"paper": Preset("algorithm2", False, (1, 2)), "defaults": Preset("joint", True, (3, 4))}
SCHEMES = (*SINGLES, *(Scheme(preset, "Hybrid-BMDR", "") for preset in PRESETS))
ROWS = STANDARD_TABLES[MCS_TABLE.name]


class Decider:
    def __init__(self, scenario: Scenario, packed: PackedBundle) -> None:
        bundle = packed.unpack()
        self.catalogue = Catalogue(bundle, [scheme.detector for scheme in SINGLES], {}, {})
        self.ladder_cache = CodewordLadders(bundle.table, scenario.codeword_bits)
        self._scenario = scenario
        if (eesm := bundle.manifest.eesm) is None:
            raise InvalidInputError("--models", "the bundle has no β: run `linkadapt tables eesm`")
        self._betas = np.array(
            [[eesm_beta(eesm.betas, m.modulation_order, m.code_rate)] for m in ROWS]
        )
        codes = [code_of(mcs, scenario.codeword_bits) for mcs in ROWS]
        self._needed_db = np.array(
            [bundle.table.snr_db(code, scenario.target_cer) for code in codes]
        )

    def ladders(self, layers: Sequence[int]) -> Ladders:
        indices, target = tuple(range(len(ROWS))), self._scenario.target_cer
        needs = tuple(Need(MCS_TABLE, indices, own, target) for own in layers)
        return self.ladder_cache.for_group(self._scenario.allocation, needs)

    def by_eesm(self, gram: Complex, layers: Sequence[int]) -> tuple[Ints, Flags]:
        """Each UE's highest MCS whose effective SINR is enough, and whether there is one."""
        ues = np.split(lmmse_sinr(gram), np.cumsum(layers)[:-1], axis=1)
        sinr_db = np.array(
            [effective_sinr_db("eesm", own.reshape(1, -1), 0, self._betas) for own in ues]
        )
        enough = sinr_db >= self._needed_db
        return (enough * np.arange(len(ROWS))).max(1), np.asarray(enough.any(1))

    def by_bmdr(self, scheme: Scheme, batch: Batch, layers: Sequence[int]) -> Real:
        """The table of grants, [UEs, columns]."""
        preset, wanted = PRESETS[scheme.preset], [scheme.detector]
        (receiver,) = self.catalogue.receivers("detector", wanted, sum(layers), False, False)
        if not preset.margin:
            receiver = Receiver(receiver.name, receiver.prepare, receiver.hopes, False)
        plan = Plan.of(self.ladders(layers), receiver, search=preset.search)
        return np.asarray(decide(plan, batch, plan.no_steering(1)).tables[0, 0])
