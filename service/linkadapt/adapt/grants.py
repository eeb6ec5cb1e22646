"""A chosen trial as a table of grants, and the table as the public types."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from linkadapt.adapt import ladder, steering
from linkadapt.adapt.reliability import CURVE_POINTS, Link, surplus_and_bler
from linkadapt.adapt.trials import ROW, STATS
from linkadapt.adapt.types import Grant
from linkadapt.arrays import Real
from linkadapt.kernels.compiler import kernel
from linkadapt.model.predictor import allocation_bmdr as stats_of

# The table's columns: the fields of `Grant` after `ue_id`, and then what only the service needs.
FIELDS = tuple(field.name for field in fields(Grant))[1:]
(
    MCS_INDEX,
    MODULATION_ORDER,
    CODE_RATE,
    TBS_BITS,
    BMDR,
    REQUIRED_BMDR,
    BMDR_OFFSET,
    PREDICTED_BLER,
    TARGET_MET,
    MARGIN,
    BMDR_STD,
    OFFSET_DB,
    FORECAST_DB,
    FORECAST_STD_DB,
) = range(len(FIELDS))
EFFICIENCY, TARGET_BLER, LOWEST, HIGHEST = range(len(FIELDS), len(FIELDS) + 4)
WIDTH = HIGHEST + 1


@kernel
def fill_table(trials: Real, rungs: Real, steered: Real, link: Link, table: Real) -> None:
    """All but `rungs` are [groups, UEs, columns]."""
    curve = np.empty(CURVE_POINTS)
    for group in range(len(trials)):
        for ue in range(trials.shape[1]):
            rung, stats = rungs[int(trials[group, ue, ROW])], trials[group, ue, STATS:]
            own, out = steered[group, ue], table[group, ue]
            surplus, bler = surplus_and_bler(rung, stats, own[steering.OFFSET], link, curve)
            out[MCS_INDEX], out[MODULATION_ORDER] = rung[ladder.INDEX], rung[ladder.ORDER]
            out[CODE_RATE], out[TBS_BITS] = rung[ladder.RATE], rung[ladder.TBS_BITS]
            out[BMDR], out[BMDR_STD] = stats[stats_of.BMDR], stats[stats_of.STD]
            out[REQUIRED_BMDR] = min(max(rung[ladder.REQUIRED], 0.0), 1.0)
            out[BMDR_OFFSET] = own[steering.OFFSET] + stats[stats_of.LOOP_GAIN]
            out[PREDICTED_BLER], out[TARGET_MET] = bler, surplus >= 0
            room = out[BMDR] + out[BMDR_OFFSET] - out[REQUIRED_BMDR]
            out[MARGIN] = room - surplus if rung[ladder.USABLE] else max(room, 0.0) + 1e-6
            out[OFFSET_DB], out[FORECAST_DB] = own[steering.LOOP_DB], own[steering.FORECAST_DB]
            out[FORECAST_STD_DB] = own[steering.FORECAST_STD_DB]
            out[EFFICIENCY], out[TARGET_BLER] = rung[ladder.EFFICIENCY], rung[ladder.TARGET]
            out[LOWEST], out[HIGHEST] = rung[ladder.LOWEST], rung[ladder.HIGHEST]


def as_grants(ue_ids: Sequence[int], table: Real) -> tuple[Grant, ...]:
    """From one group's table [UEs, columns]."""
    rows = table[:, : len(FIELDS)].tolist()
    for row in rows:
        for column in (MCS_INDEX, MODULATION_ORDER, TBS_BITS):
            row[column] = int(row[column])
        row[TARGET_MET] = bool(row[TARGET_MET])
    return tuple(Grant(ue_id, *row) for ue_id, row in zip(ue_ids, rows, strict=True))
