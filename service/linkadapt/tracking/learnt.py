"""What has been learnt of a cell's UEs, taken out of the table and put back, for a hand-over."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records, zeros
from linkadapt.errors import LimitError
from linkadapt.tracking.history import History, HopTracks
from linkadapt.tracking.outer_loop import DetectorOffset
from linkadapt.tracking.ue_table import UeTable

# Each name costs 16 bytes in every UE's row. This is twice as many as one UE's state may hold.
MAX_DETECTOR_NAMES = 128


class Learnt(NamedTuple):
    """Of one UE. The fields are those of `UeState` in the proto file."""

    offsets_db: Mapping[str, float]
    default_offset_db: float
    nacks: int
    history: Records[History] | None  # an array of one


def read_cell(table: UeTable, cell_id: int) -> dict[int, Learnt]:
    rows = np.flatnonzero(table.ues["is_kept"] & (table.ues["cell_id"] == cell_id))
    ues, offsets, histories = table.ues[rows], table.offsets[rows], table.histories[rows]
    has_feedback, offsets_db = offsets["has_feedback"].tolist(), offsets["offset_db"].tolist()
    return {
        ue_id: Learnt(
            offsets_db={
                name: offsets_db[ue][column]
                for name, column in table.detectors.items()
                if has_feedback[ue][column]
            },
            default_offset_db=float(ues["loop"]["latest_db"][ue]),
            nacks=int(ues["loop"]["nacks"][ue]),
            history=histories[ue : ue + 1] if ues["has_history"][ue] else None,
        )
        for ue, ue_id in enumerate(ues["ue_id"].tolist())
    }


def write_cell(table: UeTable, cell_id: int, ues: Mapping[int, Learnt], now: float) -> None:
    names = {name for learnt in ues.values() for name in learnt.offsets_db} - set(table.detectors)
    if names and len(table.detectors) + len(names) > MAX_DETECTOR_NAMES:
        cause = f"the server would know more than {MAX_DETECTOR_NAMES} detectors' names"
        raise LimitError("ues.offsets_db", cause)
    table.keep(cell_id, ues, now)
    for ue_id, learnt in ues.items():
        row = table.kept[cell_id, ue_id]
        table.offsets[row] = zeros(DetectorOffset)
        for name, offset_db in learnt.offsets_db.items():
            column = table.column_of(name)
            table.offsets["has_feedback"][row, column] = True
            table.offsets["offset_db"][row, column] = offset_db
        if table.ues["has_hops"][row]:
            table.hop_tracks[row] = zeros(HopTracks)
        table.ues["loop"]["latest_db"][row] = learnt.default_offset_db
        table.ues["loop"]["nacks"][row] = learnt.nacks
        table.histories[row : row + 1] = (
            zeros(History) if learnt.history is None else learnt.history
        )
        table.ues["has_history"][row], table.ues["used_at"][row] = learnt.history is not None, now
