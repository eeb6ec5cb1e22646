"""A stream is served alike through gRPC's batches and through grpcio's public way."""

import time

import pytest

from linkadapt.server import streaming
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import Stream, raw_request, serving


@pytest.fixture(params=["in batches", "in the public way"])
def exchanges(request, monkeypatch):
    """What each stream has found of grpcio's internals."""
    found, exchange_on = [], streaming._exchange_on

    def recorded(context):
        found.append(exchange_on(context if request.param == "in batches" else object()))
        return found[-1]

    monkeypatch.setattr(streaming, "_exchange_on", recorded)
    yield
    assert {one is not None for one in found} == {request.param == "in batches"}


def test_replies_keep_their_order_and_the_stream_ends_well(exchanges):
    messages = [pb.SlotRequest(slot=slot, groups=[raw_request()]) for slot in range(50)]
    with serving() as (_, stub):
        call = stub.StreamSlots(iter(messages), timeout=60)
        assert [reply.slot for reply in call] == list(range(50))
        assert call.code().name == "OK"


def test_a_cancelled_stream_gives_its_place_up(exchanges):
    with serving() as (server, stub):
        with Stream(stub) as stream:
            assert [stream.ask(slot=slot).slot for slot in range(3)] == [0, 1, 2]
            assert len(server._admission.streams) == 1
            stream.call.cancel()
            end = time.monotonic() + 30
            while server._admission.streams and time.monotonic() < end:
                time.sleep(0.01)
        assert not server._admission.streams
