"""The groups that a bundle is judged on: modelled ones left out of training, or a user's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from linkadapt.arrays import Complex
from linkadapt.channel.estimate import whiten
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.files.channels import ChannelFile
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.offline.training.shards import ChannelPool


@dataclass(frozen=True)
class Setup:
    site: Site
    layers: int
    snr_db: tuple[float, float]  # per antenna and layer; each group draws one
    power_spread_db: float  # the deviation of each UE from it


# By antennas x single-layer UEs. Training uses neither this scenario nor the arrays above 2x2.
SETUPS = {
    "2x2": Setup(Site("umi", 1, 2, False, los=False), 2, (6, 24), 3),
    "4x2": Setup(Site("umi", 1, 4, False, los=False), 2, (0, 18), 3),
    "4x4": Setup(Site("umi", 1, 4, False, los=False), 4, (8, 22), 0),
    "8x4": Setup(Site("umi", 2, 2, True), 4, (-2, 16), 3),
    "16x4": Setup(Site("umi", 2, 8, False, los=False), 4, (-8, 12), 3),
    "16x8": Setup(Site("umi", 2, 4, True, los=False), 8, (-4, 14), 3),
}
SCENARIOS = ("umi", "cdl-b", "uma", "rma", "cdl-a", "cdl-c", "cdl-d", "cdl-e")
_GROUPS_PER_TASK = 10


@dataclass(frozen=True)
class Case:
    """One group, with a whitened channel [samples, antennas, layers]."""

    setup: str
    index: int
    num_prbs: int
    channel: ChannelPool


@dataclass(frozen=True)
class _DrawSpec:
    setup: Setup
    num_prbs: int
    samples_per_prb: int
    seed: int
    index: int


def _draw(spec: _DrawSpec) -> Result:
    setup, rng = spec.setup, generator(spec.seed, "cases", spec.setup.site, spec.index)
    shape = (_GROUPS_PER_TASK, setup.layers)
    ues = draw_ues(setup.site, shape[0] * shape[1], 1, spec.num_prbs, rng, spec.samples_per_prb)
    h = ues.reshape(*shape, ues.shape[1], -1).transpose(0, 2, 3, 1)
    snr_db = rng.uniform(*setup.snr_db, (shape[0], 1)) + rng.normal(0, setup.power_spread_db, shape)
    return {"h": (h * 10 ** (snr_db[:, None, None] / 20)).astype(np.complex64)}


def modelled_cases(
    runner: Runner,
    names: Sequence[str],
    scenario: str,
    groups: int,
    num_prbs: int,
    snr_db: tuple[float, float] | None,
    seed: int,
    samples_per_prb: int = 1,
) -> list[Case]:
    for field, values, known in (
        ("--arrays", names, SETUPS),
        ("--scenario", [scenario], SCENARIOS),
    ):
        for value in values or [""]:
            if value not in known:
                raise InvalidInputError(field, f"{quoted(value)} is not one of {', '.join(known)}")
    cases = []
    for name in names:
        usual = SETUPS[name]
        site = replace(usual.site, scenario=scenario)
        setup = replace(usual, site=site, snr_db=snr_db or usual.snr_db)
        tasks = range(-(-groups // _GROUPS_PER_TASK))
        specs = [_DrawSpec(setup, num_prbs, samples_per_prb, seed, index) for index in tasks]
        drawn = np.concatenate([result["h"] for result in runner.results("cases", _draw, specs)])
        cases += [Case(name, i, num_prbs, ChannelPool(h)) for i, h in enumerate(drawn[:groups])]
    return cases


def file_cases(
    file: ChannelFile,
    groups: int,
    num_prbs: int,
    noise_power: float | None,
    snr_db: tuple[float, float] | None,
    seed: int,
) -> list[Case]:
    """Snapshots spread over the file. With a range of SNRs, a snapshot may serve several times."""
    count = groups if snr_db and snr_db[0] < snr_db[1] else min(groups, len(file.h))
    cases = []
    for index in range(count):
        drawn = generator(seed, "snr", index).uniform(*snr_db) if snr_db else None
        h = whiten(file.estimate(index * len(file.h) // count, noise_power, drawn))
        cases.append(Case(file.path.name, index, num_prbs, ChannelPool(h.astype(np.complex64))))
    return cases


def on_every_subcarrier(case: Case) -> Case:
    """A cubic spline through the samples, each of which stands in the middle of its share of the
    allocation. Beyond the outer ones the channel stays as it is there."""
    h, width = case.channel.h, SUBCARRIERS_PER_PRB * case.num_prbs
    places = ((np.arange(width) + 0.5) * len(h) / width - 0.5).clip(0, len(h) - 1)
    dense: Complex = h.repeat(width, axis=0) if len(h) == 1 else h
    if len(dense) != width:
        dense = make_interp_spline(np.arange(len(h)), h, min(3, len(h) - 1))(places)
    return replace(case, channel=ChannelPool(np.ascontiguousarray(dense, np.complex64)))
