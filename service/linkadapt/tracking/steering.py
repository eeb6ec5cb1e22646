"""From what has been learnt of a batch's UEs and cells to their `Offsets` and beliefs."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Records
from linkadapt.channel.batch import ChannelBatch
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.plan import layers_of
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked
from linkadapt.request.feedback import NO_SLOT
from linkadapt.tracking import measured_sinr, series, ue_offsets
from linkadapt.tracking.ageing import Histories, add_forecasts, copy_of
from linkadapt.tracking.cell_losses import rank_class_of
from linkadapt.tracking.receiver_table import CellLoss, knot_of
from linkadapt.tracking.rooms import Rooms
from linkadapt.tracking.ue_offsets import Circumstances, Learner
from linkadapt.tracking.ue_table import UeArrays, kept_row


class Cells(NamedTuple):
    """What a batch's cells have learnt."""

    summaries: Records[CellLoss]  # as in `CellLosses`
    rows: Ints  # of each group's cell
    columns: Ints  # of each of the batch's detectors, there and in the UE table


@one_type_kernel
def steer(
    batch: Handle[Deciding],
    asked: Handle[Asked],
    table: Handle[UeArrays],
    cells: Cells,
    rooms: Handle[Rooms],
    now: float,
    dry_run: bool,
) -> None:
    """Fills the batch's offsets and beliefs. Unless it is a dry run, its estimates join its UEs'
    histories, and those count as used `now`."""
    deciding, given, arrays, room = batch.value, asked.value, table.value, rooms.value
    rows, is_ageing = np.empty(len(given.ue_ids), np.int64), False
    for index in range(len(given.groups)):
        group, planned = given.groups[index], deciding.plan.groups[index]
        is_ageing |= group.slot != NO_SLOT and group.measured_at != NO_SLOT
        for ue in range(planned.first_ue, planned.first_ue + planned.num_ues):
            rows[ue] = kept_row(table, np.uint64(group.cell_id), given.ue_ids[ue])
            if not dry_run:
                arrays.ues[rows[ue]].used_at = now
    if is_ageing:
        stored = Histories(arrays.ues, arrays.histories, arrays.hop_tracks, rows)
        add_forecasts(batch, given, copy_of(stored) if dry_run else stored, room.forecast)
    _add_learnt(deciding, given, rows, arrays, cells, room.series)


@inline
def _add_learnt(
    batch: Deciding, asked: Asked, rows: Ints, table: UeArrays, cells: Cells, room: series.Room
) -> None:
    """Completes the offsets, which hold the estimates' forecasts. `rows` are the UEs'."""
    plan, channels = batch.plan, batch.channels
    for index in range(len(plan.groups)):
        planned, tracked = plan.groups[index], asked.groups[index]
        cell = cells.summaries[cells.rows[index], :]
        rank_class = rank_class_of(channels.groups[index].num_layers)
        for ue in range(planned.first_ue, planned.first_ue + planned.num_ues):
            row, given, offsets = rows[ue], asked.ues[ue], batch.offsets[:, ue]
            for detector in range(len(offsets)):
                offsets[detector].bmdr_offset = given.bmdr_offset
                offsets[detector].full_power_prbs = given.full_power_prbs
            state, measured = table.ues[row], table.measured[row]
            if state.has_measured and (measured.residual.num_seen or not tracked.has_channel):
                block = plan.ues[ue].block_format
                measured_sinr.add_forecast(measured, tracked.slot, block, room, offsets)
            if not given.has_loop_say:
                continue
            knot = _exposure_knot(channels, index, layers_of(plan.ues[ue]))
            learner = Learner(table.loops[row], table.classes[row, :], cell)
            has_belief = (
                state.has_loop and learner.own.loop.is_measured == offsets[0].measured.is_used
            )
            if has_belief:
                batch.beliefs[ue] = learner.own.loop.belief
            for detector, column in enumerate(cells.columns):
                now, own = Circumstances(column, rank_class, knot), offsets[detector]
                own.loop.rank_class, own.loop.exposure_knot = rank_class, knot
                if has_belief:
                    ue_offsets.read_loop(learner, now, own)
                else:
                    ue_offsets.read_cell(learner.cell, now, own)


@inline
def _exposure_knot(channels: ChannelBatch, group: int, layers: slice) -> float:
    losses, exposure = channels.losses[group, layers], 0.0
    for layer in range(len(losses)):
        exposure += losses[layer].floor_exposure / len(losses)
    return knot_of(exposure)
