"""Asks the engine what it would have granted each new block of a log, on the same PRBs.

It is told only what the scheduler knew at that grant. It learns from the transmissions as they
were really sent, since ours never were.
"""

from collections import deque
from collections.abc import Callable

from linkadapt.cell.cells import Cells
from linkadapt.cell.quota import StateLimits
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.decided import DecidedGroup
from linkadapt.decision.grants import GRANT_FIELDS
from linkadapt.engine import Engine, Slot
from linkadapt.errors import InvalidInputError, LimitError
from linkadapt.kernels.loading import compile_missing_kernels
from linkadapt.nr.tbs import Allocation
from linkadapt.replay.logs.logged import CRC_LAG_SLOTS, LoggedPusch
from linkadapt.replay.sample import Sample
from linkadapt.slot.feedback import read_entry
from linkadapt.slot.groups import read_group
from linkadapt.slot.rows import FeedbackRequest, GroupRequest
from linkadapt.values import Feedback, Group, Ue

MAX_CELLS = 256
# A call costs as much as three transmissions. So slots with fewer are asked about together, with
# what was known for the first, unless a longer pause than this lies between them.
_WORTH_A_CALL = 3
_MOST_PAUSE_SLOTS = 5
_MOST_ASKED = 256
_MOST_UNHEARD = 1 << 13
_SLOT_SECONDS = 5e-4  # only for the expiry of UEs that have left
_MCS_INDEX = GRANT_FIELDS.index("mcs_index")
OnGrant = Callable[[LoggedPusch], None]


class Shadow:
    """`on_grant` gets each new block, once its `our_mcs_index` is settled."""

    def __init__(self, configuration: Configuration, sample: Sample, on_grant: OnGrant) -> None:
        self._configuration = configuration
        self._sample = sample
        self._on_grant = on_grant
        self._cells: dict[int, _ShadowCell] = {}
        compile_missing_kernels()

    def add(self, pusch: LoggedPusch) -> None:
        if (cell := self._cells.get(pusch.cell_id)) is None:
            if len(self._cells) == MAX_CELLS:
                raise LimitError(f"line {pusch.line}", f"passes the limit of {MAX_CELLS} cells")
            cell = _ShadowCell(self._configuration, self._sample, self._on_grant)
            self._cells[pusch.cell_id] = cell
        cell.add(pusch)

    def finish(self) -> None:
        for cell in self._cells.values():
            cell.finish()


class _ShadowCell:
    def __init__(self, configuration: Configuration, sample: Sample, on_grant: OnGrant) -> None:
        self._newest_slot = 0
        cells = Cells(StateLimits(), lambda: self._newest_slot * _SLOT_SECONDS)
        self._engine = Engine(configuration, cells)
        self._sample = sample
        self._on_grant = on_grant
        self._ungranted: list[LoggedPusch] = []
        self._unheard = deque[LoggedPusch]()

    def add(self, pusch: LoggedPusch) -> None:
        if ungranted := self._ungranted:
            pause_slots = abs(pusch.slot - ungranted[-1].slot)
            is_enough = len(ungranted) >= (_WORTH_A_CALL if pause_slots else _MOST_ASKED)
            if is_enough or pause_slots > _MOST_PAUSE_SLOTS:
                self._grant()
        self._ungranted.append(pusch)
        self._newest_slot = max(self._newest_slot, pusch.slot)
        if len(self._unheard) > _MOST_UNHEARD:
            self._unheard.clear()
            cause = f"follows {_MOST_UNHEARD} transmissions in which the slots did not advance"
            raise LimitError(f"line {pusch.line}", cause)

    def finish(self) -> None:
        if self._ungranted:
            self._grant()
        self._run(self._newest_slot, [])

    def _grant(self) -> None:
        first_granted_in = min([pusch.slot - pusch.k2_slots for pusch in self._ungranted])
        new_blocks = [pusch for pusch in self._ungranted if pusch.harq_round == 0]
        self._run(first_granted_in - CRC_LAG_SLOTS, new_blocks)
        self._unheard += self._ungranted
        self._ungranted = []

    def _run(self, known_until: int, new_blocks: list[LoggedPusch]) -> None:
        heard = []
        while self._unheard and self._unheard[0].slot <= known_until:
            heard.append(self._unheard.popleft())
        asked = [pusch for pusch in new_blocks if pusch.mcs_index is not None]
        slot = Slot(
            cell_id=0,
            feedback=list(map(self._as_feedback, heard)),
            groups=list(map(self._as_group, asked)),
            dry_run=True,
            with_candidates=False,
        )
        result = self._engine.run(slot)
        for pusch, decided in zip(asked, result.groups, strict=True):
            if isinstance(decided, DecidedGroup):
                pusch.our_mcs_index = decided.grants[0][_MCS_INDEX]
            elif not isinstance(decided, InvalidInputError):  # which a UE with no SINR yet gets
                raise decided
        for pusch in new_blocks:
            self._on_grant(pusch)
        if heard:
            ours = [NONE if one.our_mcs_index is None else one.our_mcs_index for one in heard]
            self._sample.add(heard[0].cell_id, result.applied.reported, ours)

    def _as_feedback(self, pusch: LoggedPusch) -> FeedbackRequest:
        entry = Feedback(
            decision_id=0,
            ue_id=pusch.ue_id,
            outcome=pusch.outcome,
            harq_round=pusch.harq_round,
            used_mcs=pusch.mcs_index,
            sinr_db=pusch.sinr_db,
            slot=pusch.slot,
            used_allocation=_allocation_of(pusch),
            mcs_table=pusch.mcs_table,
            num_layers=pusch.num_layers,
            power_headroom=pusch.power_headroom,
            tbs_bits=pusch.tbs_bits,
        )
        try:
            return read_entry(entry, 0, self._engine.configuration)
        except InvalidInputError as error:
            field = error.field.rpartition(".")[2]
            raise InvalidInputError(f"line {pusch.line}", f"{field} {error.cause}") from None

    def _as_group(self, pusch: LoggedPusch) -> GroupRequest | InvalidInputError:
        ue = Ue(pusch.ue_id, pusch.num_layers, pusch.mcs_table, power_headroom=pusch.power_headroom)
        try:
            group = read_group(
                Group(_allocation_of(pusch), [ue]), self._engine.configuration, pusch.slot
            )
        except InvalidInputError as error:
            return error
        group.ues[0].is_in_shadow = True
        return group


def _allocation_of(pusch: LoggedPusch) -> Allocation:
    return Allocation(
        pusch.num_prbs, pusch.num_symbols, pusch.dmrs_res_per_prb, start_prb=pusch.start_prb
    )
