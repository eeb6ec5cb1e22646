"""Compares this checkout's server with the first release's, on the same varied requests.

    PYTHONPATH=tests python tests/release/compare.py          # 5,000 requests
    PYTHONPATH=tests python tests/release/compare.py --store  # also writes grants.npz

Half of the requests have no state. The others are slots of a cell of fading UEs, with stored
reports and releases. None gets feedback, since the outer loop is not the release's.
"""

import json
import os
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np

from helpers import fading
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from release import varied
from release.checkout import FIRST, STORED, checked_out
from serving import ServerProcess, Stream, srs_report, tensor

REQUESTS, STORED_REQUESTS, GROUPS_A_SLOT, UES, PRBS = 5000, 300, 4, 12, 24


def start(stack, environment, bundle):
    environment = environment | {"LINKADAPT_MCS_TABLES": json.dumps(varied.MCS_TABLES)}
    options = "--models", bundle, "--detectors", ",".join(varied.DETECTORS)
    server = stack.enter_context(ServerProcess(*options, env=environment))
    return LinkAdaptationServiceStub(stack.enter_context(grpc.insecure_channel(server.address)))


class Tally(Counter):
    def add(self, ours, theirs):
        """Takes two `GroupResult`s or `GroupScore`s. Returns whether their grants agree."""
        self["requests"] += 1
        if theirs.error.code or ours.error.code:
            assert ours.error == theirs.error, (ours.error, theirs.error)
            self["refused by both"] += 1
            return False
        same, largest = varied.grant_differences(ours.decision, theirs.decision)
        self.update({"grants": len(same), "other grants": same.count(False)})
        self["largest difference"] = max(self["largest difference"], largest)
        if all(same) and ours.decision.detector != theirs.decision.detector:
            assert varied.misses_a_target(theirs.decision)
            self["other detector, where a target is missed"] += 1
        return all(same) and ours.decision.detector == theirs.decision.detector


def ask(stream, side, message):
    """Side 0 is this checkout."""
    own = pb.SlotRequest()
    own.CopyFrom(message)
    for report in own.srs_reports if side == 0 else ():
        report.estimate_noise = 0
    for group in own.groups if side == 0 else ():
        varied.as_released(group)
    return stream.ask(own)


def without_state(streams, rng):
    tally = Tally()
    for cell_id in range(REQUESTS // 2 // GROUPS_A_SLOT):
        groups = [varied.stateless_request(rng) for _ in range(GROUPS_A_SLOT)]
        message = pb.SlotRequest(cell_id=1 + cell_id, groups=groups, with_candidates=True)
        ours, theirs = (ask(stream, side, message) for side, stream in enumerate(streams))
        for group, *pair in zip(groups, ours.results, theirs.results, strict=True):
            if not varied.cuts_a_prg(group):
                tally.add(*pair)
    return tally


def with_state(streams, rng):
    slots, tally = REQUESTS // 2 // GROUPS_A_SLOT, Tally()
    dopplers, gains = np.geomspace(0.002, 0.05, UES), 10 ** (rng.uniform(-5, 12, UES) / 20)
    air = np.stack([fading(ue, slots, (PRBS, 8), own) for ue, own in enumerate(dopplers)], -1)
    for slot, h in enumerate(air * gains.astype("f4")):
        message = pb.SlotRequest(slot=slot + 4, with_candidates=True)
        message.released_ue_ids.extend(np.flatnonzero(rng.random(UES) < 0.003).tolist())
        for ue in range(slot % 5, UES, 5):
            message.srs_reports.append(srs_report(h[::2, :, [ue]], ue_id=ue, slot=slot, prg_size=2))
        for _ in range(GROUPS_A_SLOT):
            ue_ids = (3 * rng.integers(UES // 3) + np.arange(rng.integers(2, 4))).tolist()
            first, prbs = (0, PRBS) if rng.random() < 0.7 else (6, 10)
            group = message.groups.add(allocation={"num_prbs": prbs, "start_prb": first})
            group.ues.extend(varied.varied_ue(rng, ue_id, 1, False) for ue_id in ue_ids)
            group.detectors.extend(rng.permutation(varied.DETECTORS[:4])[:2])
            if ue_ids[0] < UES // 2:
                given = tensor(h[first : first + prbs, :, ue_ids])
                group.channel.CopyFrom(pb.ChannelEstimate(h=given, noise_power=1, slot=slot))
        ours, theirs = (ask(stream, side, message) for side, stream in enumerate(streams))
        for pair in zip(ours.results, theirs.results, strict=True):
            tally.add(*pair)
    return tally


def store(stub, rng):
    """The release's replies to small requests, for test_grants.py."""
    request = pb.ScoreGroupsRequest(
        groups=[varied.stateless_request(rng, 4) for _ in range(STORED_REQUESTS)]
    )
    messages = {"request": request, "reply": stub.ScoreGroups(request)}
    np.savez_compressed(
        STORED / "grants.npz",
        **{
            name: np.frombuffer(one.SerializeToString(), np.uint8) for name, one in messages.items()
        },
    )


if __name__ == "__main__":
    with ExitStack() as resources:
        release = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        released = checked_out(FIRST, release)
        models = varied.with_common_order(release / "models", release / "with-common-order")
        stubs = [start(resources, environment, models) for environment in (os.environ, released)]
        if "--store" in sys.argv:
            store(stubs[1], np.random.default_rng(1))
        both = [resources.enter_context(Stream(stub)) for stub in stubs]
        print("without state:", dict(without_state(both, np.random.default_rng(2))))
        print("with state:", dict(with_state(both, np.random.default_rng(3))))
