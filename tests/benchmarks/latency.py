"""Round trips of the reference request, against an empty server and Sionna's decision.

    python tests/benchmarks/latency.py [the built C++ scheduler]

All are taken in turns, so that a change in the machine's speed hits them alike.
"""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np
from reference import SERVE, running, seconds, sionnas_decision, umi_groups
from threadpoolctl import threadpool_limits

from linkadapt.bench.load import Summary, stream_caller, unary_caller
from linkadapt.bench.traffic import SlotTraffic, requests_for
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

GROUPS, TURNS = 256, 16


def empty_server(channel, request):
    stub = LinkAdaptationServiceStub(channel)
    replies = (
        stub.SelectMcs(request),
        next(stub.StreamSlots(iter([pb.SlotRequest(groups=[request])]))),
    )
    script = Path(__file__).with_name("empty_server.py")
    return running(
        [sys.executable, script, *(reply.SerializeToString().hex() for reply in replies)]
    )


def show(name, ours, empty):
    print(
        f"{name}: p50 {ours.p50_us:.0f} µs against {empty.p50_us:.0f} "
        f"({ours.p50_us / empty.p50_us:.2f} times), p99 {ours.p99_us:.0f} against "
        f"{empty.p99_us:.0f} ({ours.p99_us / empty.p99_us:.2f} times), "
        f"{ours.within_500_us:.0%} within 500 µs against {empty.within_500_us:.0%}"
    )


def from_cpp(program, address):
    options = [
        "--slots=5000",
        "--deadline-us=100000",
        "--period-us=0",
        "--groups=256",
        "--srs-period=0",
    ]
    result = json.loads(subprocess.check_output([program, *options, address]))
    return Summary(
        result["answered"], result["p50_us"], result["p99_us"], result["within_500_us"], 0
    )


def main(stack):
    rng = np.random.default_rng(1)
    h = umi_groups(GROUPS, rng)
    requests, decide = requests_for(h, []), sionnas_decision(1)
    _, address = stack.enter_context(running(SERVE))
    ours = stack.enter_context(grpc.insecure_channel(address))
    _, empty_address = stack.enter_context(empty_server(ours, requests[0]))
    empty = stack.enter_context(grpc.insecure_channel(empty_address))
    callers = {"Sionna": lambda count: [seconds(decide, one[None]) for one in h[: count // 8]]}
    for name, channel in (("", ours), ("empty ", empty)):
        callers[name + "unary"] = stack.enter_context(unary_caller(channel, requests))
        traffic = SlotTraffic(requests, 1, rng)
        callers[name + "stream"] = stack.enter_context(stream_caller(channel, traffic))
    trips = {name: [] for name in callers}
    for turn in range(1 + TURNS):
        for name, call in callers.items():
            trips[name] += call(GROUPS)[: GROUPS * (turn > 0)]
    took = {name: Summary.of(values, 1) for name, values in trips.items()}
    added, sionna = took["unary"].p50_us - took["empty unary"].p50_us, took["Sionna"].p50_us
    print(f"SelectMcs adds {added:.0f} µs: {added / sionna:.2f} of Sionna's {sionna:.0f} µs")
    for name in ("unary", "stream"):
        show(name, took[name], took["empty " + name])
    for program in sys.argv[1:]:
        show("stream from C++", from_cpp(program, address), from_cpp(program, empty_address))


if __name__ == "__main__":
    with threadpool_limits(1), ExitStack() as resources:
        main(resources)
