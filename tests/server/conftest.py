import itertools

import grpc
import pytest

from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

_cells = itertools.count(1000)


@pytest.fixture(scope="session")
def connection(server):
    with grpc.insecure_channel(server.address) as channel:
        yield channel


@pytest.fixture(scope="session")
def stub(connection):
    return LinkAdaptationServiceStub(connection)


@pytest.fixture
def cell():
    """One that no other test uses."""
    return next(_cells)
