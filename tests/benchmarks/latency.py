"""Round trips of single requests, against an empty server and Sionna's decision.

    python tests/benchmarks/latency.py [the built C++ scheduler]

A request has 4 UEs on 16 antennas. The usual ones have 24 PRBs and `qam256`. The varied ones have 4
to 100 PRBs, and `qam64` or `qam256`. All are taken in turns, so that a change in the machine's
speed hits them alike.
"""

import itertools
import json
import subprocess
import sys
from contextlib import ExitStack

import grpc
import numpy as np
from reference import seconds, sionnas_decision, umi_groups
from servers import SERVE, empty_server, running
from threadpoolctl import threadpool_limits

from linkadapt.bench.load import Summary, stream_caller, unary_caller
from linkadapt.bench.traffic import SlotTraffic, requests_for
from linkadapt.v1 import link_adaptation_pb2 as pb

GROUPS, TURNS, MOST_PRBS = 256, 16, 100
TABLES = {1: "qam64", 2: "qam256"}  # by Sionna's index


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


def varied(rng):
    """Each request with its channel and Sionna's table index."""
    wide, cases = umi_groups(GROUPS // 4, rng, MOST_PRBS), []
    for index in range(8 * GROUPS):
        h, table = (
            wide[index % len(wide), None, : rng.integers(4, MOST_PRBS + 1)],
            rng.choice([1, 2]),
        )
        (request,) = requests_for(h, [])
        for ue in request.ues:
            ue.mcs_table = TABLES[table]
        cases.append((request, h, int(table)))
    return cases


def main(stack):
    rng = np.random.default_rng(1)
    h = umi_groups(GROUPS, rng)
    requests, decide = requests_for(h, []), sionnas_decision()
    _, address = stack.enter_context(running(SERVE))
    ours = stack.enter_context(grpc.insecure_channel(address))
    _, empty_address = stack.enter_context(
        empty_server(ours, requests[0], pb.SlotRequest(groups=requests[:1]))
    )
    empty = stack.enter_context(grpc.insecure_channel(empty_address))
    cases = varied(rng)
    turns = itertools.cycle(cases)
    callers = {
        "Sionna unary": lambda count: [seconds(decide, one[None]) for one in h[: count // 8]],
        "Sionna varied": lambda count: [
            seconds(decide, *next(turns)[1:]) for _ in range(count // 8)
        ],
    }
    for name, channel in (("", ours), ("empty ", empty)):
        callers[name + "unary"] = stack.enter_context(unary_caller(channel, requests))
        callers[name + "varied"] = stack.enter_context(unary_caller(channel, [c[0] for c in cases]))
        traffic = SlotTraffic(requests, 1, rng)
        callers[name + "stream"] = stack.enter_context(stream_caller(channel, traffic))
    trips = {name: [] for name in callers}
    for turn in range(1 + TURNS):
        for name, call in callers.items():
            trips[name] += call(GROUPS)[: GROUPS * (turn > 0)]
    took = {name: Summary.of(values, 1) for name, values in trips.items()}
    for name in ("unary", "varied"):
        added, sionna = (
            took[name].p50_us - took["empty " + name].p50_us,
            took["Sionna " + name].p50_us,
        )
        print(
            f"{name}: SelectMcs adds {added:.0f} µs, {added / sionna:.2f} of Sionna's {sionna:.0f}"
        )
    for name in ("unary", "varied", "stream"):
        show(name, took[name], took["empty " + name])
    for program in sys.argv[1:]:
        show("stream from C++", from_cpp(program, address), from_cpp(program, empty_address))


if __name__ == "__main__":
    with threadpool_limits(1), ExitStack() as resources:
        main(resources)
