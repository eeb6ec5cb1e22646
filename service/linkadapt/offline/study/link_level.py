"""CER against power for four UEs on one channel, by real decoding and by the abstraction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.model.curves.table import probit
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.offline.study.codewords import CodewordLink
from linkadapt.offline.study.estimation import SlotChannel
from linkadapt.offline.study.scenario import Scenario
from linkadapt.offline.study.schemes import Decider
from linkadapt.slot import links

MCS_TABLE = "qam64"
MCS_INDICES = (6, 12, 18, 24)
DETECTORS = ("lmmse", "kbest32", "kbest32-plain")
_SWEEP_DB = np.arange(-25, 45, 0.05)
_CERS = (0.8, 0.5, 0.2, 0.07, 0.02, 0.005)
_MAX_POINTS = 16


@dataclass(frozen=True)
class WaterfallSpec:
    scenario: Scenario
    bundle: PackedBundle
    detector: str
    ue: int


def _channel(scenario: Scenario) -> Complex:
    """Four UEs of equal power, not grouped by their correlation."""
    site = Site("umi", scenario.array_rows, scenario.array_columns, False, los=False)
    ues = draw_ues(site, len(MCS_INDICES), 1, scenario.prbs, generator(scenario.seed, "link level"))
    return ues[..., 0].transpose(1, 2, 0)


def _ten_percent_db(snrs_db: Real, cers: Real) -> float:
    """Where the curve last falls through 10%, or NaN if it does not."""
    above = np.flatnonzero(cers >= 0.1)
    if len(above) == 0 or above[-1] == len(cers) - 1:
        return np.nan
    pair = [above[-1], above[-1] + 1]
    return float(np.interp(probit(0.1), [probit(cer) for cer in cers[pair]], snrs_db[pair]))


def _trace(cer_at: Callable[[float], float], guesses_db: Sequence[float]) -> tuple[Real, Real]:
    """Measures at the guesses, and then wherever it must to close in on 10%."""
    points = {snr_db: cer_at(snr_db) for snr_db in guesses_db}
    while len(points) < _MAX_POINTS:
        low = max((snr_db for snr_db, cer in points.items() if cer >= 0.1), default=None)
        if low is None:
            following = min(points) - 1
        elif low == max(points):
            following = low + 1
        elif (high := min(snr_db for snr_db in points if snr_db > low)) - low > 0.3:
            following = (low + high) / 2
        else:
            break
        points[following] = cer_at(following)
    snrs_db, cers = np.array(sorted(points.items())).T
    return snrs_db, cers


def link_waterfall(spec: WaterfallSpec) -> Result:
    """`points` (decoded), `bmdr` and `eesm` are rows of (SNR per antenna, CER)."""
    scenario, h = spec.scenario, _channel(spec.scenario)
    decider, ues = Decider(scenario, spec.bundle), len(MCS_INDICES)
    gram = gram_matrix(h) * 10 ** (_SWEEP_DB / 10)[:, None, None, None]
    sent = decider.links(gram, MCS_TABLE, MCS_INDICES, [1] * ues)
    curves = {
        mapping: links.predict(
            decider.configuration, sent, spec.detector, mapping
        ).code_block_error_rate[:, spec.ue]
        for mapping in (("bmdr", "eesm") if spec.detector == "lmmse" else ("bmdr",))
    }
    rng = generator(scenario.seed, "link level", spec.detector, spec.ue)
    link = CodewordLink(scenario.allocation, scenario.codeword_bits, rng)
    rows, detect = (
        [STANDARD_TABLES[MCS_TABLE][i] for i in MCS_INDICES],
        find_detector(spec.detector).detect,
    )
    trials = scenario.link_level_slots * int(sent.mcs["num_code_blocks"][0, spec.ue])

    def measured_cer(snr_db: float) -> float:
        channel, errors = SlotChannel.known(h * 10 ** (snr_db / 20)), np.zeros(1, np.int64)
        for _ in range(scenario.link_level_slots):
            llrs = link.detect(detect, channel, [mcs.modulation_order for mcs in rows], [1] * ues)
            link.decode(rows[spec.ue], llrs[spec.ue], errors)
        link.finish()
        return int(errors[0]) / trials

    guesses_db = {float(_SWEEP_DB[np.argmin(abs(curves["bmdr"] - cer))]) for cer in _CERS}
    snrs_db, cers = _trace(measured_cer, sorted(guesses_db))
    result = {
        "points": np.stack([snrs_db, cers], axis=1),
        "real_db": np.array(_ten_percent_db(snrs_db, cers.clip(0.5 / trials, 1 - 0.5 / trials))),
    }
    for mapping, cer in curves.items():
        shown = (cer > 1e-4) & (cer < 0.999)
        result[mapping] = np.stack([_SWEEP_DB[shown], cer[shown]], axis=1)
        result[f"{mapping}_db"] = np.array(_ten_percent_db(_SWEEP_DB, cer))
    return result
