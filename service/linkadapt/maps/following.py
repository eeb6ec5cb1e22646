"""The UEs that one stream follows, and which of them get a new map with a slot's answer.

A map costs about as much as a few grants, and a batch of them much more than that at its start. So
each slot that passes earns some work, and a batch waits until all of it has been earned. In a quiet
cell every change then gets its map within about 20 slots. In a busy one the maps come less often,
and lookups follow the newest SINRs by themselves. No clock has a say, so a replay gives the same
maps.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from weakref import WeakValueDictionary

from linkadapt.cell.cell import Cell
from linkadapt.checks import MAX_FOLLOWED, MAX_SLOT
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.maps.followed import FollowedUe, alone
from linkadapt.maps.steps import McsSteps
from linkadapt.maps.turns import Turns
from linkadapt.slot.rows import FeedbackRequest, FollowRequest

MAP_LIFE_SLOTS = 640
LEAD_SLOTS = 8  # from a message to the first grants of its maps: 4 to answer, and 4 to grant
# An idle UE's map is renewed with any batch from this age on, and starts one at the second.
_RENEWABLE_SLOTS = MAP_LIFE_SLOTS // 4
_RENEWED_SLOTS = MAP_LIFE_SLOTS // 2
_MOST_MAPS = 32  # in one answer, so that it holds up the next for a few milliseconds at most
# Work counts in maps of one rank.
_WORK_PER_SLOT = 0.35  # at 30 kHz, up to 700 maps a second
_WORK_PER_BATCH = 2.5
_MOST_SAVED_WORK = 100.0


class Following:
    """One thread at a time may use it."""

    def __init__(self) -> None:
        self.ues: dict[int, FollowedUe] = {}  # by id
        self.slot = 0  # of the latest message that told one
        self._cell_id = 0
        self._steps = WeakValueDictionary[tuple[object, ...], McsSteps]()  # that its UEs share
        self._work = _MOST_SAVED_WORK

    def is_of(self, cell_id: int) -> bool:
        """Whether it follows any UE of this cell."""
        return bool(self.ues) and cell_id == self._cell_id

    def follow(self, request: FollowRequest, cell_id: int, configuration: Configuration) -> None:
        """All of its UEs, or none and an error."""
        if self.ues and not self.is_of(cell_id):
            raise InvalidInputError("", f"this stream follows the UEs of cell {self._cell_id}")
        if len(self.ues.keys() | {ue.ue_id for ue in request.ues}) > MAX_FOLLOWED:
            raise InvalidInputError("ues", f"a stream follows up to {MAX_FOLLOWED}: release some")
        new = {}
        for index, ue in enumerate(request.ues):
            try:
                checked = alone(copy(ue), request.allocation, configuration).ues[0]
                if checked.srs and checked.srs.codebook and checked.num_layers != 1:
                    raise InvalidInputError("num_layers", "cannot be set with srs.codebook")
            except InvalidInputError as error:
                field = error.field.removeprefix("ues[0].")
                raise InvalidInputError(f"ues[{index}].{field}", error.cause) from None
            resending = checked.max_rounds > 1, checked.rv_sequence
            kind = checked.limits, request.allocation.data_res_per_prb, resending
            steps = self._steps.get(kind) or McsSteps.of(ue, request.allocation, configuration)
            self._steps[kind] = steps
            ue.table = checked.table
            turns = Turns(configuration.map_share, cell_id, ue.ue_id)
            new[ue.ue_id] = FollowedUe(ue, request.allocation, steps, turns)
        self.ues |= new
        self._cell_id = cell_id

    def release(self, ue_ids: Iterable[int]) -> None:
        for ue_id in ue_ids:
            self.ues.pop(ue_id, None)

    def promised_blocks(self, feedback: Sequence[FeedbackRequest]) -> list[bytes]:
        """For the entries of transmissions that may have been granted by a map, which is for a UE
        with no partners. Tells each where its own lies."""
        blocks = list[bytes]()
        for entry in feedback:
            if entry.decision_id == 0 and (followed := self.ues.get(entry.ue_id)):
                followed.take_in(entry, self.slot)
                if not entry.num_partners and (block := followed.promised_block(entry)):
                    entry.described = len(blocks)
                    blocks.append(block)
        return blocks

    def due(self, cell: Cell, slot: int) -> list[FollowedUe]:
        """The UEs to map in this slot, those with the oldest maps first."""
        self._work += _WORK_PER_SLOT * max(slot - self.slot, 0)
        self._work = min(self._work, _MOST_SAVED_WORK)
        self.slot = slot
        waiting = []
        is_urgent = is_wanted = False
        for followed, used_at in zip(self.ues.values(), cell.used_at(self.ues), strict=True):
            age = slot - followed.mapped_in if followed.mapped_in != NONE else MAX_SLOT
            age = abs(age)  # The last message's slot may have been wrong.
            has_maps = followed.turns.has_maps
            if not has_maps(followed.mapped_in + LEAD_SLOTS) and has_maps(slot + LEAD_SLOTS):
                age = MAX_SLOT  # Its turn begins.
            has_changed = used_at > followed.mapped_at
            is_urgent |= age >= _RENEWED_SLOTS or (has_changed and not followed.promises)
            is_wanted |= has_changed
            if has_changed or age >= _RENEWABLE_SLOTS:
                waiting.append((age if followed.promises else MAX_SLOT, followed))
        work = _WORK_PER_BATCH + min(len(waiting), _MOST_MAPS)
        if not (is_urgent or (is_wanted and work <= self._work)):
            return []
        waiting.sort(key=lambda pair: -pair[0])
        return [followed for _, followed in waiting[:_MOST_MAPS]]

    def count_batch(self, num_ranks: int) -> None:
        """Urgent maps may leave a debt."""
        self._work = max(self._work - _WORK_PER_BATCH - num_ranks, -_MOST_SAVED_WORK)
