"""The traces that a tuning is fitted on, and what a tuning scores on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records
from linkadapt.configuration import Configuration
from linkadapt.model.bundle.loading import PackedBundle
from linkadapt.model.curves.table import probit
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.tuning.faults import draw_bad_slot, draw_mixed_faults, draw_plain_fault
from linkadapt.offline.tuning.groups import draw_groups
from linkadapt.offline.tuning.lone_ues import (
    draw_fast_feedback,
    draw_lone_ues,
    draw_sounded_ues,
    draw_uma_ue,
)
from linkadapt.offline.tuning.replay import Played, Replayable
from linkadapt.offline.tuning.start import untuned
from linkadapt.offline.tuning.trace import ROW_BYTES, Trace

# A trace loses this much of its logarithm for each share of blocks that fail beyond its target,
_PER_EXCESS_BLER = 3.0
# for each share by which its predicted BLER is off, beyond what chance explains,
_PER_MISPREDICTED_BLER = 0.3
# and for each share that a flat link stays under this much of the best MCS's bits.
_PER_SHORTFALL = 2.0
_LEAST_SHARE = 0.95
_UNSCORED_ROWS = 12  # of a UE, before which no forecast knows its bias


class Family(NamedTuple):
    draw: Callable[[Configuration, float, np.random.Generator], Trace]
    num_traces: int
    is_flat: bool  # Nothing but faults keeps the best MCS out of reach.


FAMILIES = {
    "groups": Family(draw_groups, 10, False),
    "lone UEs": Family(draw_lone_ues, 40, False),
    "UEs on UMa": Family(draw_uma_ue, 96, False),
    "fast feedback": Family(draw_fast_feedback, 40, False),
    "sounded UEs": Family(draw_sounded_ues, 36, False),
    "plain faults": Family(draw_plain_fault, 90, True),
    "mixed faults": Family(draw_mixed_faults, 110, True),
    "bad slots": Family(draw_bad_slot, 80, True),
}


@dataclass(frozen=True)
class _TraceSpec:
    family: str
    index: int
    size: float  # as a share of the full length
    seed: int
    bundle: PackedBundle  # of which only the table counts
    row_bytes: int = ROW_BYTES


def _record(spec: _TraceSpec) -> Result:
    configuration = Configuration(untuned(spec.bundle.unpack()), ["lmmse"], {}, {})
    rng = generator(spec.seed, "tuning", spec.family, spec.index)
    return FAMILIES[spec.family].draw(configuration, spec.size, rng).as_result()


def draw_corpus(
    runner: Runner, configuration: Configuration, size: float, seed: int
) -> dict[str, list[Replayable]]:
    """By family. A `size` under 1 gives fewer and shorter traces."""
    files = PackedBundle.of(configuration.bundle).files
    bundle = PackedBundle(configuration.bundle.manifest.table.sha256, files)
    corpus = {}
    for name, family in FAMILIES.items():
        indices = range(max(round(family.num_traces * size), 1))
        specs = [_TraceSpec(name, index, size, seed, bundle) for index in indices]
        traces = map(Trace.of, runner.results("traces", _record, specs))
        corpus[name] = [Replayable.of(trace, configuration) for trace in traces]
    return corpus


class Score(NamedTuple):
    """Of a trace's counted grants, or the mean of several traces'."""

    merit: float
    share: float  # of the bits that the best MCS would have had: the geometric mean over the UEs
    bler: float  # of the blocks that are not lost anyway
    mispredicted_bler: float

    @classmethod
    def of(cls, cell: Replayable, played: Records[Played], is_flat: bool) -> "Score":
        rows = cell.trace.rows
        counts = rows["is_counted"] & ~np.isnan(played["bler"])
        ues = rows["ue"][counts]
        best_bits = np.bincount(ues, cell.best_bits[counts])
        shares = np.bincount(ues, played["bits"][counts])[best_bits > 0] / best_bits[best_bits > 0]
        log_share = float(np.log(shares.clip(min=0.01)).mean())
        blers = played["bler"][counts]
        bler = float(blers[~rows["is_lost"][counts]].mean())
        mispredicted = float(blers.mean() - played["predicted_bler"][counts].mean())
        chance = (cell.trace.target_bler / len(blers)) ** 0.5
        merit = log_share - _PER_EXCESS_BLER * max(bler - cell.trace.target_bler, 0)
        merit -= _PER_MISPREDICTED_BLER * max(abs(mispredicted) - chance, 0)
        merit -= _PER_SHORTFALL * is_flat * max(_LEAST_SHARE - np.exp(log_share), 0)
        return cls(merit, float(np.exp(log_share)), bler, mispredicted)

    @classmethod
    def mean(cls, scores: Iterable[Sequence[float]]) -> "Score":
        return cls(*np.mean(list(scores), axis=0).tolist())


def forecast_loss_db(cell: Replayable, played: Records[Played]) -> float:
    """The quantile loss at 10%: the mean dB that a grant keeps in hand, where a dB too many costs
    as much as 10 too few. Each UE gets the constant offset that suits it, as from an outer loop."""
    rows = cell.trace.rows
    spare_db = played["error_db"] + probit(0.1) * played["std_db"]
    losses_db = []
    for ue in np.unique(rows["ue"]).tolist():
        of_ue_db = spare_db[(rows["ue"] == ue) & ~rows["is_lost"]][_UNSCORED_ROWS:]
        if len(of_ue_db):
            of_ue_db = of_ue_db - np.quantile(of_ue_db, 0.1)
            losses_db.append(np.mean(of_ue_db - 10 * of_ue_db.clip(max=0)))
    return float(np.mean(losses_db or [0.0]))
