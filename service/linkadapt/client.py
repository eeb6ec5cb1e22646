"""A small typed client, with the call of `LinkAdapter`."""

from collections.abc import Sequence
from typing import Self

import grpc

from linkadapt import wire
from linkadapt.adapt.types import Decision, Search, Ue
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.errors import InvalidInputError, ServerError, quoted
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub


class Client:
    """One connection to the server at `HOST:PORT`, for any number of threads."""

    def __init__(self, address: str = "127.0.0.1:50051", *, timeout_seconds: float = 10.0) -> None:
        self._address, self._timeout_seconds = address, timeout_seconds
        self._channel = grpc.insecure_channel(address)
        self._stub = LinkAdaptationServiceStub(self._channel)

    def select_mcs(
        self,
        channel: ChannelEstimate,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detectors: Sequence[str] = (),
        efficiency_weight: float = 1.0,
        search: Search | None = None,
    ) -> Decision:
        """Raises `InvalidInputError` for a bad request, and `ServerError` for a failed call."""
        if search not in wire.SEARCHES:
            raise InvalidInputError("search", f"{quoted(search)} is neither joint nor algorithm2")
        request = pb.SelectMcsRequest(search=wire.SEARCHES[search])
        names = [detectors] if isinstance(detectors, str) else detectors
        wire.fill(request, "", detectors=names, efficiency_weight=efficiency_weight)
        wire.fill_channel(request.channel, channel)
        wire.fill_from(request.allocation, "allocation.", allocation)
        for place, ue in enumerate(ues):
            wire.fill_from(request.ues.add(), f"ues[{place}].", ue)
        try:
            return wire.read_decision(self._stub.SelectMcs(request, timeout=self._timeout_seconds))
        except grpc.RpcError as error:
            details = error.details() or ""
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                raise InvalidInputError(*details.partition(": ")[::2]) from None
            raise ServerError(error.code().name, f"{self._address}: {details}") from error

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
