"""The tables and scratch arrays that the tracker's kernels work with, under its lock."""

from typing import NamedTuple

from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.tracking import forecast, outer_loop, series


class Rooms(NamedTuple):
    loop: outer_loop.Room
    series: series.Room
    forecast: forecast.Workspace


def new_rooms() -> Handle[Rooms]:
    return _handle_to(Rooms(outer_loop.new_room(), series.new_room(), forecast.new_workspace()))


@one_type_kernel
def _handle_to(rooms: Rooms) -> Handle[Rooms]:
    return Handle(rooms)
