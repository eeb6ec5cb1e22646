"""One UE that a stream follows: the groups that make its map, and the blocks that its maps
promised."""

from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

from linkadapt.admission import admit
from linkadapt.arrays import Records
from linkadapt.cell.cell import Cell
from linkadapt.channel.precoders import STANDARD_RANKS
from linkadapt.channel.soundings import Soundings
from linkadapt.columns import HOST_SIDE, MAP_SIDE, NONE, SRS_REPORTS
from linkadapt.configuration import Configuration
from linkadapt.learning.pusch import SentBlock
from linkadapt.maps.steps import McsSteps
from linkadapt.maps.turns import Turns
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.groups import check_group
from linkadapt.slot.rows import AllocationRequest, FeedbackRequest, GroupRequest, UeRequest
from linkadapt.variants.ports import PortChannel
from linkadapt.variants.shortlist import Codebooks

_WIDTH_RATIO = 4  # from one width of a map to the next


class Shape(NamedTuple):
    """Of a grant."""

    num_layers: int
    num_prbs: int


class Promise(NamedTuple):
    """What one map's entries were decided as."""

    slot: int  # the first that its grants can be for
    shapes: Sequence[Shape]
    blocks: Records[SentBlock]


class FollowedUe:
    def __init__(
        self, ue: UeRequest, allocation: AllocationRequest, steps: McsSteps, turns: Turns
    ) -> None:
        self.ue = ue
        self.allocation = allocation
        self.steps = steps
        self.turns = turns
        self.latest_layers = ue.num_layers  # that its feedback named
        self.mapped_in = NONE  # the slot in which its map was last made, or was found impossible
        self.mapped_at = 0.0  # the same on the cell's clock
        self.promises: list[Promise] = []  # of its last two maps, the newer one first
        self._precoders: tuple[Soundings | None, list[int]] = None, []  # the best of each rank

    def take_in(self, entry: FeedbackRequest, latest_slot: int) -> None:
        """What the entry leaves unsaid is as the UE is followed, and what it says then holds."""
        has_maps = self.turns.has_maps(latest_slot if entry.slot == NONE else entry.slot)
        entry.side = MAP_SIDE if has_maps else HOST_SIDE
        if entry.table == NONE:
            entry.table = self.ue.table
        if entry.power_headroom is not None:
            self.ue.power_headroom = entry.power_headroom
        elif self.ue.power_headroom is not None:
            entry.full_power_prbs = self.ue.power_headroom.full_power_prbs
        self.latest_layers = entry.num_layers = entry.num_layers or self.latest_layers

    def promised_block(self, entry: FeedbackRequest) -> bytes:
        """The `SentBlock` that is most like this transmission, of the map that it was granted by.
        Empty if it has had none."""
        if not self.promises:
            return b""
        is_older = NONE < entry.slot < self.promises[0].slot
        _, shapes, blocks = self.promises[-1 if is_older else 0]
        num_prbs = entry.used_prbs or self.allocation.num_prbs
        distances = [
            (abs(layers - self.latest_layers), max(prbs / num_prbs, num_prbs / prbs))
            for layers, prbs in shapes
        ]
        nearest = distances.index(min(distances))
        return blocks[nearest : nearest + 1].tobytes()

    def groups(self, cell: Cell, configuration: Configuration, slot: int) -> list[GroupRequest]:
        """One for each rank, on the whole band. With a codebook, each has its rank's best precoder,
        or none while the UE is served from measured SINRs."""
        codebook = self.ue.srs and self.ue.srs.codebook
        plain = self._admitted(self.ue.num_layers, False, cell, configuration, slot)
        if not codebook:
            return [plain]
        if plain.source != SRS_REPORTS:
            ranks = range(2, 1 + (1 if self.ue.transform_precoding else codebook.max_rank or 1))
            return [plain, *(self._admitted(n, False, cell, configuration, slot) for n in ranks)]
        if self._precoders[0] is not plain.ues[0].soundings:
            group = self._admitted(1, True, cell, configuration, slot)
            requested = SlotColumns.of([group])
            ports = PortChannel.of(requested, group, configuration.receiver)
            best = Codebooks(requested, group, ports, configuration).best_of_each_rank()
            self._precoders = plain.ues[0].soundings, best
        groups = []
        for precoder in self._precoders[1]:
            groups.append(
                self._admitted(STANDARD_RANKS[precoder], False, cell, configuration, slot)
            )
            groups[-1].ues[0].codebook_places = (precoder,)
        return groups

    def _admitted(
        self, layers: int, is_open: bool, cell: Cell, configuration: Configuration, slot: int
    ) -> GroupRequest:
        ue = copy(self.ue)
        ue.num_layers = layers
        if ue.srs is not None and not is_open:
            ue.srs = copy(ue.srs)
            ue.srs.codebook = None
        group = alone(ue, self.allocation, configuration)
        group.slot = slot
        admit(group, cell, configuration.mcs_tables)
        return group


def alone(
    ue: UeRequest, allocation: AllocationRequest, configuration: Configuration
) -> GroupRequest:
    """The checked group of one UE, on any PRBs of a band."""
    group = GroupRequest()
    group.allocation = allocation
    group.ues = [ue]
    group.is_mapped = True
    group.min_prbs = 1 if ue.transform_precoding else None  # for the sizes that it may have
    check_group(group, configuration)
    return group


def widths_of(group: GroupRequest) -> list[int]:
    """Rising. Between them the SINR is nearly linear in the logarithm of the width, since they
    include the one at which the UE's power runs out."""
    widths = {1, group.num_prbs, max(int(min(group.ues[0].full_power_prbs, group.num_prbs)), 1)}
    num_prbs = group.num_prbs
    while (num_prbs := round(num_prbs / _WIDTH_RATIO)) > 2:
        widths.add(num_prbs)
    if group.min_prbs:
        widths = {group.sizes[bisect_right(group.sizes, width) - 1] for width in widths}
    return sorted(widths)
