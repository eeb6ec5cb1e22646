"""The share of a loaded cell's answers that are there 2, 3 and 4 slots later, from the C client
over a Unix socket. Our server and an empty one take turns.

    make -C deploy/cpp
    python tests/benchmarks/real_time.py deploy/cpp/build/loaded_cell

A rate is held if at least nine answers in ten are there after 4 slots.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack

import grpc
import numpy as np
from servers import SERVE, empty_server, running

from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.bench.traffic import multipath_channels, requests_for
from linkadapt.v1 import link_adaptation_pb2 as pb

RATES, TURNS, SLOTS, HELD = (400, 600, 800, 1000, 1200, 1400, 1600, 2000), 3, 4000, 0.9


def shares(program, rate, address):
    result = json.loads(
        subprocess.run(
            [program, str(rate), str(SLOTS), address], stdout=subprocess.PIPE, check=False
        ).stdout
    )
    return [result[f"within_{slots}_slots"] for slots in (2, 3, 4)]


def main(program, stack):
    folder, rng = stack.enter_context(tempfile.TemporaryDirectory()), np.random.default_rng(1)
    _, ours = stack.enter_context(running([*SERVE, "--listen", f"unix:{folder}/ours"]))
    channel = stack.enter_context(grpc.insecure_channel(ours))
    (request,) = requests_for(multipath_channels(1, 24, 16, 4, rng), [])
    slot = pb.SlotRequest.FromString(LoadedCell(1, [], rng, "plain").following([]))
    _, empty = stack.enter_context(empty_server(channel, request, slot, f"unix:{folder}/empty"))
    for rate in RATES:
        turns = [[shares(program, rate, one) for one in (ours, empty)] for _ in range(TURNS)]
        means = np.mean(turns, axis=0)
        texts = [", ".join(f"{share:.1%}" for share in own) for own in means]
        print(f"{rate} slots a second: {texts[0]}, and an empty server {texts[1]}", flush=True)
        if means[0, -1] < HELD:
            break


if __name__ == "__main__":
    with ExitStack() as resources:
        main(sys.argv[1], resources)
