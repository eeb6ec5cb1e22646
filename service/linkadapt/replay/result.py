"""All that one replay shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from linkadapt.configuration import Configuration
from linkadapt.diagnosis.findings import Findings
from linkadapt.diagnosis.puschs import Puschs
from linkadapt.replay.ab_test import AbTest
from linkadapt.replay.gain import Gain
from linkadapt.replay.recorded import RecordingCounts
from linkadapt.replay.sample import Sample
from linkadapt.server.settings import Settings


class ReplayedCell(NamedTuple):
    cell_id: int
    name: str
    puschs: Puschs
    findings: Findings


@dataclass
class Replay:
    """The counts are of the whole file, and all else is of the samples."""

    format_name: str
    settings: Settings
    configuration: Configuration
    reported: Sample  # of all transmissions,
    shadowed: Sample  # and of those whose MCS another rule chose. For a log they are the same.
    cell_name: Callable[[int], str] = str
    ue_name: Callable[[int], str] = str
    transmissions: int = 0
    first_rounds: int = 0
    first_failures: int = 0
    notes: list[str] = field(default_factory=list)
    recording: RecordingCounts | None = None

    cells: list[ReplayedCell] = field(default_factory=list)
    gain: Gain = field(default_factory=Gain)
    ab_test: AbTest | None = None

    @property
    def first_bler(self) -> float | None:
        return self.first_failures / self.first_rounds if self.first_rounds else None

    @property
    def period_slots(self) -> int:
        return math.lcm(*[cell.findings.period_slots for cell in self.cells])

    @property
    def is_ab_test(self) -> bool:
        return self.recording is not None and 0 < self.settings.map_share < 1
