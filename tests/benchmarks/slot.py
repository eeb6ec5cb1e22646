"""The server's own time for a loaded slot and for a single call, and what its parts take.

    PYTHONPATH=tests python tests/benchmarks/slot.py

The time runs from a request's bytes to its reply's, without gRPC. The loaded cell has 64 UEs on 16
antennas and 272 PRBs, each sounded every 32 slots in PRGs of 4. A slot has 4 groups of 4 random UEs
on 8 to 68 PRBs, and feedback. The single call has 4 UEs on 24 PRBs.

Code of our own replaces a library's only where it saves 15% of either. So each variant leaves one
part out, which is the most that our own could save. They run in turns, so drift hits them alike.
"""

import gc
import time
from contextlib import nullcontext
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from linkadapt.bench.traffic import multipath_channels, requests_for
from linkadapt.engine import Engine
from linkadapt.server import handlers as handlers_module
from linkadapt.server.metrics import Metrics
from linkadapt.server.settings import Settings
from linkadapt.tracking.tracker import Tracker
from linkadapt.tracking.ue_table import StateLimits
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import ACK, NACK, srs_report

UES, SRS_PERIOD, TURNS, CALLS = 64, 32, 12, 200


class Load:
    def __init__(self, handlers, rng):
        self.handlers, self.rng, self.slot, self.feedback = handlers, rng, 0, []
        h = multipath_channels(UES, 68, 16, 1, rng)
        self.reports = [srs_report(h[ue], ue_id=ue, prg_size=4) for ue in range(UES)]
        handlers.StoreSrs(pb.StoreSrsRequest(reports=self.reports), bool)
        self.requests = requests_for(multipath_channels(64, 24, 16, 4, rng), [])

    def timed(self, method, request):
        content, start = request.SerializeToString(), time.perf_counter()
        reply = method(type(request).FromString(content), lambda: True)
        reply.SerializeToString()
        return reply, time.perf_counter() - start

    def loaded_slot(self):
        self.slot += 1
        message, start_prb = pb.SlotRequest(slot=self.slot + 4, feedback=self.feedback), 0
        for report in self.reports[self.slot % SRS_PERIOD :: SRS_PERIOD]:
            report.slot = self.slot
            message.srs_reports.append(report)
        for ue_ids in self.rng.permutation(UES)[:16].reshape(4, 4):
            prbs, ues = (
                int(self.rng.integers(8, 69)),
                [{"ue_id": ue, "mcs_table": "qam256"} for ue in ue_ids],
            )
            message.groups.add(allocation={"num_prbs": prbs, "start_prb": start_prb}, ues=ues)
            start_prb += prbs
        reply, seconds = self.timed(self.handlers.StreamSlots, message)
        self.feedback = [
            {"decision_id": result.decision.decision_id, "ue_id": ue.ue_id, "outcome": outcome}
            for result, group in zip(reply.results, message.groups, strict=True)
            for ue, outcome in zip(group.ues, self.rng.choice([ACK] * 9 + [NACK], 4), strict=True)
        ]
        assert all(result.decision.decision_id for result in reply.results)
        return seconds

    def single_call(self):
        return self.timed(self.handlers.SelectMcs, self.requests[self.rng.integers(64)])[1]


def main():
    configuration, nothing = Settings().configuration(), lambda *_: None
    handlers = handlers_module.Handlers(
        configuration, Engine(Tracker(StateLimits()), configuration.receiver), Metrics()
    )
    variants = {
        "as shipped": nullcontext,
        "no grants encoded": lambda: mock.patch("linkadapt.server.encoding._write_grants", nothing),
        "no metrics": lambda: mock.patch.multiple(
            Metrics, count_decisions=nothing, count_feedback=nothing
        ),
    }
    load = Load(handlers, np.random.default_rng(1))
    for call in (load.loaded_slot, load.single_call):
        seconds = {name: [] for name in variants}
        for _ in range(5 * CALLS):  # until every allocation size has been seen
            call()
        gc.collect(), gc.freeze()  # as the server does
        for _ in range(TURNS):
            for name, variant in variants.items():
                with variant():
                    seconds[name] += [call() for _ in range(CALLS)]
        shipped = np.median(seconds["as shipped"])
        for name, own in seconds.items():
            median = np.median(own)
            print(f"{call.__name__}, {name}: {1e6 * median:.0f} µs, {median / shipped:.2f} times")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
