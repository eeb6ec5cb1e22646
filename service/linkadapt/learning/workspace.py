"""The tables and the room that the forecasts and the outer loop work with. Each thread has one."""

import threading
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records2D, Singles2D
from linkadapt.decision.belief import CELLS, ROWS
from linkadapt.kernels.compiler import inline
from linkadapt.learning import forecast, kriging, outer_loop, series

_of_thread = threading.local()


class Workspace(NamedTuple):
    power_correlations: Singles2D
    power_factors: Records2D[kriging.Factored]
    sinr_correlations: Singles2D
    sinr_factors: Records2D[kriging.Factored]
    room: Singles2D  # a row for each array of the three tuples below


def workspace() -> Workspace:
    if (found := getattr(_of_thread, "workspace", None)) is None:
        found = _of_thread.workspace = Workspace(
            kriging.correlations(),
            kriging.new_factors(),
            series.correlations(),
            kriging.new_factors(),
            np.zeros((9, ROWS * CELLS), np.float32),
        )
    return found


@inline
def forecast_room(work: Workspace) -> forecast.Room:
    room = work.room
    return forecast.Room(
        work.power_correlations, work.power_factors, room[0], room[1], room[2], room[3]
    )


@inline
def series_room(work: Workspace) -> series.Room:
    return series.Room(work.sinr_correlations, work.sinr_factors, work.room[4])


@inline
def loop_room(work: Workspace) -> outer_loop.Room:
    return outer_loop.Room(work.room[5], work.room[6], work.room[7], work.room[8])
