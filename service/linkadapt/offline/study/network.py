"""The hexagonal grid and its UMi NLoS channels, from Sionna, one site at a time."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.sites import PRB_HZ, panel
from linkadapt.offline.study.scenario import SLOT_SECONDS, Scenario

_MAX_STEPS = 32
_RAYS_AT_ONCE = 480  # UEs times antenna pairs, for one call of Sionna


@dataclass(frozen=True)
class Stretch:
    """Slots of one drop that share their small-scale parameters.

    Memory must not grow with the slots, so a long drop is cut into stretches. Each keeps the
    drop's positions and large-scale parameters, and draws new clusters.
    """

    scenario: Scenario
    drop: int
    first_slot: int
    slots: int


def slots_per_step(scenario: Scenario) -> int:
    """Channels are computed at about 8 times the Doppler frequency, and interpolated between."""
    doppler_hz = scenario.speed_kmh / 3.6 * scenario.carrier_ghz * 1e9 / 3e8
    return int(np.clip(np.ceil(1 / (8 * max(doppler_hz, 1) * SLOT_SECONDS)), 1, 16))


def stretches(scenario: Scenario) -> list[Stretch]:
    length = _MAX_STEPS * slots_per_step(scenario)
    # The number of drops is left out, so that a longer study reuses a shorter one's drops.
    common = scenario.model_copy(update={"drops": 1, "name": "", "link_level_slots": 1})
    return [
        Stretch(common, drop, first, min(length, scenario.slots - first))
        for drop in range(scenario.drops)
        for first in range(0, scenario.slots, length)
    ]


def site_channels(stretch: Stretch, site: int, steps: int, step_slots: float) -> Complex:
    """[3 cells, steps, PRBs, antennas, UEs × their antennas], with path loss and shadowing.

    The same rays come up whatever the times asked for.
    """
    import torch
    from sionna.phy import channel, config
    from sionna.sys import gen_hexgrid_topology

    def seed(*names: object) -> None:
        config.seed = int(generator(given.seed, "study", stretch.drop, *names).integers(2**31))

    torch.set_num_threads(1)
    given = stretch.scenario
    seed("positions")
    ue_places, places, ue_turns, turns, velocities, indoor, _, wrapped = gen_hexgrid_topology(
        batch_size=1,
        num_rings=given.rings,
        num_ut_per_sector=given.ues_per_cell,
        scenario="umi",
        isd=given.site_distance_m,
        bs_height=given.bs_height_m,
        indoor_probability=given.indoor_probability,
        min_ut_velocity=given.speed_kmh / 3.6,
        max_ut_velocity=given.speed_kmh / 3.6,
    )[:8]
    carrier_hz, ports = given.carrier_ghz * 1e9, given.ue_antennas
    bs = panel(given.array_rows, given.array_columns, False, "38.901", carrier_hz)
    ue = panel(1, max(ports // 2, 1), ports > 1, "omni", carrier_hz)
    h = np.empty((3, steps, given.prbs, bs.num_ant, given.ues, ports), np.complex64)
    cells, count = slice(3 * site, 3 * site + 3), max(_RAYS_AT_ONCE // (bs.num_ant * ports), 1)
    frequencies = (torch.arange(given.prbs) - given.prbs // 2) * PRB_HZ
    for first in range(0, given.ues, count):
        ues = slice(first, first + count)
        seed("large scale", site, first)
        model = channel.tr38901.UMi(carrier_hz, "low", ue, bs, "uplink")
        model.set_topology(
            *(ue_places[:, ues], places[:, cells], ue_turns[:, ues], turns[:, cells]),
            *(velocities[:, ues], indoor[:, ues], False, wrapped[:, cells, ues]),
        )
        seed("rays", site, first, stretch.first_slot)
        gains, delays = model(steps, 1 / (step_slots * SLOT_SECONDS))
        turn = torch.exp(-2j * torch.pi * delays[0, ..., None] * frequencies)
        h[..., ues, :] = torch.einsum("caupkt,cukf->ctfaup", gains[0], turn).numpy()
    return h.reshape(*h.shape[:4], -1)


def covariances(h: Complex, ports: int) -> Complex:
    """[UEs, antennas, antennas] of one cell's channels, over time, PRBs and a UE's antennas."""
    antennas = h.shape[2]
    by_ue = h.reshape(-1, antennas, h.shape[3] // ports, ports).transpose(2, 1, 0, 3)
    rows = by_ue.reshape(len(by_ue), antennas, -1).astype(np.complex128)
    return np.asarray(rows @ rows.conj().swapaxes(1, 2)) / rows.shape[2]


def sound_site(spec: tuple[Stretch, int]) -> Result:
    """What SRS tells each cell of a site: each UE's mean `gain` and principal `direction`."""
    stretch, site = spec
    h = site_channels(stretch, site, 4, 100)
    values, vectors = np.linalg.eigh(
        [covariances(cell, stretch.scenario.ue_antennas) for cell in h]
    )
    return {"gain": values.mean(-1), "direction": vectors[..., -1].astype(np.complex64)}


class CellChannels:
    """One cell's channels at any slot of a stretch, from slot −1 on."""

    def __init__(self, h: Complex, step_slots: int) -> None:
        self.steps, self._step_slots = h, step_slots

    @classmethod
    def of_site(cls, stretch: Stretch, site: int) -> "list[CellChannels]":
        step_slots = slots_per_step(stretch.scenario)
        h = site_channels(stretch, site, stretch.slots // step_slots + 4, step_slots)
        return [cls(cell, step_slots) for cell in h]

    def at(self, slot: int, columns: Ints) -> Complex:
        """[PRBs, antennas, columns], by cubic interpolation."""
        step, rest = divmod(slot + 1, self._step_slots)
        t = rest / self._step_slots
        weights = np.array(
            [
                -t * (t - 1) * (t - 2) / 6,
                (t + 1) * (t - 1) * (t - 2) / 2,
                -(t + 1) * t * (t - 2) / 2,
                (t + 1) * t * (t - 1) / 6,
            ],
            np.complex64,
        )
        return np.tensordot(weights, self.steps[step : step + 4].take(columns, axis=-1), 1)
