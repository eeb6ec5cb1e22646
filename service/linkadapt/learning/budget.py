"""From what has been learnt of a batch's UEs and of their cell to its `Budget`. It only reads."""

from typing import Any

import numpy as np

from linkadapt.arrays import Ints, Ints1D, Real, Records, Records2D, Records3D, dtype_of, zeros
from linkadapt.channel.batch import LayerLoss
from linkadapt.columns import MEASURED_SINR, GroupRow, UeRow
from linkadapt.decision.belief import Belief
from linkadapt.decision.offsets import Budget, Offsets
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import measured_sinr, ue_offsets
from linkadapt.learning.ageing import Estimates, add_forecasts
from linkadapt.learning.cell_losses import rank_class_of
from linkadapt.learning.receiver_table import CellLoss, knot_of
from linkadapt.learning.ue_offsets import Circumstances, Learner
from linkadapt.learning.ue_state import UeStates
from linkadapt.learning.workspace import Workspace, series_room, workspace
from linkadapt.slices import layers_of

_BELIEF = dtype_of(Belief)


def budget_of(
    estimates: Estimates,
    states: UeStates,
    cell: Records3D[CellLoss],
    columns: Ints,
    interference_felt: Real,
) -> Budget:
    """`columns` holds each enabled detector's place among the cell's."""
    offsets = zeros(Offsets, len(columns), len(estimates.ues))
    beliefs: Any = np.empty(len(estimates.ues), _BELIEF)
    add_forecasts(estimates, states, interference_felt, offsets)
    _add_feedback(estimates, states, cell, columns, workspace(), offsets, beliefs)
    return Budget(offsets, beliefs, True)


@kernel
def _add_feedback(
    estimates: Estimates,
    states: UeStates,
    cell: Records3D[CellLoss],
    columns: Ints1D,
    work: Workspace,
    offsets: Records2D[Offsets],
    beliefs: Records[Belief],
) -> None:
    """Adds what measured SINRs and CRCs have shown to the forecasts in `offsets`."""
    for index in range(len(estimates.groups)):
        group = estimates.groups[index]
        for place in range(group.first_ue, group.first_ue + group.num_ues):
            ue = estimates.ues[place]
            row = estimates.rows[place]
            by_detector = offsets[:, place]
            _add_measured(group, ue, states, row, work, by_detector)
            if not ue.follows_outer_loop:
                continue
            learner = Learner(states.loops[row], states.classes[row, :], cell)
            is_of_its_kind = learner.own.loop.is_measured == by_detector[0].measured.is_used
            has_belief = states.status[row].has_loop and is_of_its_kind
            if has_belief:
                beliefs[place] = learner.own.loop.belief
            rank_class = rank_class_of(group.num_layers)
            knot = _exposure_knot(estimates.channels.losses[index, layers_of(ue)])
            for detector in range(len(columns)):
                now = Circumstances(columns[detector], rank_class, knot)
                by_detector[detector].loop.rank_class = rank_class
                by_detector[detector].loop.exposure_knot = knot
                if has_belief:
                    ue_offsets.read_loop(learner, now, by_detector[detector])
                else:
                    ue_offsets.read_cell(cell, now, by_detector[detector])


@inline
def _add_measured(
    group: GroupRow,
    ue: UeRow,
    states: UeStates,
    row: int,
    work: Workspace,
    offsets: Records[Offsets],
) -> None:
    """Beside an estimate, measured SINRs count once one of them has come with a grant."""
    for detector in range(len(offsets)):
        offsets[detector].full_power_prbs = ue.full_power_prbs
    measured = states.measured[row]
    if states.status[row].has_measured and (
        measured.residual.num_seen or group.source == MEASURED_SINR
    ):
        measured_sinr.add_forecast(
            measured, group.slot, ue.num_layers, group.num_prbs, series_room(work), offsets
        )


@inline
def _exposure_knot(losses: Records[LayerLoss]) -> float:
    exposure = 0.0
    for layer in range(len(losses)):
        exposure += losses[layer].floor_exposure / len(losses)
    return knot_of(exposure)
