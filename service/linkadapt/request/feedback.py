"""The result of a first transmission, as the tracker takes it."""

from typing import Annotated, NamedTuple

import numpy as np


class Crc(NamedTuple):
    decision_id: Annotated[int, np.uint64]
    ue_id: int
    ack: bool
    has_used_mcs: bool  # whether the scheduler says which MCS it used
    used_mcs: int
