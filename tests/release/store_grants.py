"""Stores the first release's replies to varied requests, for test_grants.py.

PYTHONPATH=tests python tests/release/store_grants.py
"""

import json
import tempfile
from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np

from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from release import varied
from release.checkout import FIRST, STORED, checked_out
from serving import ServerProcess

STORED_REQUESTS = 300


def start(stack, environment, bundle):
    environment = environment | {"LINKADAPT_MCS_TABLES": json.dumps(varied.MCS_TABLES)}
    options = "--models", bundle, "--detectors", ",".join(varied.DETECTORS)
    server = stack.enter_context(ServerProcess(*options, env=environment))
    return LinkAdaptationServiceStub(stack.enter_context(grpc.insecure_channel(server.address)))


def store(stub, rng):
    request = pb.ScoreGroupsRequest(
        groups=[varied.stateless_request(rng, 4) for _ in range(STORED_REQUESTS)]
    )
    messages = {"request": request, "reply": stub.ScoreGroups(request)}
    np.savez_compressed(
        STORED / "grants.npz",
        **{
            name: np.frombuffer(one.SerializeToString(), np.uint8) for name, one in messages.items()
        },
    )


if __name__ == "__main__":
    with ExitStack() as resources:
        release = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        released = checked_out(FIRST, release)
        models = varied.with_common_order(release / "models", release / "with-common-order")
        store(start(resources, released, models), np.random.default_rng(1))
