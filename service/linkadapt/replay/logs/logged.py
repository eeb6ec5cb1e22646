"""One transmission as any log tells it, and what the readers of all logs share."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from linkadapt import checks
from linkadapt.nr.tbs import MAX_PRBS, SUBCARRIERS_PER_PRB
from linkadapt.values import Outcome, PowerHeadroom

USUAL_K2_SLOTS = 4  # from a grant to its transmission, where the log does not tell
CRC_LAG_SLOTS = 6  # from a transmission until its scheduler has the CRC
FRAMES = 1024  # after which the frame number wraps
_FRAME_SECONDS = 0.01
_SLOTS_PER_FRAME = (10, 20, 40, 80, 160)
_LATE_FRAMES = 16  # by which threads may log out of order
_RESTART_SECONDS = 1.0  # by which a frame number must part from the time of day
# With a simulated radio they part anyway, by up to this factor. No restart is as quick as that.
_MOST_SPEED_RATIO = 10
_QUICKEST_RESTART_SECONDS = 3.0
_MOST_RESENDS = 4  # OCUDU's default, and more than OpenAirInterface's
_RESENT_WITHIN_SLOTS = 1000


@dataclass(slots=True)
class LoggedPusch:
    line: int
    cell_id: int  # these two as `Log` numbers them
    ue_id: int
    slot: int  # on a counter that neither wraps nor restarts
    start_prb: int
    num_prbs: int
    outcome: Outcome
    sinr_db: float | None
    harq_round: int = 0
    k2_slots: int = USUAL_K2_SLOTS
    num_symbols: int = 14
    dmrs_res_per_prb: int = 12
    num_layers: int = 1
    mcs_table: str = "qam64"
    mcs_index: int | None = None  # None if the log does not tell it
    tbs_bits: int = 0  # 0 likewise
    power_headroom: PowerHeadroom | None = None  # the newest when it was granted
    our_mcs_index: int | None = None  # `Shadow` fills it

    def check(self) -> None:
        """Raises `InvalidInputError`, with the name of the field."""
        checks.whole_number("num_prbs", self.num_prbs, 1, MAX_PRBS)
        checks.whole_number("start_prb", self.start_prb, 0, MAX_PRBS - self.num_prbs)
        all_res = SUBCARRIERS_PER_PRB * checks.whole_number("num_symbols", self.num_symbols, 1, 14)
        checks.whole_number("dmrs_res_per_prb", self.dmrs_res_per_prb, 0, all_res - 1)
        checks.whole_number("num_layers", self.num_layers, 1, 4)
        checks.whole_number("harq_round", self.harq_round, 0, 255)
        checks.whole_number("k2_slots", self.k2_slots, 0, 1 << 12)
        checks.whole_number("tbs_bits", self.tbs_bits, 0, checks.MAX_UINT32)


def as_result(is_decoded: bool, sinr_db: float) -> tuple[Outcome, float | None]:
    """A failure with an infinite SINR is one in which the receiver found no signal."""
    if math.isinf(sinr_db) and not is_decoded:
        return "dtx", None
    most_db = float(checks.MAX_SINR_DB)
    known_db = None if math.isnan(sinr_db) else min(max(sinr_db, -most_db), most_db)
    return "ack" if is_decoded else "nack", known_db


class Log:
    """What a reader finds beside the transmissions. It numbers cells and UEs as they come."""

    def __init__(self) -> None:
        self.passed_over = Counter[str]()  # lines, by the cause
        self.num_restarts = 0
        self._cell_ids: dict[str, int] = {}
        self._ue_ids: dict[tuple[int, int, str], int] = {}
        self._ue_names: list[str] = []

    def cell_id(self, name: str) -> int:
        return self._cell_ids.setdefault(name, len(self._cell_ids))

    def ue_id(self, cell_id: int, restarts: int, name: str) -> int:
        """After a restart of its cell, an RNTI is another UE's."""
        if (ue_id := self._ue_ids.get((cell_id, restarts, name))) is None:
            ue_id = self._ue_ids[cell_id, restarts, name] = len(self._ue_names)
            self._ue_names.append(f"{name} (run {restarts + 1})" if restarts else name)
        self.num_restarts = max(self.num_restarts, restarts)
        return ue_id

    def cell_name(self, cell_id: int) -> str:
        return list(self._cell_ids)[cell_id]

    def ue_name(self, ue_id: int) -> str:
        return self._ue_names[ue_id]


def slots_per_frame(slots_in_frames: Sequence[int]) -> int:
    """Of the lowest subcarrier spacing that has these slots."""
    highest = max(slots_in_frames, default=0)
    return next((count for count in _SLOTS_PER_FRAME if count > highest), _SLOTS_PER_FRAME[-1])


class SlotCounter:
    """Of one cell: from a frame and a slot in it, to a slot that neither wraps nor restarts."""

    def __init__(self, slots_in_frame: int) -> None:
        self.restarts = 0
        self._slots_in_frame = slots_in_frame
        self._frames: int | None = None  # of the latest line, with its wraps
        self._seconds: float | None = None
        self._has_restarted = False

    def restart(self) -> None:
        self._has_restarted = self._frames is not None

    def count(self, frame: int, slot: int, seconds: float | None = None) -> int:
        """The time of day, if there is one, tells the wraps in a pause, and shows a restart."""
        checks.whole_number("frame", frame, 0, FRAMES - 1)
        checks.whole_number("slot", slot, 0, self._slots_in_frame - 1)
        frames = FRAMES + frame if self._frames is None else self._frames
        ahead = (frame - frames + _LATE_FRAMES) % FRAMES - _LATE_FRAMES
        if seconds is not None and self._seconds is not None:
            passed_seconds = seconds - self._seconds
            ahead += FRAMES * max(round((passed_seconds / _FRAME_SECONDS - ahead) / FRAMES), 0)
            self._has_restarted |= _shows_restart(ahead * _FRAME_SECONDS, passed_seconds)
        if self._has_restarted:
            ahead += FRAMES
            self.restarts += 1
            self._has_restarted = False
        self._frames = frames + ahead
        self._seconds = seconds
        return self._frames * self._slots_in_frame + slot


def _shows_restart(by_frames: float, by_clock: float) -> bool:
    """Both are the seconds between two lines."""
    is_near = by_clock / _MOST_SPEED_RATIO <= by_frames <= by_clock * _MOST_SPEED_RATIO
    if is_near and by_clock < _QUICKEST_RESTART_SECONDS:
        return False
    return abs(by_frames - by_clock) > _RESTART_SECONDS


class HarqProcesses:
    """Tells a retransmission from a new block where the log does not: it follows a failure of the
    same process and size, or has a redundancy version other than 0."""

    def __init__(self) -> None:
        self._failed: dict[Hashable, tuple[int, Hashable, int]] = {}  # its slot, size and round

    def round_of(self, pusch: LoggedPusch, harq_id: Hashable, size: Hashable, rv: int) -> int:
        key = pusch.ue_id, harq_id
        slot, failed_size, failed_round = self._failed.pop(key, (0, None, 0))
        harq_round = int(rv != 0)
        is_waiting = failed_size == size and pusch.slot - slot <= _RESENT_WITHIN_SLOTS
        if is_waiting and (failed_round < _MOST_RESENDS or rv != 0):
            harq_round = failed_round + 1
        if pusch.outcome != "ack":
            self._failed[key] = pusch.slot, size, harq_round
        return harq_round
