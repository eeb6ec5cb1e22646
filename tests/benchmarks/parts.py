"""What each piece of our own saves of a loaded slot, against the library that it stands in for.

    PYTHONPATH=tests python tests/benchmarks/parts.py

The time runs from a request's bytes to its reply's, without gRPC. The variants take turns.
"""

import gc
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import fields
from functools import cache
from unittest import mock

import numpy as np
import prometheus_client

from linkadapt import Grant
from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.decided import _ue_ids_of as ue_ids_of
from linkadapt.request.patterns import UNKNOWN
from linkadapt.server.scanning.slot import outline_of
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import new_handlers, scan_nothing

TURNS, SLOTS, FIRST_SLOTS = 20, 150, 1500
GRANT_FIELDS = [field.name for field in fields(Grant)][1:-1]
COUNTED = cache(prometheus_client.Counter("counted", "", ["key"], registry=None).labels)
OFFSETS = prometheus_client.Histogram("offsets", "", buckets=range(-6, 6), registry=None)


def reply_by_protobuf(writer, batch, head):
    reply = pb.SlotResponse(slot=head.slot, applied=head.applied, draining=head.draining)
    chosen, grants = batch.choices.chosen.tolist(), batch.choices.grants.tolist()
    ue_ids, size = ue_ids_of(batch.prepared.asked).tolist(), len(grants[0]) // len(chosen)
    for place, detector in enumerate(chosen):
        decision = reply.results.add().decision
        decision.detector = batch.prepared.detectors.names[detector]
        decision.decision_id, decision.model_version = batch.first_id + place, writer.model_version
        for ue in range(place * size, (place + 1) * size):
            grant = decision.grants.add(ue_id=ue_ids[ue])
            for name, value in zip(GRANT_FIELDS, grants[detector][ue], strict=False):
                setattr(grant, name, value)
    return reply.SerializeToString()


def outline_only(content, library, num_patterns):
    """As `scan_nothing`, without the work that it throws away."""
    outline, blank = outline_of(content), scan_nothing(b"", library, num_patterns)
    return blank._replace(outline=outline, by_group=np.full(outline.num_groups, UNKNOWN))


def count_batch(_, batch):
    chosen = batch.choices.chosen.tolist()
    by_group = batch.choices.grants["mcs_index"].reshape(-1, len(chosen), 4).tolist()
    for place, detector in enumerate(chosen):
        COUNTED(detector).inc()
        for key, count in Counter(by_group[detector][place]).items():
            COUNTED(key).inc(count)


def count_feedback(_, applied):
    for _, ack, _, promised_nacks, offset_db in applied.crcs.tolist():
        COUNTED(ack).inc(), COUNTED("promised").inc(promised_nacks), OFFSETS.observe(offset_db)


VARIANTS = {
    "as shipped": {},
    "ONNX Runtime": {"model.predictor.network.as_dense": lambda *_: None},
    "reading protobuf's fields": {
        "server.slots.scan": outline_only,
        "server.reading.GroupReader.remember": lambda *_: None,
    },
    "setting protobuf's fields": {"server.encoding.DecisionWriter.whole_reply": reply_by_protobuf},
    "prometheus_client": {
        "server.tallies.Tallies.count_batch": count_batch,
        "server.tallies.Tallies.count_feedback": count_feedback,
    },
}


def timed_slots(patches):
    """Yields the median seconds of each further turn."""
    cell, answers, handlers, count = (
        LoadedCell(1, [], np.random.default_rng(1)),
        [],
        None,
        FIRST_SLOTS,
    )
    while True:
        with ExitStack() as stack:
            for name, replacement in patches.items():
                stack.enter_context(mock.patch(f"linkadapt.{name}", replacement))
            handlers, seconds = handlers or new_handlers(Settings()), []
            for _ in range(count):
                content, start = cell.following(answers), time.perf_counter()
                reply = handlers.StreamSlots(content, lambda: True)
                seconds.append(time.perf_counter() - start)
                answers = [pb.SlotResponse.FromString(reply)]
                assert answers[0].results[0].decision.grants
        count = SLOTS
        yield np.median(seconds)


if __name__ == "__main__":
    runs = [timed_slots(patches) for patches in VARIANTS.values()]
    list(map(next, runs))
    gc.collect(), gc.freeze()  # as the server does
    medians = np.median([list(map(next, runs)) for _ in range(TURNS)], axis=0)
    for variant, median in zip(VARIANTS, medians, strict=True):
        print(
            f"{variant}: {1e6 * median:.0f} µs, of which ours saves {1 - medians[0] / median:.0%}"
        )
