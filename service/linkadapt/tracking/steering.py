"""From what has been learnt of a batch's UEs and cells to their `Offsets` and beliefs."""

from typing import NamedTuple

from linkadapt.arrays import Ints, Records
from linkadapt.channel.batch import ChannelBatch
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.plan import layers_of
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.request.asked import Asked
from linkadapt.tracking import measured_sinr, series, ue_offsets
from linkadapt.tracking.cell_losses import rank_class_of
from linkadapt.tracking.receiver_table import CellLoss, knot_of
from linkadapt.tracking.ue_offsets import Circumstances, Learner
from linkadapt.tracking.ue_table import UeArrays


class Steered(NamedTuple):
    """Where a batch's UEs, cells and detectors are in the tracker's tables."""

    asked: Asked
    rows: Ints  # of each UE
    cell_rows: Ints  # of each group's cell, in `CellLosses.summaries`
    columns: Ints  # of each of the plan's detectors
    rows_freed: int  # the table's count. While that stays, these UEs have the same rows.


@one_type_kernel
def steer(
    batch: Handle[Deciding],
    steered: Steered,
    table: UeArrays,
    cells: Records[CellLoss],
    room: series.Room,
    used_at: float,
) -> None:
    """Completes the batch's offsets, which hold the estimates' forecasts, and fills its beliefs.
    The UEs count as used at that time, if it is after their last."""
    deciding = batch.value
    plan, channels = deciding.plan, deciding.channels
    for index in range(len(plan.groups)):
        planned, tracked = plan.groups[index], steered.asked.groups[index]
        cell = cells[steered.cell_rows[index], :]
        rank_class = rank_class_of(channels.groups[index].num_layers)
        for ue in range(planned.first_ue, planned.first_ue + planned.num_ues):
            row, asked, offsets = steered.rows[ue], steered.asked.ues[ue], deciding.offsets[:, ue]
            for detector in range(len(offsets)):
                offsets[detector].bmdr_offset = asked.bmdr_offset
                offsets[detector].full_power_prbs = asked.full_power_prbs
            state, measured = table.ues[row], table.measured[row]
            state.used_at = max(state.used_at, used_at)
            if state.has_measured and (measured.residual.num_seen or not tracked.has_channel):
                block = plan.ues[ue].block_format
                measured_sinr.add_forecast(measured, tracked.slot, block, room, offsets)
            if not asked.has_loop_say:
                continue
            knot = _exposure_knot(channels, index, layers_of(plan.ues[ue]))
            learner = Learner(table.loops[row], table.classes[row, :], cell)
            has_belief = (
                state.has_loop and learner.own.loop.is_measured == offsets[0].measured.is_used
            )
            if has_belief:
                deciding.beliefs[ue] = learner.own.loop.belief
            for detector, column in enumerate(steered.columns):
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
