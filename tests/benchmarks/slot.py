"""The server's processor time for a loaded cell's slot, and what it adds to an empty `SelectMcs`,
each beside the previous release's. Also what `harq` on every UE and `--record` add to an everyday
slot.

    PYTHONPATH=tests python tests/benchmarks/slot.py

`bench/loaded_cell.py` describes the three cells. The servers take turns, so drift hits them alike,
and a ratio is the median of the turns'. The time is that of the whole process, gRPC included, with
each slot sent once the last is answered. Linux only.
"""

import ctypes
import tempfile
import time
from contextlib import ExitStack
from queue import SimpleQueue
from typing import get_args

import grpc
import numpy as np
from servers import SERVE, empty_server, released_server, running

from linkadapt.bench.load import SERVICE_PATH, check_answer, unary_caller
from linkadapt.bench.loaded_cell import LoadedCell, Traffic
from linkadapt.bench.traffic import multipath_channels, requests_for
from linkadapt.v1 import link_adaptation_pb2 as pb
from release.checkout import SECOND

TURNS = 20
SLOTS = {"plain": 100, "everyday": 30, "open": 15}  # in a turn
FIRST_TURNS = 10  # in which the cell learns its UEs
CALLS = 100


class Served:
    def __init__(self, stack, server):
        process, address = stack.enter_context(server)
        self.channel = stack.enter_context(grpc.insecure_channel(address))
        clock = ctypes.c_int()
        ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock))
        self._stack, self.clock = stack, clock.value

    def slots(self, cell, count):
        """Yields the processor's seconds for a slot, as the mean of each `count`."""
        outbox, answers = SimpleQueue(), []
        replies = self.channel.stream_stream(SERVICE_PATH + "StreamSlots")(iter(outbox.get, None))
        self._stack.callback(outbox.put, None)
        while True:
            used = time.clock_gettime(self.clock)
            for _ in range(count):
                outbox.put(cell.following(answers))
                answers = [check_answer(pb.SlotResponse.FromString(next(replies)))]
            yield (time.clock_gettime(self.clock) - used) / count


def cell_of(cell_id, traffic, with_harq=False):
    return LoadedCell(cell_id, [], np.random.default_rng(1), traffic, with_harq)


def compare_slots(name, *streams):
    turns = [[next(stream) for stream in streams] for _ in range(FIRST_TURNS + TURNS)]
    ours_us, released_us = 1e6 * np.transpose(turns[FIRST_TURNS:])
    print(
        f"{name}: {np.median(ours_us):.0f} µs against {np.median(released_us):.0f}, "
        f"{np.median(ours_us / released_us):.3f} times"
    )


def compare_calls(stack, ours, released):
    requests = requests_for(multipath_channels(CALLS, 24, 16, 4, np.random.default_rng(1)), [])
    slot = pb.SlotRequest(groups=requests[:1])
    empty = Served(stack, empty_server(ours.channel, requests[0], slot))
    callers = [
        stack.enter_context(unary_caller(server.channel, requests))
        for server in (ours, released, empty)
    ]
    turns = [[np.median(call(CALLS)) for call in callers] for _ in range(1 + TURNS)]
    ours_us, released_us, empty_us = 1e6 * np.transpose(turns[1:])
    print(
        f"SelectMcs: adds {np.median(ours_us - empty_us):.0f} µs to {np.median(empty_us):.0f} "
        f"against {np.median(released_us - empty_us):.0f}, "
        f"{np.median((ours_us - empty_us) / (released_us - empty_us)):.3f} times"
    )


def main(release, stack):
    ours, released = Served(stack, running(SERVE)), Served(stack, released_server(release))
    for cell_id, traffic in enumerate(get_args(Traffic), 1):
        both = [side.slots(cell_of(cell_id, traffic), SLOTS[traffic]) for side in (ours, released)]
        compare_slots(traffic, *both)
    cells = cell_of(10, "everyday", with_harq=True), cell_of(11, "everyday")
    both = [ours.slots(cell, SLOTS["everyday"]) for cell in cells]
    compare_slots("everyday with harq, against without", *both)
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    recording = Served(stack, running([*SERVE, "--record", folder]))
    both = [side.slots(cell_of(12, "everyday"), SLOTS["everyday"]) for side in (recording, ours)]
    compare_slots("everyday with --record, against without", *both)
    compare_calls(stack, ours, released)


if __name__ == "__main__":
    with ExitStack() as resources:
        main(SECOND, resources)
