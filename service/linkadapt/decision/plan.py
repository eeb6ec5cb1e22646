"""What there is to choose among, for a batch of groups. No channel changes a plan."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints2D, Records, from_bytes
from linkadapt.columns import GroupRow, UeRow
from linkadapt.decision.candidates import McsCandidate


class Plan(NamedTuple):
    groups: Records[GroupRow]
    ues: Records[UeRow]
    candidates: Records[McsCandidate]
    # For each `GroupRow.request`: the detectors that it allows, in its order. NONE fills a row up.
    allowed_detectors: Ints2D

    def repeated(self, count: int) -> "Plan":
        """So many times this plan's one group. They share its candidates."""
        groups = from_bytes(GroupRow, [self.groups.tobytes()] * count)
        groups["first_ue"] = np.arange(count) * len(self.ues)
        return self._replace(groups=groups, ues=from_bytes(UeRow, [self.ues.tobytes()] * count))
