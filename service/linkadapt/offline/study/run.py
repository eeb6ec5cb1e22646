"""The study's stages on Dask: sounding, scheduling, the slots, and the link-level curves."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Real
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.offline.runner import Result, Runner, read_result
from linkadapt.offline.study import link_level
from linkadapt.offline.study.cells import SiteSpec, run_site
from linkadapt.offline.study.network import sound_site, stretches
from linkadapt.offline.study.scenario import Scenario
from linkadapt.offline.study.scheduling import make_schedule
from linkadapt.offline.study.schemes import Decider


@dataclass(frozen=True)
class Measurements:
    scenario: Scenario
    tallies: dict[str, Real]  # each array of a `Tally`, behind the axes [α, drops]
    waterfalls: dict[tuple[str, int], Result]  # by detector and UE


def run_study(runner: Runner, scenario: Scenario, bundle: PackedBundle) -> Measurements:
    Decider(scenario, bundle)  # a bundle that lacks something fails before any work
    parts, sites = stretches(scenario), range(scenario.sites)
    sounded = iter(
        runner.map("sounding", sound_site, [(part, site) for part in parts for site in sites])
    )
    specs = []
    for part in parts:
        schedule = make_schedule(scenario, [read_result(next(sounded)) for _ in sites])
        specs += [SiteSpec(part, site, schedule, bundle) for site in sites]
    tallies: dict[str, Real] = {}
    for spec, path in zip(specs, runner.map("sites", run_site, specs), strict=True):
        for name, sums in read_result(path).items():
            if name not in tallies:
                tallies[name] = np.zeros((len(sums), scenario.drops, *sums.shape[1:]))
            tallies[name][:, spec.stretch.drop] += sums
    keys = [
        (name, ue) for name in link_level.DETECTORS for ue in range(len(link_level.MCS_INDICES))
    ]
    alone = scenario.model_copy(update={"drops": 1, "slots": 1, "name": ""})
    curves = [link_level.WaterfallSpec(alone, bundle, *key) for key in keys]
    results = runner.results("link-level", link_level.link_waterfall, curves)
    return Measurements(scenario, tallies, dict(zip(keys, results, strict=True)))
