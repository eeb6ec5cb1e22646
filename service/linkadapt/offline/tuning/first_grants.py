"""First grants from one SRS report, behind our link's Wiener estimator on UMa. They fit what an
estimate is taken to lose, and how far that is in doubt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.admission import admit
from linkadapt.arrays import Complex, Real, Records, zeros
from linkadapt.cell.cell import Cell
from linkadapt.cell.quota import Quota, StateLimits
from linkadapt.channel.estimation_error import EstimateLaw
from linkadapt.channel.receiving import receive
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.learning.link_model import LinkModel
from linkadapt.model.tuning import as_record
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.link.receivers import lmmse_sinr_behind
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.offline.tuning.replay import Replayable, replay
from linkadapt.offline.tuning.trace import Recorded, Trace, effective_by_order_db
from linkadapt.offline.verification.judge import Judge
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.groups import read_group
from linkadapt.values import Group, SrsReport, SrsSource, Ue

_JUDGE = Judge("wiener")
_BATCHES = 96
_GROUPS = 12  # of a batch
_SLOTS = 3  # of each group, with new noise on its pilots
_WIDTHS_PRBS = (2, 4, 4, 4, 8, 16, 24)
# Rows, columns, whether they are dual polarised, and the layers.
_ARRAYS = ((1, 2, False, 1), (1, 2, True, 1), (1, 2, True, 2), (1, 2, True, 4), (1, 8, False, 4),
           (1, 4, True, 2), (4, 4, False, 4), (1, 8, True, 8))  # fmt: skip
_SINR_RANGE_DB = (-1.0, 25.0)  # of a layer that keeps all the antennas that the others leave
_POWER_SPREAD_DB = 3.0
_NARROW_PRBS = 8  # a grant of fewer is narrow
_WEAK_DB = 8.0  # a UE under this SINR is weak
_PER_EXCESS_BLER = 10.0


class _Goal(NamedTuple):
    """The BLER that each class of first grants must stay under, by itself."""

    weight: float  # in the merit
    narrow_weak: float
    narrow_strong: float
    wide_weak: float
    wide_strong: float


# By target. At 10% they leave room for a receiver that is not ours. A narrow grant has such room in
# its own deviation. At 1% late paths alone make nearly so much for a strong UE.
_GOALS = {
    0.1: _Goal(1.0, narrow_weak=0.07, narrow_strong=0.075, wide_weak=0.015, wide_strong=0.04),
    0.01: _Goal(0.5, narrow_weak=0.012, narrow_strong=0.018, wide_weak=0.006, wide_strong=0.018),
}


@dataclass(frozen=True)
class _BatchSpec:
    index: int
    seed: int


def draw_channels(index: int, rng: np.random.Generator) -> tuple[Complex, Real]:
    """The batch with this index: its channels [groups, subcarriers, antennas, UEs], and their SNRs
    [groups, UEs] in dB."""
    rows, columns, is_dual, layers = _ARRAYS[index % len(_ARRAYS)]
    site = Site("uma", rows, columns, is_dual, los=None if rng.random() < 0.3 else False)
    num_prbs = _WIDTHS_PRBS[index % len(_WIDTHS_PRBS)]
    ues = draw_ues(site, _GROUPS * layers, 1, num_prbs, rng, SUBCARRIERS_PER_PRB)
    snr_db = rng.uniform(*_SINR_RANGE_DB, (_GROUPS, 1)) - 10 * np.log10(site.antennas - layers + 1)
    snr_db = snr_db + rng.normal(0, _POWER_SPREAD_DB, (_GROUPS, layers))
    h = ues.reshape(_GROUPS, layers, -1, site.antennas).transpose(0, 2, 3, 1)
    return (h * 10 ** (snr_db[:, None, None] / 20)).astype(np.complex64), snr_db


def _draw(spec: _BatchSpec) -> Result:
    """`srs` [groups, PRBs, antennas, UEs], `snr_db` [groups, UEs], and `true_db` [groups, UEs,
    slots, orders]."""
    rng = generator(spec.seed, "first grants", spec.index)
    h, snr_db = draw_channels(spec.index, rng)
    return {
        "srs": np.stack([measure_srs(group, 1, rng) for group in h]),
        "snr_db": snr_db,
        "true_db": np.stack([_true_db(group, rng) for group in h]),
    }


def _true_db(h: Complex, rng: np.random.Generator) -> Real:
    subcarriers, _, layers = h.shape
    allocation = _JUDGE.allocation(subcarriers // SUBCARRIERS_PER_PRB, layers)
    sinr = lmmse_sinr_behind(_JUDGE.receiver(h, allocation, False).start_slots(_SLOTS, rng))
    return effective_by_order_db(10 * np.log10(sinr.T.reshape(layers, _SLOTS, -1) + 1e-9))


class FirstGrants(NamedTuple):
    configuration: Configuration
    batches: Sequence[SlotColumns]
    by_target: Mapping[float, Replayable]  # with a row for each slot of each UE

    @classmethod
    def draw(
        cls, runner: Runner, configuration: Configuration, size: float, seed: int
    ) -> "FirstGrants":
        specs = [_BatchSpec(index, seed) for index in range(max(round(_BATCHES * size), 1))]
        results = runner.results("first grants", _draw, specs)
        batches = [as_columns(result, configuration) for result in results]
        rows = zeros(Recorded, _SLOTS * sum(len(batch.ues) for batch in batches))
        true_db = [result["true_db"].reshape(-1, rows["true_db"].shape[1]) for result in results]
        rows["true_db"][:] = np.concatenate(true_db)
        rows["known_from"][:] = len(rows)
        rows["is_granted"][:] = True
        pusch = rows["pusch"]
        widths = [
            batch.groups["num_prbs"].repeat(batch.groups["num_ues"] * _SLOTS) for batch in batches
        ]
        pusch["num_prbs"] = np.concatenate(widths)
        pusch["slot"] = NONE
        pusch["level"]["slot"] = NONE
        pusch["num_layers"] = 1
        pusch["full_power_prbs"] = np.inf
        pusch["has_estimate"] = True
        by_target = {
            target: Replayable.of(Trace(rows, "qam256", target), configuration) for target in _GOALS
        }
        return cls(configuration, batches, by_target)

    def merit(self, numbers: dict[str, float], model: LinkModel) -> float:
        """By the mean share of the best MCS's bits."""
        rows = self._estimated(EstimateLaw.of(numbers))
        model = model.with_tuning(as_record(numbers))
        is_narrow = rows["pusch"]["num_prbs"] < _NARROW_PRBS
        is_weak = rows["by_order_db"][:, 2] < _WEAK_DB
        total = 0.0
        for target, cell in self.by_target.items():
            goal = _GOALS[target]
            classes = (
                (is_narrow & is_weak, goal.narrow_weak),
                (is_narrow & ~is_weak, goal.narrow_strong),
                (~is_narrow & is_weak, goal.wide_weak),
                (~is_narrow & ~is_weak, goal.wide_strong),
            )
            played = replay(cell._replace(trace=cell.trace._replace(rows=rows)), model)[0]
            is_decodable = cell.best_bits > 1
            total += goal.weight * np.mean(
                played["bits"][is_decodable] / cell.best_bits[is_decodable]
            )
            for is_alike, most_bler in classes:
                blers = played["bler"][is_alike & (played["predicted_bler"] <= target)]
                excess = blers.sum() / max(len(blers), 1) - most_bler
                total -= goal.weight * _PER_EXCESS_BLER * max(excess, 0) / len(classes)
        return total

    def _estimated(self, law: EstimateLaw) -> Records[Recorded]:
        receiver = self.configuration.receiver._replace(estimates=law)
        effective_db = []
        stds_db = []
        for batch in self.batches:
            channels = receive(batch.groups, batch.ues, batch.sources, receiver)
            sinr_db = channels.lmmse_sinr_db.reshape(
                len(batch.groups), -1, channels.losses.shape[1]
            )
            effective_db += list(effective_by_order_db(sinr_db.swapaxes(1, 2)))
            stds_db.append(channels.losses["std_db"].ravel())
        rows = next(iter(self.by_target.values())).trace.rows.copy()
        rows["by_order_db"][:] = np.concatenate(effective_db).repeat(_SLOTS, axis=0)
        rows["estimate_std_db"][:] = np.concatenate(stds_db).repeat(_SLOTS)
        return rows


def sounded_group(srs: Complex, snrs_db: Real) -> Group:
    """From [PRBs, antennas, UEs] and [UEs]."""
    ues = [
        Ue(ue, srs=SrsSource(SrsReport.of(srs[..., ue, None], 0, snr_db=snr_db)))
        for ue, snr_db in enumerate(snrs_db.tolist())
    ]
    return Group(_JUDGE.allocation(len(srs), len(ues)), ues)


def as_columns(result: Result, configuration: Configuration) -> SlotColumns:
    cell = Cell(Quota(StateLimits()), lambda: 0.0)
    requests = []
    for srs, snrs_db in zip(result["srs"], result["snr_db"], strict=True):
        requests.append(read_group(sounded_group(srs, snrs_db), configuration))
        admit(requests[-1], cell, configuration.mcs_tables)
    return SlotColumns.of(requests)
