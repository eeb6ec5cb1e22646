"""Serving cells, groups, power control and the round-robin schedule. None depends on an MCS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.offline.runner import Result
from linkadapt.offline.sites import PRB_HZ
from linkadapt.offline.study.scenario import Scenario

Group = tuple[tuple[int, int], ...]  # each member's (UE, layers)
_THERMAL_DBM_PER_HZ = -174


@dataclass(frozen=True)
class Schedule:
    groups: tuple[tuple[Group, ...], ...]  # by cell, in the order of their turns
    path_loss_db: tuple[float, ...]  # by UE, to its serving cell, antenna gain included

    def group(self, cell: int, slot: int) -> Group:
        turns = self.groups[cell]
        return turns[slot % len(turns)] if turns else ()

    def transmitters(
        self, scenario: Scenario, alpha: float, cell: int, slot: int
    ) -> tuple[Ints, Real]:
        """The column of each layer sent in this slot, `cell`'s own first, and its amplitude over
        a PRB's noise."""
        order = [cell, *(other for other in range(len(self.groups)) if other != cell)]
        ues, ports, layers = np.array(
            [
                (ue, port, count)
                for one in order
                for ue, count in self.group(one, slot)
                for port in range(count)
            ]
        ).T
        band_db = 10 * np.log10(scenario.prbs)
        wanted_dbm = scenario.p0_dbm + band_db + alpha * np.array(self.path_loss_db)[ues]
        noise_dbm = _THERMAL_DBM_PER_HZ + 10 * np.log10(PRB_HZ) + scenario.noise_figure_db
        snr_db = np.minimum(wanted_dbm, scenario.max_power_dbm) - band_db - noise_dbm
        return ues * scenario.ue_antennas + ports, np.sqrt(10 ** (snr_db / 10) / layers)


def make_schedule(scenario: Scenario, sites: Sequence[Result]) -> Schedule:
    gain, direction = (
        np.concatenate([site[name] for site in sites]) for name in ("gain", "direction")
    )
    serving, groups = gain.argmax(0), []
    for cell in range(len(gain)):
        ues = np.flatnonzero(serving == cell)
        subsets = form_groups(direction[cell, ues], scenario.max_correlation, scenario.max_layers)
        groups.append(tuple(_share_layers(ues[subset].tolist(), scenario) for subset in subsets))
    return Schedule(tuple(groups), tuple((-10 * np.log10(gain.max(0))).round(3).tolist()))


def form_groups(directions: Complex, max_correlation: float, max_size: int) -> list[list[int]]:
    """A group around each UE: those served least join first, if they correlate with no member."""
    correlation = abs(directions.conj() @ directions.T)
    groups, turns = list[list[int]](), np.zeros(len(directions))
    for first in range(len(directions)):
        members = [first]
        for other in turns.argsort(kind="stable").tolist():
            fits = other not in members and correlation[other, members].max() < max_correlation
            if fits and len(members) < max_size:
                members.append(other)
        if sorted(members) not in groups:
            groups.append(sorted(members))
            turns[members] += 1
    return groups


def _share_layers(ues: Sequence[int], scenario: Scenario) -> Group:
    """UEs with several antennas fill the layers that a small group leaves free."""
    each, extra = divmod(scenario.max_layers, len(ues))
    return tuple(
        (ue, min(each + (place < extra), scenario.ue_antennas)) for place, ue in enumerate(ues)
    )
