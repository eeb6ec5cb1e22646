"""The heaviest legal uses: the server's peak memory, and how long another cell's slot then takes.

    PYTHONPATH=tests python tests/benchmarks/neighbours.py

A process of its own sends the everyday cell's slots, one every 5 ms, while this one makes each use.
The Kubernetes file gives a server 1.5 GiB. Linux only.
"""

import multiprocessing
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np
from servers import SERVE, running

from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from linkadapt.wire import MAX_MESSAGE_BYTES
from serving import NACK, Stream, feedback_for, heavy_covariance, heavy_scoring, raw_request

PERIOD_SECONDS = 5e-3
OPTIONS = [("grpc.max_receive_message_length", MAX_MESSAGE_BYTES)]


def neighbour(address, pipe):
    """Answers each message on the pipe with its slots' seconds since the last."""
    cell, answers, seconds = LoadedCell(1, [], np.random.default_rng(1), "everyday"), [], []
    with grpc.insecure_channel(address) as channel:
        stream = Stream(LinkAdaptationServiceStub(channel), 900)
        while True:
            message, start = pb.SlotRequest.FromString(cell.following(answers)), time.perf_counter()
            answers = [stream.ask(message)]
            seconds.append(time.perf_counter() - start)
            if pipe.poll(max(PERIOD_SECONDS - seconds[-1], 0)):
                pipe.recv()
                pipe.send(seconds)
                seconds = []


def nothing(stub):
    time.sleep(10)


def scoring(stub):
    reports, request = heavy_scoring(2)
    stub.StoreSrs(reports)
    return Counter(score.error.message or "served" for score in stub.ScoreGroups(request).scores)


def covariances(stub):
    def ask(message):
        with Stream(stub) as stream:
            reply = stream.ask(message)
        return (reply.errors or [reply.results[0].error])[0].message or "served"

    messages = [heavy_covariance(10 + stream) for stream in range(4)]
    with ThreadPoolExecutor(len(messages)) as pool:
        return Counter(pool.map(ask, messages))


def add_ues(stub, cell_id, count):
    """Each gets a history and an outer loop. Returns the errors."""
    errors, feedback = Counter(), []
    with Stream(stub, 600) as stream:
        for first in range(0, count, 40):
            groups = [raw_request(measured_at=0) for _ in range(20)]
            for ue_id, ue in enumerate((ue for group in groups for ue in group.ues), first):
                ue.ue_id = ue_id
            reply = stream.ask(cell_id=cell_id, slot=4, groups=groups, feedback=feedback)
            errors.update(result.error.message or "served" for result in reply.results)
            feedback = [
                one for result in reply.results for one in feedback_for(result.decision, NACK)
            ]
    return errors


def thousand_ues(stub):
    return add_ues(stub, 3, 1000)


def hand_over(stub):
    for _ in range(5):
        state = stub.GetCellState(pb.GetCellStateRequest(cell_id=3))
        stub.SetCellState(state)
    return f"{len(state.ues)} UEs, five times"


def up_to_max_ues(stub):
    return add_ues(stub, 4, 50_000)


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with running(SERVE) as (server, address), grpc.insecure_channel(address, OPTIONS) as channel:
        ours, theirs = context.Pipe()
        other_cell = context.Process(target=neighbour, args=(address, theirs), daemon=True)
        other_cell.start()
        theirs.close()
        ours.send(None), ours.recv()
        for use in (nothing, scoring, covariances, thousand_ues, hand_over, up_to_max_ues):
            ours.send(None), ours.recv()
            outcome = use(LinkAdaptationServiceStub(channel))
            ours.send(None)
            slots_ms, status = 1e3 * np.array(ours.recv()), Path(f"/proc/{server.pid}/status")
            peak_mib = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) >> 10
            median, nearly_all, longest = np.quantile(slots_ms, [0.5, 0.99, 1])
            print(
                f"{use.__name__}: {peak_mib} MiB so far; the other cell's {len(slots_ms)} slots "
                f"took {median:.1f} ms, 99% {nearly_all:.1f}, at most {longest:.1f}; {outcome}",
                flush=True,
            )
        other_cell.terminate()
