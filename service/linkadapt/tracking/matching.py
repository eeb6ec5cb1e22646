"""Finds the grant that each entry of feedback is for, and how its block was really sent."""

import math
from typing import Any

import numpy as np

from linkadapt.arrays import Record, Records, dtype_of
from linkadapt.decision.block_sizes import BlockFormat
from linkadapt.decision.candidates import CandidateCache
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.prefetching import prefetch
from linkadapt.request.feedback import NO_MCS, FeedbackEntry, UsedAllocation
from linkadapt.tracking.in_flight import GrantInFlight, InFlight, find_place, still_waits
from linkadapt.tracking.ue_table import UeArrays

# The deviation of the effective SINR on PRBs that have nothing in common with those asked about.
_OTHER_PRBS_DB = 1.5


class Change(Record):
    """How a block was sent, if not as granted."""

    is_changed: bool
    is_unknown: bool  # no such block exists, so its CRC tells nothing
    threshold_db: float  # these two as in `Link`
    width_db: float
    doubt_db: float  # from the PRBs that differ
    mcs_index: int
    block_format: BlockFormat


class Told(Record):
    entry: FeedbackEntry
    place: int  # of its grant in the ring, or −1 if that is unknown, answered or late
    is_unplaced: bool  # its UE must be looked up: that is not kept yet, or it has no grant
    row: int  # of its UE if it has no grant, or else BLANK_ROW
    change: Change


_TOLD = dtype_of(Told)


@one_type_kernel
def match(
    in_flight: InFlight,
    table: Handle[UeArrays],
    cell_id: np.uint64,
    entries: Records[FeedbackEntry],
    now: float,
) -> tuple[Records[Told], bool]:
    """Also whether they are complete. If not, some lack their `row`, or have only `is_changed` of
    their `change`."""
    feedback: Any = np.zeros(len(entries), _TOLD)
    arrays, is_complete = table.value, True
    ues, loops = arrays.ues, arrays.loops
    for index in range(len(entries)):
        told, entry = feedback[index], entries[index]
        place = find_place(in_flight, ues, cell_id, entry.decision_id, entry.ue_id)
        if place >= 0 and still_waits(in_flight.ring[place], ues, now):
            waiting = in_flight.ring[place]
            prefetch(loops, waiting.row, waiting.row + 1)
            has_other_mcs = entry.used_mcs != NO_MCS and entry.used_mcs != waiting.grant.mcs_index
            told.change.is_changed = has_other_mcs or entry.used_allocation.num_prbs > 0
            told.place, told.is_unplaced = place, not ues[waiting.row].is_kept
        else:
            told.place, told.is_unplaced = -1, entry.stands_alone
        told.entry = entry
        is_complete &= not (told.is_unplaced or told.change.is_changed)
    return feedback, is_complete


def find_changes(
    feedback: Records[Told], ring: Records[GrantInFlight], candidates: CandidateCache
) -> None:
    """Fills the `change` of each entry whose block was not that of its grant."""
    entries, changes, tables = feedback["entry"], feedback["change"], list(candidates.mcs_tables)
    for index in np.flatnonzero(changes["is_changed"]).tolist():
        place, mcs = feedback["place"].item(index), entries["used_mcs"].item(index)
        if mcs == NO_MCS:
            mcs = ring["grant"]["mcs_index"].item(place)
        sent = asked = BlockFormat._make(ring["block_format"].item(place))
        used, common_share = UsedAllocation._make(entries["used_allocation"].item(index)), 1.0
        if used.num_prbs:
            sent = asked._replace(
                num_prbs=used.num_prbs,
                num_symbols=used.num_symbols,
                dmrs_res_per_prb=used.dmrs_res_per_prb,
                overhead_res_per_prb=used.overhead_res_per_prb,
            )
            common_share = _common_share(
                ring["group"]["start_prb"].item(place), asked.num_prbs, used
            )
        allocation, table = sent.allocation, tables[asked.table]
        if mcs >= len(candidates.mcs_tables[table]) or asked.reserved_res >= allocation.data_res:
            changes["is_changed"][index], changes["is_unknown"][index] = False, True
            continue
        block = candidates.whole_table(allocation, table, asked.num_layers, asked.reserved_res)
        changes["is_unknown"][index] = not block["is_decodable"][mcs]
        changes["threshold_db"][index] = block["threshold_db"][mcs]
        changes["width_db"][index] = block["width_db"][mcs]
        changes["doubt_db"][index] = _OTHER_PRBS_DB * math.sqrt(1 - common_share)
        changes["mcs_index"][index], changes["block_format"][index] = mcs, sent


def _common_share(start_prb: int, num_prbs: int, used: UsedAllocation) -> float:
    """The PRBs that both allocations have, over the geometric mean of their sizes."""
    end_prb = min(start_prb + num_prbs, used.start_prb + used.num_prbs)
    return max(end_prb - max(start_prb, used.start_prb), 0) / math.sqrt(num_prbs * used.num_prbs)
