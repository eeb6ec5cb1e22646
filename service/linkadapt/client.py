"""A small typed client, with the calls of `LinkAdapter`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import grpc

from linkadapt import wire
from linkadapt.adapt.checks import one_of
from linkadapt.adapt.types import Decision, LinkMapping, LinkPrediction, Search, Ue
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.errors import InvalidInputError, ServerError
from linkadapt.nr.tbs import Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub


class Client:
    """One connection to the server at `HOST:PORT`, for any number of threads.

    A bad request raises `InvalidInputError`, and a failed call `ServerError`.
    """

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
        """As `LinkAdapter.select_mcs`."""
        search = None if search is None else one_of("search", search, Search)
        request = pb.SelectMcsRequest(search=wire.SEARCHES[search])
        names = [detectors] if isinstance(detectors, str) else detectors
        wire.fill(request, "", detectors=names, efficiency_weight=efficiency_weight)
        wire.fill_group(request, channel, allocation, ues)
        with self._errors():
            return wire.read_decision(self._stub.SelectMcs(request, timeout=self._timeout_seconds))

    def predict_link(
        self,
        channel: ChannelEstimate,
        allocation: Allocation,
        ues: Sequence[Ue],
        *,
        detector: str = "",
        mapping: LinkMapping = "bmdr",
    ) -> tuple[LinkPrediction, ...]:
        """As `LinkAdapter.predict_link`."""
        request = pb.PredictLinkRequest(
            mapping=wire.MAPPINGS[one_of("mapping", mapping, LinkMapping)]
        )
        wire.fill(request, "", detector=detector)
        wire.fill_group(request, channel, allocation, ues)
        with self._errors():
            return wire.read_links(self._stub.PredictLink(request, timeout=self._timeout_seconds))

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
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
