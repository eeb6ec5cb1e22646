"""The maps of a stream's followed UEs, and the newest SINRs that were sent for them."""

from collections.abc import Iterable
from dataclasses import dataclass

from linkadapt.client.lookup import HeldMap, Measurement
from linkadapt.v1 import link_adaptation_pb2 as pb


@dataclass
class _Followed:
    # The number of the message that names it. The answers before that one have outdated maps.
    since: int
    held: HeldMap | None = None
    measured: Measurement | None = None


class HeldMaps:
    def __init__(self) -> None:
        self._ues: dict[int, _Followed] = {}
        self._num_sent = 0
        self._num_received = 0

    def get(self, ue_id: int) -> HeldMap | None:
        followed = self._ues.get(ue_id)
        return followed.held if followed else None

    def drop(self, ue_ids: Iterable[int]) -> None:
        for ue_id in ue_ids:
            self._ues.pop(ue_id, None)

    def note_sent(self, request: pb.SlotRequest) -> None:
        for entry in request.feedback:
            followed = self._ues.get(entry.ue_id)
            if followed and entry.HasField("sinr_db") and entry.outcome != entry.OUTCOME_DTX:
                followed.measured = Measurement(
                    slot=entry.slot if entry.HasField("slot") else request.slot,
                    sinr_db=entry.sinr_db,
                    is_failure=entry.outcome == entry.OUTCOME_NACK,
                    num_prbs=entry.used_allocation.num_prbs,
                    num_layers=entry.num_layers,
                )
                if followed.held:
                    followed.held.take_in(followed.measured)
        self.drop(request.released_ue_ids)
        for follow in request.follow:
            self._ues |= {ue.ue_id: _Followed(self._num_sent) for ue in follow.ues}
        self._num_sent += 1

    def note_received(self, reply: pb.SlotResponse) -> None:
        for message in reply.maps:
            followed = self._ues.get(message.ue_id)
            if followed and followed.since <= self._num_received:
                held = HeldMap(message)
                if followed.measured:
                    held.take_in(followed.measured)
                followed.held = held
        self._num_received += 1
