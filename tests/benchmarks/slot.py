"""The server's processor time for a loaded cell's slot, beside a release's and an empty server's.

    PYTHONPATH=tests python tests/benchmarks/slot.py 5aee53d

`bench/loaded_cell.py` describes the cell. The servers take turns, so drift hits them alike, and
a ratio is the median of the turns'. The time is that of the whole process, gRPC included.
Linux only.
"""

import ctypes
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from queue import SimpleQueue

import grpc
import numpy as np
from reference import SERVE, empty_server, running

from linkadapt.bench.load import SERVICE_PATH, check_answer
from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.bench.traffic import multipath_channels, requests_for
from linkadapt.v1 import link_adaptation_pb2 as pb
from release.compare import check_out

TURNS, SLOTS, FIRST_SLOTS = 40, 100, 1500
# By name: the slots in flight, and the seconds from one to the next.
PACES = {"400 a second": (1, 1 / 400), "one after another": (1, 0.0), "flat out": (4, 0.0)}
IN_THE_PUBLIC_WAY = """
import runpy, linkadapt.server.streaming
linkadapt.server.streaming._exchange_on = lambda context: None
runpy.run_module("linkadapt", run_name="__main__")
"""


class Served:
    def __init__(self, stack, server):
        process, address = stack.enter_context(server)
        self.channel, self.clock = (
            stack.enter_context(grpc.insecure_channel(address)),
            ctypes.c_int(),
        )
        ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(self.clock))
        self.cell, self.outbox, self.answers = (
            LoadedCell(1, [], np.random.default_rng(1)),
            SimpleQueue(),
            [],
        )
        self.replies = self.channel.stream_stream(SERVICE_PATH + "StreamSlots")(
            iter(self.outbox.get, None)
        )
        stack.callback(self.outbox.put, None)
        self.run(FIRST_SLOTS, *PACES["flat out"])

    def run(self, slots, in_flight, period):
        """The processor's seconds for each slot."""
        start, used = time.perf_counter(), time.clock_gettime(self.clock.value)
        for slot in range(slots + in_flight - 1):
            if slot < slots:
                message, self.answers = self.cell.following(self.answers), []
                time.sleep(max(start + slot * period - time.perf_counter(), 0))
                self.outbox.put(message)
            if slot >= in_flight - 1:
                self.answers.append(check_answer(pb.SlotResponse.FromString(next(self.replies))))
        return (time.clock_gettime(self.clock.value) - used) / slots


def main(commit, stack):
    folder, rng = Path(stack.enter_context(tempfile.TemporaryDirectory())), np.random.default_rng(1)
    check_out(commit, folder)
    servers = {
        "ours": (ours := Served(stack, running(SERVE))),
        commit: Served(
            stack, running(SERVE, env=os.environ | {"PYTHONPATH": str(folder / "service")})
        ),
    }
    (request,) = requests_for(multipath_channels(1, 24, 16, 4, rng), [])
    slot = pb.SlotRequest.FromString(LoadedCell(2, [], rng).following([]))
    servers["public"] = Served(
        stack, running([sys.executable, "-c", IN_THE_PUBLIC_WAY, *SERVE[3:]])
    )
    servers["empty"] = Served(stack, empty_server(ours.channel, request, slot))
    for pace, options in PACES.items():
        turns = [[one.run(SLOTS, *options) for one in servers.values()] for _ in range(TURNS)]
        own, released, public, empty = 1e6 * np.transpose(turns)
        own_us, released_us, empty_us = np.median([own, released, empty], axis=1)
        print(
            f"{pace}: {own_us:.0f} µs, {commit} {released_us:.0f}, an empty server {empty_us:.0f}"
        )
        share, above = np.median([own / released, (own - empty) / (released - empty)], axis=1)
        print(f"  {share:.3f} of the release's, and {above:.3f} above the empty server")
        print(f"  {1 - np.median(own / public):.0%} less than in grpcio's public way")


if __name__ == "__main__":
    with ExitStack() as resources:
        main(sys.argv[1], resources)
