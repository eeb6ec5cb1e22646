"""The plots of one cell, over its first rounds."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.columns import NONE
from linkadapt.diagnosis.puschs import Puschs, block_sizes, subbands, ues_in_slot
from linkadapt.replay.bar_chart import BarChart
from linkadapt.replay.result import Replay, ReplayedCell

_MOST_BARS = 24
_LEAST_BLOCKS = 10  # behind a bar
_MARGINS_DB = (-4, 12)  # beyond which blocks share a bar


class Plot(NamedTuple):
    title: str
    caption: str
    chart: BarChart | None  # None if the file has too little for it


def plots_of(cell: ReplayedCell, replay: Replay) -> Iterator[Plot]:
    is_first = cell.puschs["harq_round"] == 0
    blocks = cell.puschs[is_first]
    failed = {"BLER": 100.0 * ~blocks["ack"]}
    named = [ue_id for finding in cell.findings.found for ue_id in finding.ue_ids]

    def by_ue(ue_ids: Ints, series: Mapping[str, Real], unit: str) -> BarChart | None:
        chart = _means(ue_ids, series, replay.ue_name, "UE", unit, named)
        return chart and chart.by_label()

    yield Plot("BLER by UE", "Of many UEs, the busiest.", by_ue(blocks["ue_id"], failed, "%"))
    period = int(np.lcm(cell.findings.period_slots, 10))
    places = np.where(blocks["slot"] == NONE, NONE, blocks["slot"] % period)
    yield Plot(
        "BLER by TDD slot",
        "One that stands out suggests a neighbour's downlink, or late timing.",
        _means(places, failed, str, f"Slot, modulo {period}", "%"),
    )
    octaves = np.ceil(np.log2(blocks["num_prbs"])).astype(int)
    yield Plot(
        "BLER by width",
        "A rise with the width suggests UEs that are short of power.",
        _means(octaves, failed, lambda octave: f"≤ {2**octave}", "PRBs", "%"),
    )
    subband, prbs = subbands(blocks)
    yield Plot(
        "BLER by subband",
        "A rise in one place suggests interference. Wide grants count in the middle.",
        _means(subband, failed, lambda n: f"{n * prbs}–{n * prbs + prbs - 1}", "Middle PRB", "%"),
    )
    yield Plot(
        "BLER by the number of UEs in the slot",
        "A rise suggests UEs that disturb each other, or an overloaded receiver.",
        _means(ues_in_slot(cell.puschs)[is_first], failed, str, "UEs in the slot", "%"),
    )
    lost = {
        "In all": 100 * blocks["lost"].astype(float),
        "With no signal": 100.0 * blocks["is_missed"],
    }
    yield Plot(
        "Losses that no MCS mends",
        "As shares of all first rounds. Those with a signal are inferred.",
        by_ue(blocks["ue_id"], lost, "%"),
    )
    yield _bler_by_margin(blocks, replay)
    gap_db = {"Gap": blocks["sinr_db"] - blocks["decoding_db"]}
    yield Plot(
        "How far the reported SINR misleads",
        "The reported SINR, less that at which the UE's blocks decode. Positive is too hopeful.",
        by_ue(blocks["ue_id"], gap_db, "dB"),
    )
    shadowed = replay.shadowed.joined()
    compared = shadowed.where((shadowed.cell_ids == cell.cell_id) & (shadowed.our_mcs != NONE))
    mcs = {
        "Logged": compared.puschs["mcs_index"].astype(float),
        "linkadapt": 1.0 * compared.our_mcs,
    }
    yield Plot(
        "Our MCS beside theirs",
        "The mean index, over the same blocks.",
        by_ue(compared.puschs["ue_id"], mcs, "MCS"),
    )


def _bler_by_margin(blocks: Puschs, replay: Replay) -> Plot:
    blocks = blocks[(blocks["mcs_index"] != NONE) & ~np.isnan(blocks["sinr_db"])]
    thresholds_db = block_sizes(blocks, blocks["mcs_index"], replay.configuration).thresholds_db
    least_db, most_db = _MARGINS_DB
    steps = (blocks["sinr_db"] - thresholds_db).round().clip(least_db, most_db) - least_db

    def label_of(step: int) -> str:
        margin_db = step + least_db
        return {least_db: "≤", most_db: "≥"}.get(margin_db, "") + str(margin_db)

    return Plot(
        "BLER by the reported SINR",
        "If that SINR were the whole truth, half would fail at 0 dB, and none from 1 dB on.",
        _means(
            steps.astype(int),
            {"BLER": 100.0 * ~blocks["ack"]},
            label_of,
            "Reported SINR over the threshold of the block's MCS, dB",
            "%",
        ),
    )


def _means(
    classes: Ints,
    series: Mapping[str, Real],
    label_of: Callable[[int], str],
    axis: str,
    unit: str,
    preferred: list[int] | None = None,
) -> BarChart | None:
    """For each class but NONE, or for the `preferred` and the largest. NaN counts for nothing."""
    distinct, places, counts = np.unique(classes, return_inverse=True, return_counts=True)
    ranks = np.lexsort((-counts, ~np.isin(distinct, preferred or [])))
    is_shown = (counts >= _LEAST_BLOCKS) & (distinct != NONE)
    shown = np.sort(ranks[is_shown[ranks]][:_MOST_BARS])
    means = {}
    for name, values in series.items():
        known = np.bincount(places, ~np.isnan(values))[shown]
        means[name] = np.bincount(places, np.nan_to_num(values))[shown] / np.where(
            known, known, np.nan
        )
    if all(np.isnan(values).all() for values in means.values()):
        return None
    labels = list(map(label_of, distinct[shown].tolist()))
    lists = {name: values.tolist() for name, values in means.items()}
    return BarChart(labels, lists, counts[shown].tolist(), axis, unit)
