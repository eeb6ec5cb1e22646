"""Records a release's answers to the three cells of `linkadapt bench`, and replays them here.

    PYTHONPATH=tests python tests/release/cell_traces.py            # compares 1,500 slots of each
    PYTHONPATH=tests python tests/release/cell_traces.py --store    # also stores a part, for tests

Feedback and retransmissions are those that followed the release's grants.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple, get_args

import grpc
import numpy as np

from linkadapt.bench.loaded_cell import LoadedCell, Traffic
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from release.checkout import SECOND, STORED, checked_out
from serving import ServerProcess, Stream, new_handlers, streamed

SLOTS = 1500
STORED_SLOTS = 40
STATE_UES = 8  # whose state is stored


class Exchange(NamedTuple):
    request: pb.SlotRequest
    reply: pb.SlotResponse


def record(stub, cell, count):
    exchanges, replies = [], []
    with Stream(stub, 600) as stream:
        for _ in range(count):
            request = pb.SlotRequest.FromString(cell.following(replies))
            replies = [stream.ask(request)]
            exchanges.append(Exchange(request, replies[0]))
    return exchanges


def replay(handlers, exchanges):
    """Yields each group's request, our decision and the recorded one."""
    our_ids = {0: 0}
    for recorded, reply in exchanges:
        request = pb.SlotRequest()
        request.CopyFrom(recorded)
        resends = [ue.retransmission for group in request.groups for ue in group.ues]
        for named in (*request.feedback, *(one for one in resends if one.decision_id)):
            named.decision_id = our_ids[named.decision_id]
        ours = streamed(handlers, request)
        assert (ours.applied, ours.errors) == (reply.applied, reply.errors)
        for group, own, theirs in zip(request.groups, ours.results, reply.results, strict=True):
            assert own.error == theirs.error
            our_ids[theirs.decision.decision_id] = own.decision.decision_id
            yield group, own.decision, theirs.decision


def granted(decision):
    """What a scheduler acts on."""
    ues = [(one.mcs_index, one.tbs_bits, one.num_layers, one.tpmi) for one in decision.grants]
    return decision.detector, decision.num_prbs, ues


def save(path, exchanges):
    contents = [message.SerializeToString() for exchange in exchanges for message in exchange]
    ends = np.cumsum([len(content) for content in contents])
    np.savez_compressed(path, messages=np.frombuffer(b"".join(contents), np.uint8), ends=ends[:-1])


def load(traffic):
    with np.load(STORED / f"trace_{traffic}.npz") as stored:
        contents = [part.tobytes() for part in np.split(stored["messages"], stored["ends"])]
    return [
        Exchange(pb.SlotRequest.FromString(request), pb.SlotResponse.FromString(reply))
        for request, reply in zip(contents[::2], contents[1::2], strict=True)
    ]


def compare(stub, cell_id, traffic, store):
    exchanges = record(stub, LoadedCell(cell_id, [], np.random.default_rng(1), traffic), SLOTS)
    tally = Counter()
    for group, ours, theirs in replay(new_handlers(Settings()), exchanges):
        resends = any(ue.HasField("retransmission") for ue in group.ues)
        kind = "groups with a retransmission" if resends else "other groups"
        tally.update({kind: 1, f"{kind} that differ": int(granted(ours) != granted(theirs))})
    print(traffic, dict(sorted(tally.items())), flush=True)
    if store:
        save(STORED / f"trace_{traffic}.npz", exchanges[:STORED_SLOTS])
    if store and traffic == "everyday":
        state = stub.GetCellState(pb.GetCellStateRequest(cell_id=cell_id))
        del state.ues[STATE_UES:]
        (STORED / "format2_cell_state.binpb").write_bytes(state.SerializeToString())


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(env=checked_out(SECOND, Path(folder))) as release,
        grpc.insecure_channel(release.address) as channel,
    ):
        for cell_id, traffic in enumerate(get_args(Traffic), 1):
            compare(LinkAdaptationServiceStub(channel), cell_id, traffic, "--store" in sys.argv)
