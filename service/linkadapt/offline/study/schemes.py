"""The schemes that the study compares. Those by BMDR decide with the server's own search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Records
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.linalg import lmmse_sinr
from linkadapt.decision.candidates import UeConstraints
from linkadapt.decision.decide import decide_untracked
from linkadapt.decision.detector import Detector, Traits
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.plan import BatchPlan, GroupCandidates, GroupPlan
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.model.curves.sinr_mapping import eesm_beta, effective_sinr_db
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.study.codewords import MCS_TABLE, CodewordCandidates, code_of
from linkadapt.offline.study.scenario import Scenario
from linkadapt.request.configuration import Configuration
from linkadapt.values import LinkMapping, Search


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
        self.configuration = Configuration(bundle, [scheme.detector for scheme in SINGLES], {}, {})
        self.candidates = CodewordCandidates(bundle.table, scenario.codeword_bits)
        self._scenario, self.plan = scenario, cache(self._plan)
        if (eesm := bundle.manifest.eesm) is None:
            raise InvalidInputError("--models", "the bundle has no β: run `linkadapt tables eesm`")
        self._betas = np.array(
            [[eesm_beta(eesm.betas, m.modulation_order, m.code_rate)] for m in ROWS]
        )
        codes = [code_of(mcs, scenario.codeword_bits) for mcs in ROWS]
        self._needed_db = np.array(
            [bundle.table.snr_db(code, scenario.target_cer) for code in codes]
        )

    def _plan(self, preset_name: str, layers: tuple[int, ...]) -> GroupPlan:
        """For a preset's two schemes, as its hybrid has them."""
        preset, indices = PRESETS[preset_name], tuple(range(len(ROWS)))
        ues = [UeConstraints(MCS_TABLE, indices, own, self._scenario.target_cer) for own in layers]
        names = [SINGLES[member].detector for member in preset.members]
        detectors = self.configuration.usable_detectors("detector", names, layers=sum(layers))
        if not preset.margin:
            detectors = tuple(map(self._without_margin, detectors))
        candidates = GroupCandidates.of(self.candidates, self._scenario.allocation, ues)
        return GroupPlan(candidates, detectors, search=preset.search)

    def _without_margin(self, detector: Detector) -> Detector:
        entry = self.configuration.bundle.detectors[detector.name].entry
        return replace(detector, traits=Traits.without_margin(entry))

    def by_eesm(self, gram: Complex, layers: Sequence[int]) -> tuple[Ints, Flags]:
        """Each UE's highest MCS whose effective SINR is enough, and whether there is one."""
        ues = np.split(lmmse_sinr(gram), np.cumsum(layers)[:-1], axis=1)
        sinr_db = np.array(
            [effective_sinr_db("eesm", own.reshape(1, -1), 0, self._betas) for own in ues]
        )
        enough = sinr_db >= self._needed_db
        return (enough * np.arange(len(ROWS))).max(1), np.asarray(enough.any(1))

    def by_bmdr(self, gram: Complex, layers: Sequence[int]) -> list[Records[GrantRecord]]:
        """For each preset, the grants of its two schemes, [2, UEs]."""
        channels = ChannelBatch.of_equal_groups(gram[None])
        plans = [BatchPlan.of([self.plan(name, tuple(layers))]) for name in PRESETS]
        return [decide_untracked(plan, channels).grants for plan in plans]
