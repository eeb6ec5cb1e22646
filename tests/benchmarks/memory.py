"""A warm start, and the server's resident memory over a million decisions for 10,000 UEs. Linux.

    PYTHONPATH=tests python tests/benchmarks/memory.py

Each UE has a stored SRS report, a history and an outer loop. One grant in eight gets no feedback.
"""

import re
import time
from pathlib import Path
from queue import SimpleQueue

import grpc
import numpy as np
from servers import SERVE, running

from linkadapt.bench.traffic import multipath_channels
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import ACK, NACK, srs_report

CELLS, GROUPS, DECISIONS = 25, 100, 1_000_000


def resident_mb(process):
    return (
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        * 1024
        / 1e6
    )


def load(process, stub, rng):
    h = multipath_channels(GROUPS, 24, 16, 4, rng)
    reports = [srs_report(h[ue // 4, ..., ue % 4, None], ue_id=ue) for ue in range(4 * GROUPS)]
    ues = [pb.Ue(ue_id=ue, mcs_table="qam256") for ue in range(4 * GROUPS)]
    groups = [
        pb.SelectMcsRequest(allocation={"num_prbs": 24}, ues=ues[at : at + 4])
        for at in range(0, len(ues), 4)
    ]
    outbox, feedback = SimpleQueue(), {}
    replies = stub.StreamSlots(iter(outbox.get, None))
    for turn in range(DECISIONS // GROUPS):
        slot, cell_id = divmod(turn, CELLS)
        message = pb.SlotRequest(
            cell_id=cell_id, slot=slot + 4, groups=groups, feedback=feedback.get(cell_id)
        )
        for report in reports if slot % 10 == 0 else ():
            report.slot = slot
            message.srs_reports.append(report)
        outbox.put(message)
        decisions = [one.decision for one in next(replies).results]
        assert all(one.grants for one in decisions)
        feedback[cell_id] = [
            pb.Feedback(
                decision_id=one.decision_id,
                ue_id=grant.ue_id,
                outcome=ACK if chance > 0.2 else NACK,
            )
            for one in decisions
            for grant, chance in zip(one.grants, rng.random(4), strict=True)
            if chance > 0.125
        ]
        if (turn + 1) * GROUPS % 100_000 == 0:
            print(f"{(turn + 1) * GROUPS:,} decisions: {resident_mb(process):.0f} MB", flush=True)
    outbox.put(None)


if __name__ == "__main__":
    with running(SERVE):
        pass  # fills the cache of kernels
    start = time.perf_counter()
    with running(SERVE) as (server, address), grpc.insecure_channel(address) as channel:
        print(f"ready in {time.perf_counter() - start:.1f} s, with {resident_mb(server):.0f} MB")
        load(server, LinkAdaptationServiceStub(channel), np.random.default_rng(1))
