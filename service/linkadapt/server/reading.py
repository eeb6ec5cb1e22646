"""From request messages to checked requests."""

from typing import NamedTuple

from linkadapt import checks, wire
from linkadapt.arrays import Bits, Records
from linkadapt.channel import srs
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.pieces import Piece
from linkadapt.channel.srs import UnscaledReport
from linkadapt.decision.plan import GroupPlan
from linkadapt.errors import InvalidInputError
from linkadapt.request.configuration import Configuration
from linkadapt.request.feedback import FeedbackEntry, entry_of
from linkadapt.request.group import Estimate, FromReports, GroupRequest, given_estimate
from linkadapt.request.open_request import Openings, check_openings, has_needs
from linkadapt.request.patterns import MAX_KEY_BYTES, Library
from linkadapt.request.sources import CheckedSource, with_report
from linkadapt.v1 import link_adaptation_pb2 as pb

_MAX_PLANS = 512  # the cache is then emptied: each holds its group's MCS candidates
_STORED_REPORT = CheckedSource()
_OUTCOMES = {number: name for name, number in wire.OUTCOMES.items()}


class _Identities(NamedTuple):
    """The part of a request's UEs that changes from slot to slot."""

    ue_ids: list[int]
    bmdr_offsets: list[float | None]
    sources: dict[int, pb.SrsSource]  # by the UE's index


class _Planned(NamedTuple):
    plan: GroupPlan
    pilots: Pilots
    openings: Openings | None


class GroupReader:
    """Schedulers repeat all of a request but its channel, its place in the band and its ids, so
    the rest is checked only once."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        # Of requests without a codebook, and of those with one.
        self._plans: tuple[dict[bytes, _Planned], ...] = ({}, {})
        self.library = Library()

    def remember(self, key: Bits, read: GroupRequest) -> None:
        """Its pattern, unless its `key` is empty. A full library gives way to a new one."""
        if len(key) and not self.library.add(key, read):
            self.library = Library()

    def read(self, message: pb.SelectMcsRequest, cell_id: int, slot: int | None) -> GroupRequest:
        """Consumes `message`. `slot` counts if it has none of its own."""
        checks.check_group_size(len(message.ues))
        if message.HasField("slot"):
            slot = message.slot
        if slot is not None and slot > checks.MAX_SLOT:
            checks.check_cell_and_slot(cell_id, slot)
        given = message.channel if message.HasField("channel") else None
        start_prb = message.allocation.start_prb
        ue_ids, offsets, sources = _take_identities(message)
        has_codebook = bool(sources) and any(one.HasField("codebook") for one in sources.values())
        plan, pilots, openings = self._plan(message, has_codebook)
        checks.check_start_prb(start_prb, pilots.num_prbs)
        if len(set(ue_ids)) < len(ue_ids) or offsets.count(None) < len(offsets):
            checks.check_identities(ue_ids, offsets)
        channel: Estimate | FromReports
        if given is None or not given.HasField("h"):
            by_ue = [_STORED_REPORT] * len(ue_ids)
            for index, source in sources.items():
                by_ue[index] = _read_source(f"ues[{index}].srs", source)
            channel = FromReports(by_ue, None if given is None else wire.read_noise(given))
        elif sources:
            raise InvalidInputError(f"ues[{min(sources)}].srs", "cannot be set with channel")
        else:
            channel = given_estimate(wire.read_channel(given), plan, pilots, slot)
        return GroupRequest(
            plan, cell_id, slot, start_prb, pilots, ue_ids, offsets, channel, openings
        )

    def _plan(self, message: pb.SelectMcsRequest, has_codebook: bool) -> _Planned:
        message.cell_id = message.allocation.start_prb = 0
        message.ClearField("channel")
        message.ClearField("slot")
        key = message.SerializeToString()
        if known := self._plans[has_codebook].get(key):
            return known
        allocation, ues = (
            wire.read_allocation(message.allocation),
            list(map(wire.read_ue, message.ues)),
        )
        min_prbs = message.min_prbs if message.HasField("min_prbs") else None
        choice = (
            message.detectors,
            message.efficiency_weight if message.HasField("efficiency_weight") else 1.0,
            wire.read_enum("search", message.search, wire.SEARCHES),
        )
        if has_codebook or min_prbs is not None or any(map(has_needs, ues)):
            openings = check_openings(self.configuration, allocation, ues, min_prbs, *choice)
            known = _Planned(openings.stand_in(), Pilots.of(allocation), openings)
            if not has_codebook:  # its buffers and retransmissions would crowd the others out
                return known
        else:
            plan = self.configuration.plan(allocation, ues, *choice)
            known = _Planned(plan, Pilots.of(allocation), None)
        if len(plans := self._plans[has_codebook]) >= _MAX_PLANS:
            plans.clear()
        if len(key) <= MAX_KEY_BYTES:
            plans[key] = known
        return known


def _take_identities(message: pb.SelectMcsRequest) -> _Identities:
    """Also clears them in `message`."""
    taken = _Identities([], [], {})
    for index, ue in enumerate(message.ues[:]):  # a list is faster to walk
        taken.ue_ids.append(ue.ue_id)
        ue.ue_id = 0
        if ue.HasField("bmdr_offset"):
            taken.bmdr_offsets.append(ue.bmdr_offset)
            ue.ClearField("bmdr_offset")
        else:
            taken.bmdr_offsets.append(None)
        if ue.HasField("srs"):
            taken.sources[index] = ue.srs
            ue.ClearField("srs")
    return taken


def _read_source(field: str, message: pb.SrsSource) -> CheckedSource:
    report = read_report(f"{field}.report", message.report) if message.HasField("report") else None
    precoder = codebook = None
    if message.HasField("precoder"):
        precoder = wire.read_tensor(f"{field}.precoder", message.precoder)
    if message.HasField("codebook"):
        codebook = wire.read_codebook(f"{field}.codebook", message.codebook)
    return with_report(field, report, message.power_offset_db, precoder, codebook)


def read_report(field: str, message: pb.SrsReport) -> Records[Piece] | UnscaledReport:
    try:
        layout = srs.Layout(
            message.iq_representation,
            message.num_ports,
            message.num_antennas,
            message.num_prgs,
            message.prg_size,
            message.start_prb,
        )
        unscaled = srs.read_report(
            checks.whole_number("slot", message.slot, 0, checks.MAX_SLOT),
            layout,
            message.channel_matrix,
            message.estimate_noise if message.HasField("estimate_noise") else None,
        )
        report = unscaled.at_snr(message.snr_db) if message.HasField("snr_db") else unscaled
        if not message.HasField("slot"):
            raise InvalidInputError("slot", "is missing")
    except InvalidInputError as error:
        raise error.within(field) from None
    return report


def read_feedback(index: int, message: pb.Feedback) -> FeedbackEntry | None:
    has = message.HasField
    sinr_db, slot = (
        message.sinr_db if has("sinr_db") else None,
        message.slot if has("slot") else None,
    )
    used = wire.read_allocation(message.used_allocation) if has("used_allocation") else None
    try:
        if (outcome := _OUTCOMES.get(message.outcome)) is None:
            if message.outcome:
                raise InvalidInputError("outcome", f"{message.outcome} is not a known value")
            if message.decision_id or sinr_db is None:
                raise InvalidInputError("outcome", "is not set")
        checks.check_transmission(sinr_db, slot, used)
    except InvalidInputError as error:
        raise error.within(f"feedback[{index}]") from None
    used_mcs = message.used_mcs if has("used_mcs") else None
    return entry_of(
        message.decision_id,
        message.ue_id,
        outcome,
        message.harq_round,
        used_mcs,
        sinr_db,
        slot,
        used,
    )
