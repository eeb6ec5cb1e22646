"""From request messages to the checked values of `linkadapt.adapt`."""

from collections.abc import Callable
from functools import cache

import numpy as np

from linkadapt import wire
from linkadapt.adapt import checks
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.decide import Plan
from linkadapt.adapt.engine import Crc
from linkadapt.adapt.group import Estimate, Group
from linkadapt.arrays import Complex
from linkadapt.channel import srs as fapi
from linkadapt.channel.srs import SrsReport, SrsUse
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb

StoredReport = Callable[[int, int], SrsReport | None]  # by cell and UE
_MAX_PLANS, _MAX_KEY_BYTES = 512, 2048
_MAX_POWER_OFFSET_DB, _MAX_PRECODER = 100, 1e3
_ACK, _NACK, _DTX = wire.OUTCOMES.values()


class GroupReader:
    """Schedulers repeat all of a request but its channel and ids, so that is checked only once."""

    def __init__(self, catalogue: Catalogue, stored_report: StoredReport) -> None:
        self.catalogue, self._stored_report = catalogue, stored_report
        self._plans: dict[bytes, tuple[Plan, Allocation]] = {}

    def read(self, request: pb.SelectMcsRequest, cell_id: int, slot: int | None) -> Group:
        """Consumes `request`. `slot` counts if it has none of its own."""
        checks.check_group_size(len(request.ues))
        if request.HasField("slot"):
            slot = request.slot
        if slot is not None and slot > checks.MAX_SLOT:
            checks.check_cell_and_slot(cell_id, slot)
        channel = request.channel if request.HasField("channel") else None
        ue_ids, offsets, sources = _take_identities(request)
        plan, allocation = self._plan(request)
        if len(set(ue_ids)) < len(ue_ids) or offsets.count(None) < len(offsets):
            checks.check_identities(ue_ids, offsets)
        if channel is None:
            estimate = Estimate.of_reports(
                self._uses(plan, cell_id, ue_ids, sources), allocation, slot
            )
        elif sources:
            raise InvalidInputError(f"ues[{min(sources)}].srs", "cannot be set with channel")
        else:
            estimate = Estimate.of(wire.read_channel(channel), allocation, plan, slot)
        return Group(plan, estimate, cell_id, ue_ids, offsets, slot)

    def _plan(self, request: pb.SelectMcsRequest) -> tuple[Plan, Allocation]:
        key = request.SerializeToString()
        if (known := self._plans.get(key)) is None:
            allocation = wire.read_allocation(request.allocation)
            plan = self.catalogue.plan(
                allocation,
                [wire.read_ue(ue) for ue in request.ues],
                request.detectors,
                request.efficiency_weight if request.HasField("efficiency_weight") else 1.0,
                wire.read_enum("search", request.search, wire.SEARCHES),
            )
            known = plan, allocation
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            if len(key) <= _MAX_KEY_BYTES:
                self._plans[key] = known
        return known

    def _uses(
        self, plan: Plan, cell_id: int, ue_ids: list[int], sources: dict[int, pb.SrsSource]
    ) -> list[SrsUse]:
        uses, starts = [], plan.ladders.layer_starts.tolist()
        for place, ue_id in enumerate(ue_ids):
            source = sources.get(place)
            if source is not None and source.HasField("report"):
                report = read_report(f"ues[{place}].srs.report", source.report)
            elif (stored := self._stored_report(cell_id, ue_id)) is not None:
                report = stored
            else:
                cause = f"is missing, and ues[{place}] has no SRS report, neither given nor stored"
                raise InvalidInputError("channel.h", cause)
            try:
                uses.append(_use(report, source, starts[place + 1] - starts[place]))
            except InvalidInputError as error:
                raise error.within(f"ues[{place}]") from None
        return uses


def _take_identities(
    request: pb.SelectMcsRequest,
) -> tuple[list[int], list[float | None], dict[int, pb.SrsSource]]:
    """Clears all that changes from slot to slot, and returns the UEs' part of it."""
    ue_ids, offsets, sources = [], list[float | None](), {}
    for place, ue in enumerate(request.ues[:]):  # a list is faster to walk
        ue_ids.append(ue.ue_id)
        ue.ue_id = 0
        if ue.HasField("bmdr_offset"):
            offsets.append(ue.bmdr_offset)
            ue.ClearField("bmdr_offset")
        else:
            offsets.append(None)
        if ue.HasField("srs"):
            sources[place] = ue.srs
            ue.ClearField("srs")
    request.cell_id = 0
    request.ClearField("channel")
    request.ClearField("slot")
    return ue_ids, offsets, sources


def _use(report: SrsReport, source: pb.SrsSource | None, layers: int) -> SrsUse:
    ports, offset_db = len(report.iq), 0.0
    if source is not None:
        offset_db = checks.number(
            "srs.power_offset_db",
            source.power_offset_db,
            -_MAX_POWER_OFFSET_DB,
            _MAX_POWER_OFFSET_DB,
        )
    if source is None or not source.HasField("precoder"):
        if layers > ports:
            raise InvalidInputError("num_layers", f"is {layers}, and the report has {ports} ports")
        return SrsUse(report, offset_db, _port_by_port(ports, layers))
    precoder = wire.read_tensor("srs.precoder", source.precoder)
    if precoder.shape != (ports, layers):
        cause = f"shape {precoder.shape} is not the report's ports by num_layers, {(ports, layers)}"
        raise InvalidInputError("srs.precoder", cause)
    with np.errstate(invalid="ignore", over="ignore"):
        if not (abs(precoder) <= _MAX_PRECODER).all():
            raise InvalidInputError(
                "srs.precoder", f"holds NaN or a magnitude above {_MAX_PRECODER:g}"
            )
    return SrsUse(report, offset_db, precoder.astype(np.complex128))


@cache
def _port_by_port(ports: int, layers: int) -> Complex:
    return np.asarray(np.eye(ports, layers, dtype=np.complex128) / np.sqrt(layers))


def read_report(field: str, message: pb.SrsReport) -> SrsReport:
    try:
        report = fapi.read_report(
            checks.whole_number("slot", message.slot, 0, checks.MAX_SLOT),
            message.iq_representation,
            (message.num_ports, message.num_antennas, message.num_prgs),
            message.channel_matrix,
            message.prg_size,
            message.start_prb,
            message.snr_db,
        )
        if not message.HasField("snr_db"):
            raise InvalidInputError("snr_db", "is missing, and the matrix has no scale without it")
        if not message.HasField("slot"):
            raise InvalidInputError("slot", "is missing")
    except InvalidInputError as error:
        raise error.within(field) from None
    return report


def read_crc(place: int, message: pb.Feedback) -> Crc | None:
    """None for DTX and for a retransmission, which tell the outer loop nothing."""
    if (outcome := message.outcome) not in (_ACK, _NACK, _DTX):
        cause = f"{outcome} is not a known value" if outcome else "is not set"
        raise InvalidInputError(f"feedback[{place}].outcome", cause)
    if outcome == _DTX or message.harq_round:
        return None
    used_mcs = message.used_mcs if message.HasField("used_mcs") else None
    return message.decision_id, message.ue_id, outcome == _ACK, used_mcs
