"""Traces of the live cell on UMa, with its rival's groups."""

from itertools import groupby

import numpy as np

from linkadapt.arrays import from_bytes
from linkadapt.configuration import Configuration
from linkadapt.offline.live_cell.air import Drop, draw_air, slot_of, sounding_ues
from linkadapt.offline.live_cell.ours import as_group, report_of
from linkadapt.offline.live_cell.pairing import Pairing
from linkadapt.offline.live_cell.receiver import MCS_TABLE, CellReceiver
from linkadapt.offline.live_cell.rival import Rival, RivalSettings
from linkadapt.offline.live_cell.run import run
from linkadapt.offline.tuning.trace import (
    Recorded,
    SrsDescriber,
    Trace,
    effective_by_order_db,
    mark_feedback,
)

_UNCOUNTED_SLOTS = 50
_WITH_SINR_SHARE = 0.8  # of the cells


def draw_groups(configuration: Configuration, size: float, rng: np.random.Generator) -> Trace:
    drop = Drop(
        seed=int(rng.integers(2**31)),
        antennas=int(rng.choice([4, 4, 8])),
        scenario="uma",
        uplink_slots=_UNCOUNTED_SLOTS + round(850 * size),
        lag_slots=int(rng.choice([4, 6, 12])),
    )
    air = draw_air(drop)
    log = run(air, Rival(air, RivalSettings(layer_back_off_db=rng.uniform(0, 2))))
    receiver = CellReceiver(air)
    describer = SrsDescriber(configuration)
    num_sounded = 0
    parts = []
    for index, of_slot in groupby(log, lambda sent: sent.uplink_slot):
        while slot_of(num_sounded) + drop.lag_slots <= slot_of(index):
            for ue in sounding_ues(num_sounded):
                describer.store(report_of(air, num_sounded, ue))
            num_sounded += 1
        results = list(of_slot)
        groups = {sent.group.start_prb: sent.group for sent in results}.values()
        asked = [as_group(air, Pairing(group.start_prb, group.ues), {}) for group in groups]
        rows = describer.rows_of(asked, slot_of(index))
        sinrs_db = [
            receiver.receive(index, group.start_prb, group.num_prbs, group.ues).sinr_db
            for group in groups
        ]
        rows["true_db"][:] = effective_by_order_db(np.concatenate(sinrs_db))
        rows["sinr_db"][:] = [sent.reported_db for sent in results]
        rows["is_granted"][:] = [sent.harq_round == 0 for sent in results]
        rows["is_counted"][:] = index >= _UNCOUNTED_SLOTS
        parts.append(rows.tobytes())
    rows = from_bytes(Recorded, parts)
    rows["has_sinr"][:] = rng.random() < _WITH_SINR_SHARE
    mark_feedback(rows, rows["pusch"]["slot"], drop.lag_slots, rng)
    return Trace(rows, MCS_TABLE, 0.1)
