"""Feedback with no decision id, as groups. Deciding those tells what the UEs' stored SRS reports
promise for each transmission, so that it teaches as one of our grants would."""

from collections.abc import Sequence
from typing import NamedTuple

from linkadapt.admission import admit
from linkadapt.cell.cell import Cell
from linkadapt.columns import NONE, SRS_REPORTS
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.slot.groups import check_group
from linkadapt.slot.rows import FeedbackRequest, GroupRequest, UeRequest


class SentGroup(NamedTuple):
    request: GroupRequest
    entries: list[FeedbackRequest | None]  # of its UEs, where the feedback has one


def sent_groups(
    feedback: Sequence[FeedbackRequest], cell: Cell, configuration: Configuration
) -> list[SentGroup]:
    """Entries of the same slot, PRBs and UEs make one group. One that the reports do not serve is
    left out, and is then taken to be like its UE's latest grant."""
    by_group: dict[tuple[object, ...], dict[int, FeedbackRequest]] = {}
    for entry in feedback:
        is_known = entry.used_prbs and entry.ue_id in cell.ues.soundings
        if is_known and entry.decision_id == 0 and entry.described == NONE and not entry.is_dtx:
            ue_ids = frozenset((entry.ue_id, *entry.partner_ue_ids))
            # With no slot, each entry is of another one.
            slot = id(entry) if entry.slot == NONE else entry.slot
            key = slot, entry.used_start_prb, entry.used_prbs, ue_ids
            by_group.setdefault(key, {}).setdefault(entry.ue_id, entry)
    groups = [_as_group(entries, cell, configuration) for entries in by_group.values()]
    return [group for group in groups if group is not None]


def _as_group(
    by_ue: dict[int, FeedbackRequest], cell: Cell, configuration: Configuration
) -> SentGroup | None:
    first = next(iter(by_ue.values()))
    assert first.used_allocation is not None
    ue_ids = [first.ue_id, *first.partner_ue_ids]
    entries = [by_ue.get(ue_id) for ue_id in ue_ids]
    group = GroupRequest()
    group.allocation = first.used_allocation
    group.ues = [_as_ue(*pair, cell, configuration) for pair in zip(ue_ids, entries, strict=True)]
    try:
        check_group(group, configuration)
        admit(group, cell, configuration.mcs_tables)
    except InvalidInputError:
        return None
    group.slot = first.slot  # which may be before that of a report
    latest = cell.latest_grant(first.ue_id)
    names = configuration.detectors.names
    usual = [
        place for place in group.allowed_detectors if latest and names[place] == latest.detector
    ]
    group.allowed_detectors = tuple(usual) or group.allowed_detectors[:1]
    return SentGroup(group, entries) if group.source == SRS_REPORTS else None


def _as_ue(
    ue_id: int, entry: FeedbackRequest | None, cell: Cell, configuration: Configuration
) -> UeRequest:
    ue = UeRequest()
    ue.ue_id = ue_id
    table = 0
    if latest := cell.latest_grant(ue_id):
        table = latest.table
        ue.num_layers = latest.num_layers
        ue.full_power_prbs = latest.full_power_prbs
        ue.power_offset_db = latest.power_offset_db
        ue.target_bler = latest.target_bler
    if entry is not None:
        table = table if entry.table == NONE else entry.table
        ue.num_layers = entry.num_layers or ue.num_layers
        ue.full_power_prbs = entry.full_power_prbs or ue.full_power_prbs
        if 0 <= entry.used_mcs < len(configuration.mcs_tables.rows[table]):
            ue.fixed_mcs = entry.used_mcs
    ue.mcs_table, ue.transform_precoding, ue.pi2_bpsk = configuration.mcs_tables.keys[table]
    return ue
