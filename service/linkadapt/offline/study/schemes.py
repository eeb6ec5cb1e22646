"""The schemes that the study compares. Those by BMDR decide with the server's own search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.arrays import Complex, Flags, Ints, Records, from_bytes, zeros
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.linalg import lmmse_sinr
from linkadapt.configuration import Configuration
from linkadapt.decision.abstraction import Links
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.decide import decide_without_state
from linkadapt.decision.detector import Detectors, Traits
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.plan import Plan
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.model.curves.sinr_mapping import eesm_beta, effective_sinr_db
from linkadapt.nr.mcs import ALL_ORDERS, STANDARD_TABLES
from linkadapt.offline.study.codewords import MCS_TABLE, code_of, codeword_candidates
from linkadapt.offline.study.scenario import Scenario
from linkadapt.slot.batching import plan_of
from linkadapt.slot.groups import read_group
from linkadapt.values import Group, LinkMapping, Search, Ue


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
ROWS = STANDARD_TABLES[MCS_TABLE]


class Decider:
    def __init__(self, scenario: Scenario, packed: PackedBundle) -> None:
        bundle = packed.unpack()
        self.configuration = Configuration(bundle, [scheme.detector for scheme in SINGLES], {}, {})
        self._candidates = cache(
            partial(
                codeword_candidates,
                bundle.table,
                scenario.allocation,
                scenario.codeword_bits,
                scenario.target_cer,
            )
        )
        self.detectors = {name: self._detectors_of(preset) for name, preset in PRESETS.items()}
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

    def _detectors_of(self, preset: Preset) -> Detectors:
        """Of its two schemes, as its hybrid has them."""
        held = self.configuration.bundle.detectors
        models = [held[SINGLES[member].detector] for member in preset.members]
        detectors = Detectors.of(models, [model.entry.cost for model in models])
        if preset.margin:
            return detectors
        networks = [
            network._replace(traits=Traits.without_margin(models[network.detector].entry))
            for network in detectors.networks
        ]
        return detectors._replace(networks=networks)

    def _plan(self, preset_name: str, layers: tuple[int, ...]) -> Plan:
        """For a group with both `detectors` of the preset, and with codewords for its blocks."""
        preset = PRESETS[preset_name]
        ues = [Ue(ue, num_layers=count, mcs_table=MCS_TABLE) for ue, count in enumerate(layers)]
        names = self.detectors[preset_name].names
        group = Group(self._scenario.allocation, ues, None, names, search=preset.search)
        plan = plan_of([read_group(group, self.configuration)], self.configuration)
        orders = [mcs.modulation_order for mcs in ROWS]
        starts = np.searchsorted(orders, [*ALL_ORDERS, ALL_ORDERS[-1] + 1])
        plan.ues["candidate_starts"] = starts + len(ROWS) * np.arange(len(layers))[:, None]
        parts = [self._candidates(MCS_TABLE, count).tobytes() for count in layers]
        return plan._replace(
            candidates=from_bytes(McsCandidate, parts), allowed_detectors=np.array([[0, 1]])
        )

    def links(
        self, gram: Complex, mcs_table: str, mcs_indices: ArrayLike, layers: Sequence[int]
    ) -> Links:
        """`mcs_indices` is [groups, UEs], or broadcasts to that."""
        mcs = zeros(McsCandidate, len(gram), len(layers))
        indices = np.broadcast_to(mcs_indices, mcs.shape)
        for ue, count in enumerate(layers):
            mcs[:, ue] = self._candidates(mcs_table, count)[indices[:, ue]]
        return Links(gram, mcs, layers, [0.0] * len(layers))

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
        return [
            decide_without_state(self.plan(name, tuple(layers)), channels, detectors).grants
            for name, detectors in self.detectors.items()
        ]
