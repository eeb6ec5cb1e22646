"""What has been learnt of a cell's UEs, a row for each, as kernels take it."""

from typing import NamedTuple

from linkadapt.arrays import Record, Records, Records3D
from linkadapt.learning.history import History, HopTracks
from linkadapt.learning.measured_sinr import MeasuredSinr
from linkadapt.learning.ue_offsets import ClassOffset, UeLoop

BLANK_ROW = 0  # stands for every UE that has no state: it learns nothing, and has no history


class UeStatus(Record):
    used_at: float  # when a request last named it
    # Which of its other records are in use. The others stay untouched, and so take no memory.
    has_history: bool
    has_hops: bool
    has_loop: bool
    has_measured: bool


class UeStates(NamedTuple):
    status: Records[UeStatus]
    histories: Records[History]
    hop_tracks: Records[HopTracks]
    loops: Records[UeLoop]
    classes: Records3D[ClassOffset]  # [rows, the cell's detectors, rank classes]
    measured: Records[MeasuredSinr]
