"""A small typed client, with the calls of `LinkAdapter`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import grpc

from linkadapt import wire
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.checks import instance, one_of
from linkadapt.client.requests import feedback_fields, fill_plan, fill_selection, report_fields
from linkadapt.client.stream import SlotStream, as_error, as_plan
from linkadapt.errors import InvalidInputError, ServerError
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from linkadapt.values import (
    Decision,
    Feedback,
    Group,
    GroupScore,
    LinkMapping,
    LinkPrediction,
    Search,
    SlotDemand,
    SlotPlan,
    SrsReport,
    Ue,
    WeightedUe,
)

_MOVES_ON = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)


def connect(address: str, credentials: grpc.ChannelCredentials | None) -> grpc.Channel:
    options: list[tuple[str, int | str]] = [
        ("grpc.max_receive_message_length", wire.MAX_MESSAGE_BYTES),
        # A replica that is replaced keeps its name and not its address. gRPC would wait 30 s.
        ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ]
    if credentials is None:
        return grpc.insecure_channel(address, options)
    if address.startswith(("unix:", "unix-abstract:")):
        # gRPC would look for the socket's path among the certificate's names.
        options.append(("grpc.default_authority", "localhost"))
    return grpc.secure_channel(address, credentials, options)


class _Replica(NamedTuple):
    place: int  # among the addresses
    channel: grpc.Channel
    stub: Any


class Client:
    """A connection to the server at `HOST:PORT` or `unix:PATH`, for any number of threads.

    With several addresses it stays with one replica, and moves to the next when that one fails to
    answer. `credentials`, from `grpc.ssl_channel_credentials`, turn on TLS. A bad request raises
    `InvalidInputError`, and a failed call `ServerError`.
    """

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50051",
        *,
        timeout_seconds: float = 10.0,
        credentials: grpc.ChannelCredentials | None = None,
    ) -> None:
        self._addresses = [address] if isinstance(address, str) else list(address)
        if not self._addresses:
            raise InvalidInputError("address", "is empty")
        self._credentials, self._timeout_seconds = credentials, timeout_seconds
        self._replica = self._connect(0)

    def select_mcs(
        self,
        channel: ChannelEstimate | None,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detectors: Sequence[str] = (),
        efficiency_weight: float = 1.0,
        search: Search | None = None,
        cell_id: int = 0,
        slot: int | None = None,
        min_prbs: int | None = None,
        max_layers: int | None = None,
    ) -> Decision:
        """As `LinkAdapter.select_mcs`."""
        request = pb.SelectMcsRequest()
        wire.fill(request, "", cell_id=cell_id, slot=slot)
        group = Group(
            allocation, ues, channel, detectors, efficiency_weight, search, min_prbs, max_layers
        )
        fill_selection(request, group)
        return wire.read_decision(self._call("SelectMcs", request))

    def score_groups(
        self, groups: Sequence[Group], *, cell_id: int = 0, slot: int | None = None
    ) -> tuple[GroupScore, ...]:
        """As `LinkAdapter.score_groups`."""
        request = pb.ScoreGroupsRequest()
        for index, group in enumerate(groups):
            message = request.groups.add()
            wire.fill(message, "", cell_id=cell_id, slot=slot)
            try:
                fill_selection(message, instance("", group, Group))
            except InvalidInputError as error:
                raise error.within(f"groups[{index}]") from None
        return tuple(
            GroupScore(None, as_error(score.error), 0.0)
            if score.HasField("error")
            else GroupScore(wire.read_decision(score.decision), None, score.expected_bits)
            for score in self._call("ScoreGroups", request).scores
        )

    def plan_slot(
        self,
        allocation: Allocation,
        ues: Sequence[WeightedUe],
        *,
        detectors: Sequence[str] = (),
        cell_id: int = 0,
        slot: int | None = None,
        max_layers: int | None = None,
        max_grants: int | None = None,
        max_nonlinear_prbs: int | None = None,
    ) -> SlotPlan:
        """As `LinkAdapter.plan_slot`."""
        request = pb.PlanSlotRequest()
        wire.fill(request, "", cell_id=cell_id, slot=slot)
        demand = SlotDemand(allocation, ues, detectors, max_layers, max_grants, max_nonlinear_prbs)
        fill_plan(request, demand)
        return as_plan(self._call("PlanSlot", request))

    def predict_link(
        self,
        channel: ChannelEstimate,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detector: str = "",
        mapping: LinkMapping = "bmdr",
        cell_id: int = 0,
    ) -> tuple[LinkPrediction, ...]:
        """As `LinkAdapter.predict_link`."""
        request = pb.PredictLinkRequest(
            mapping=wire.MAPPINGS[one_of("mapping", mapping, LinkMapping)]
        )
        wire.fill(request, "", detector=detector, cell_id=cell_id)
        wire.fill_group(request, channel, allocation, ues)
        return wire.read_links(self._call("PredictLink", request))

    def report_feedback(self, feedback: Sequence[Feedback], *, cell_id: int = 0) -> int:
        """As `LinkAdapter.report_feedback`."""
        request = pb.ReportFeedbackRequest()
        wire.fill(request, "", cell_id=cell_id, feedback=feedback_fields(feedback))
        return int(self._call("ReportFeedback", request).applied)

    def store_srs(self, reports: Sequence[SrsReport], *, cell_id: int = 0) -> int:
        """As `LinkAdapter.store_srs`."""
        request = pb.StoreSrsRequest()
        wire.fill(request, "", cell_id=cell_id, reports=report_fields(reports))
        return int(self._call("StoreSrs", request).stored)

    def release_ues(self, ue_ids: Sequence[int], *, cell_id: int = 0) -> int:
        """As `LinkAdapter.release_ues`."""
        request = pb.ReleaseUesRequest()
        wire.fill(request, "", cell_id=cell_id, ue_ids=ue_ids)
        return int(self._call("ReleaseUes", request).released)

    def stream(self, cell_id: int = 0) -> SlotStream:
        """Opens a cell's stream. Once that has failed, the next one opens on the next replica."""
        replica = self._replica

        def move_on() -> None:
            if self._replica is replica and len(self._addresses) > 1:
                self._replica = self._connect((replica.place + 1) % len(self._addresses))

        return SlotStream(replica.stub, cell_id, self._timeout_seconds, move_on)

    def _call(self, method: str, request: Any) -> Any:
        replica, untried = self._replica, len(self._addresses)
        while True:
            try:
                return getattr(replica.stub, method)(request, timeout=self._timeout_seconds)
            except grpc.RpcError as error:
                code, details, untried = error.code(), error.details() or "", untried - 1
                if code == grpc.StatusCode.INVALID_ARGUMENT:
                    raise InvalidInputError(*details.partition(": ")[::2]) from None
                if code not in _MOVES_ON or not untried:
                    address = self._addresses[replica.place]
                    raise ServerError(code.name, f"{address}: {details}") from error
            replica = self._replica = self._connect((replica.place + 1) % len(self._addresses))

    def _connect(self, place: int) -> _Replica:
        """A new channel looks the name up anew. The one before closes when its last call ends."""
        channel = connect(self._addresses[place], self._credentials)
        return _Replica(place, channel, LinkAdaptationServiceStub(channel))

    def close(self) -> None:
        self._replica.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
