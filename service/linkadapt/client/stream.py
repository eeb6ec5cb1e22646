"""One cell's `StreamSlots` call."""

import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from typing import Any, Self

import grpc

from linkadapt import wire
from linkadapt.checks import MAX_EARLIER_ROUNDS, MAX_SLOT, MAX_UINT32, instance, whole_number
from linkadapt.client.held_maps import HeldMaps
from linkadapt.client.lookup import FailedRound
from linkadapt.client.requests import feedback_fields, fill_plan, fill_selection, report_fields
from linkadapt.errors import InvalidInputError, LinkAdaptError, ServerError
from linkadapt.nr.tbs import MAX_PRBS, Allocation
from linkadapt.slot.fields import FOLLOW, TRANSMISSION
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import (
    Feedback,
    Follow,
    Group,
    MappedMcs,
    PlannedGroup,
    SlotAnswer,
    SlotDemand,
    SlotPlan,
    SrsReport,
    Transmission,
    Ue,
)

_CODES = {code.value[0]: code for code in grpc.StatusCode}


class SlotStream:
    """From `Client.stream`. Several slots may be in flight. Their answers come in order."""

    def __init__(
        self, stub: Any, cell_id: int, timeout_seconds: float, on_failure: Callable[[], None]
    ) -> None:
        self._cell_id, self._timeout_seconds, self._on_failure = (
            cell_id,
            timeout_seconds,
            on_failure,
        )
        self._outbox = SimpleQueue[pb.SlotRequest | None]()
        self._inbox = SimpleQueue[pb.SlotResponse | ServerError]()
        self._follows: list[pb.Follow] = []  # for the next message
        self._maps = HeldMaps()
        self._call = stub.StreamSlots(iter(self._outbox.get, None))
        threading.Thread(target=self._read, daemon=True).start()

    def follow(self, ues: Sequence[Ue], allocation: Allocation) -> None:
        """From the next `send` on, the answers carry these UEs' maps, until they are released.
        `allocation` has the band and the symbols of their grants."""
        FOLLOW.read(Follow(ues, allocation))
        message = pb.Follow()
        wire.fill_ues(message, allocation, ues)
        self._follows.append(message)
        self._maps.drop([ue.ue_id for ue in ues])

    def lookup(
        self,
        ue_id: int,
        slot: int,
        num_prbs: int | None = None,
        *,
        num_layers: int | None = None,
        buffer_bytes: int | None = None,
        reserved_res: int = 0,
        earlier: Sequence[Transmission] = (),
    ) -> MappedMcs | None:
        """A followed UE's MCS for a transmission in `slot`, or None if no valid map has one. It
        knows the maps that `receive` has taken, and the SINRs that `send` has.

        By default the grant has the best rank, and the width that carries most. With
        `buffer_bytes` it has about the fewest PRBs that carry those, up to that width or
        `num_prbs`.

        With `earlier` it is for the next round of a block of a UE with `harq`, on up to `num_prbs`.
        Each of those has its `allocation` and its measured SINR.
        """
        slot = whole_number("slot", slot, 0, MAX_SLOT)
        prbs = 0 if num_prbs is None else whole_number("num_prbs", num_prbs, 1, MAX_PRBS)
        layers = 0 if num_layers is None else whole_number("num_layers", num_layers, 1, 4)
        size = (
            0 if buffer_bytes is None else whole_number("buffer_bytes", buffer_bytes, 1, MAX_UINT32)
        )
        reserved_res = whole_number("reserved_res", reserved_res, 0, MAX_UINT32)
        held = self._maps.get(ue_id)
        if earlier:
            if size:
                raise InvalidInputError(
                    "buffer_bytes", "cannot be set with earlier, whose TBS stays"
                )
            rounds = _failed_rounds(earlier)
            return held.resend(slot, rounds, prbs, layers, reserved_res) if held else None
        return held.lookup(slot, prbs, layers, size, reserved_res) if held else None

    def send(
        self,
        slot: int | None,
        groups: Sequence[Group] = (),
        *,
        feedback: Sequence[Feedback] = (),
        reports: Sequence[SrsReport] = (),
        released_ue_ids: Sequence[int] = (),
        plan: SlotDemand | None = None,
    ) -> None:
        """Returns at once. The groups, and those of the `plan`, transmit in `slot`."""
        request = pb.SlotRequest()
        wire.fill(
            request,
            "",
            cell_id=self._cell_id,
            slot=slot,
            feedback=feedback_fields(feedback),
            srs_reports=report_fields(reports),
            released_ue_ids=released_ue_ids,
        )
        for index, group in enumerate(groups):
            instance(f"groups[{index}]", group, Group)
            try:
                fill_selection(request.groups.add(), group)
            except InvalidInputError as error:
                raise error.within(f"groups[{index}]") from None
        if plan is not None:
            try:
                fill_plan(request.plan, instance("", plan, SlotDemand))
            except InvalidInputError as error:
                raise error.within("plan") from None
        request.follow.extend(self._follows)
        self._follows = []
        self._maps.note_sent(request)
        self._outbox.put(request)

    def receive(self) -> SlotAnswer:
        """The next answer. A `ServerError` says that none came in time, or that none will."""
        try:
            reply = self._inbox.get(timeout=self._timeout_seconds)
        except Empty:
            reply = ServerError("DEADLINE_EXCEEDED", f"no answer in {self._timeout_seconds:g} s")
        else:
            if isinstance(reply, ServerError):
                self._inbox.put(reply)  # for every later call too
        if isinstance(reply, ServerError):
            self._on_failure()
            raise reply
        self._maps.note_received(reply)
        return SlotAnswer(
            slot=reply.slot if reply.HasField("slot") else None,
            results=tuple(
                as_error(one.error) if one.HasField("error") else wire.read_decision(one.decision)
                for one in reply.results
            ),
            applied=reply.applied,
            errors=tuple(map(as_error, reply.errors)),
            draining=reply.draining,
            plan=as_plan(reply.plan) if reply.HasField("plan") else None,
        )

    def _read(self) -> None:
        try:
            for reply in self._call:
                self._inbox.put(reply)
            self._inbox.put(ServerError("UNAVAILABLE", "the server has ended the stream"))
        except grpc.RpcError as error:
            self._inbox.put(ServerError(error.code().name, error.details() or ""))

    def close(self) -> None:
        self._outbox.put(None)
        self._call.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _failed_rounds(earlier: Sequence[Transmission]) -> list[FailedRound]:
    rounds = []
    for index, sent in enumerate(TRANSMISSION.read_each("earlier", earlier, MAX_EARLIER_ROUNDS)):
        if sent.allocation is None:
            raise InvalidInputError(f"earlier[{index}].allocation", "is missing")
        prbs = sent.allocation.num_prbs
        layers = sent.num_layers or 0
        rounds.append(
            FailedRound(sent.mcs_index, sent.effective_sinr_db, prbs, layers, sent.reserved_res)
        )
    return rounds


def as_plan(reply: pb.PlanSlotResponse) -> SlotPlan:
    groups = [
        PlannedGroup(group.start_prb, wire.read_decision(group.decision)) for group in reply.groups
    ]
    return SlotPlan(tuple(groups), tuple(map(as_error, reply.errors)))


def as_error(error: pb.Error) -> LinkAdaptError:
    code = _CODES.get(error.code, grpc.StatusCode.UNKNOWN)
    if code == grpc.StatusCode.INVALID_ARGUMENT:
        return InvalidInputError(*error.message.partition(": ")[::2])
    return ServerError(code.name, error.message)
