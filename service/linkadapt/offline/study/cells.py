"""Runs the slots of one site's cells under every scheme, by full link and by abstraction."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex, Flags, Ints, Records
from linkadapt.channel.estimate import whiten
from linkadapt.channel.linalg import gram_matrix
from linkadapt.decision.grants import GrantRecord
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.study.codewords import MCS_TABLE, CodewordLink
from linkadapt.offline.study.estimation import SlotChannel, observe
from linkadapt.offline.study.network import CellChannels, Stretch, covariances
from linkadapt.offline.study.scheduling import Group, Schedule
from linkadapt.offline.study.schemes import PRESETS, ROWS, SINGLES, Decider
from linkadapt.offline.study.tally import Tally
from linkadapt.slot import links


@dataclass(frozen=True)
class SiteSpec:
    stretch: Stretch
    site: int
    schedule: Schedule
    bundle: PackedBundle


@dataclass(frozen=True)
class _Slot:
    """The arrays are [SINGLES, UEs]."""

    gram: Complex  # for the abstraction
    grants: list[Records[GrantRecord]]  # as `Decider.by_bmdr` gives them
    mcs: Ints
    met: Flags
    errors: Ints


def run_site(spec: SiteSpec) -> Result:
    scenario = spec.stretch.scenario
    decider = Decider(scenario, spec.bundle)
    rng = generator(scenario.seed, "draws", spec.stretch.drop, spec.stretch.first_slot, spec.site)
    tallies = [Tally(scenario.ues, rng) for _ in scenario.alphas]
    for sector, channels in enumerate(CellChannels.of_site(spec.stretch, spec.site)):
        for alpha, tally in zip(scenario.alphas, tallies, strict=True):
            by_group = _run_cell(spec, 3 * spec.site + sector, channels, alpha, decider)
            for group, slots in by_group.items():
                _count(tally, decider, spec, group, slots)
    return {name: np.array([tally.arrays[name] for tally in tallies]) for name in tallies[0].arrays}


def _run_cell(
    spec: SiteSpec, cell: int, channels: CellChannels, alpha: float, decider: Decider
) -> dict[Group, list[_Slot]]:
    stretch, scenario = spec.stretch, spec.stretch.scenario
    rng = generator(scenario.seed, "cell", stretch.drop, stretch.first_slot, cell, alpha)
    link = CodewordLink(scenario.allocation, scenario.codeword_bits, rng)
    priors, pilots = covariances(channels.steps, scenario.ue_antennas), 12 * scenario.dmrs_symbols
    by_group: dict[Group, list[_Slot]] = {}
    for slot in range(stretch.slots if spec.schedule.groups[cell] else 0):
        group = spec.schedule.group(cell, stretch.first_slot + slot)
        layers = [count for _, count in group]
        columns, amplitudes = spec.schedule.transmitters(
            scenario, alpha, cell, stretch.first_slot + slot
        )
        own = slice(sum(layers))
        prior = priors[columns[own] // scenario.ue_antennas] * amplitudes[own, None, None] ** 2
        # The MCS comes from the previous slot's channels of the UEs that transmit in this one.
        before, now = (
            observe(channels.at(when, columns) * amplitudes, prior, pilots, rng)
            for when in (slot - 1, slot)
        )
        gram = gram_matrix(whiten(before.for_request()))
        by_group.setdefault(group, []).append(
            _run_slot(decider, link, gram, now.for_reception(), layers)
        )
    link.finish()
    return by_group


def _run_slot(
    decider: Decider, link: CodewordLink, gram: Complex, channel: SlotChannel, layers: list[int]
) -> _Slot:
    grants = decider.by_bmdr(gram, layers)
    eesm_mcs, eesm_met = decider.by_eesm(gram, layers)
    mcs = np.vstack([eesm_mcs, *(pair["mcs_index"] for pair in grants)])
    met = np.vstack([eesm_met, *(pair["target_met"] for pair in grants)])
    errors, detected = np.zeros(mcs.shape, np.int64), {}
    for row, scheme in enumerate(SINGLES):
        key = scheme.detector, tuple(ROWS[index].modulation_order for index in mcs[row])
        if key not in detected:
            detected[key] = link.detect(find_detector(key[0]).detect, channel, key[1], layers)
        for ue, llrs in enumerate(detected[key]):
            link.decode(ROWS[mcs[row, ue]], llrs, errors[row, ue:])
    return _Slot(channel.equivalent_gram(), grants, mcs, met, errors)


def _count(
    tally: Tally, decider: Decider, spec: SiteSpec, group: Group, slots: list[_Slot]
) -> None:
    ues, layers = (list(column) for column in zip(*group, strict=True))
    gram, mcs = np.array([slot.gram for slot in slots]), np.array([slot.mcs for slot in slots])
    predictions = []
    for row, scheme in enumerate(SINGLES):
        sent = decider.links(gram, MCS_TABLE, mcs[:, row], layers)
        predictions.append(
            links.predict(decider.configuration, sent, scheme.detector, scheme.mapping)
        )
    tally.add(
        ues=ues,
        mcs=mcs,
        met=np.array([slot.met for slot in slots]),
        errors=np.array([slot.errors for slot in slots]),
        predictions=predictions,
        plans=[
            (decider.plan(name, tuple(layers)), decider.detectors[name].costs) for name in PRESETS
        ],
        grants=[slot.grants for slot in slots],
    )
