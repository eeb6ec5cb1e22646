"""Damages valid messages and files at random, and checks that each gets an answer or a clear error.

    PYTHONPATH=tests python tests/fuzzing.py CASES SEED

The tests run a few thousand cases. Requests go straight to the handlers, which keep their state.
"""

import math
import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError

from linkadapt import InvalidInputError
from linkadapt.files.channels import read_channels
from linkadapt.server.settings import Settings, load_settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import (
    ACK,
    NACK,
    H,
    feedback_for,
    new_handlers,
    raw_request,
    srs_report,
    tensor,
)

FLOATS = (
    0.0,
    -1.0,
    0.5,
    1.0,
    0.999999,
    1e-320,
    1e-30,
    1e30,
    1e308,
    99.0,
    -99.0,
    math.inf,
    math.nan,
)
WHOLE = (0, 1, 2, 3, 4, 6, 8, 14, 27, 28, 255, 275, 1024, 2**31 - 1, 2**32 - 1, 2**53, 2**64 - 1)
DETECTORS = ("lmmse", "zf", "kbest32")
WORDS = ("", "qam256", "qam64_low_se", *DETECTORS, "é\n" * 30)


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice((1, 1, 2, 8))):
        at = rng.randrange(len(content) + 1)
        new = rng.choice((rng.randbytes(1), rng.randbytes(4), b"\xff" * 4, bytes(8), b"\x7f\x7f"))
        content[at : at + rng.choice((len(new),) * 6 + (0, 50))] = new
    return bytes(content)


def parts(message):
    yield message
    for field, value in message.ListFields():
        if field.message_type and not field.message_type.GetOptions().map_entry:
            for one in value if field.is_repeated else [value]:
                yield from parts(one)


def change_a_field(message, rng):
    part = rng.choice(list(parts(message)))
    field = rng.choice(part.DESCRIPTOR.fields)
    if field.message_type or rng.random() < 0.1:
        part.ClearField(field.name)
    elif field.type == field.TYPE_BYTES:
        setattr(part, field.name, damaged(getattr(part, field.name), rng))
    else:
        value = rng.choice(
            {field.TYPE_DOUBLE: FLOATS, field.TYPE_STRING: WORDS}.get(field.type, WHOLE)
        )
        try:
            if field.is_repeated:
                getattr(part, field.name).append(value)
            else:
                setattr(part, field.name, value)
        except (ValueError, OverflowError):  # too large for this field
            pass


def resent(last, rng):
    if rng.random() < 0.5:
        return pb.Retransmission(decision_id=last.decision_id, rv=rng.randrange(4))
    first = pb.Transmission(mcs_index=rng.randrange(29), effective_sinr_db=rng.gauss(5, 9))
    first.allocation.num_prbs = rng.randrange(1, 30)
    return pb.Retransmission(earlier=[first] * rng.randrange(1, 4), rv=rng.randrange(4))


def valid_request(handlers, slot, last, rng):
    group = raw_request(H * np.float32(10 ** rng.gauss(0, 0.3)), slot, slot=slot + rng.randrange(9))
    if rng.random() < 0.2:
        group.channel.error_covariance.CopyFrom(tensor(np.eye(4) / 9))
    if rng.random() < 0.4:
        group.channel.source = rng.choice((1, 2))
        group.allocation.dmrs.CopyFrom(pb.Dmrs(config_type=1, num_symbols=1))
    report = srs_report(H, rng.randrange(2), slot=slot, ue_id=1, start_prb=rng.choice((0, 0, 3, 6)))
    source = pb.SrsSource(report=report, precoder=tensor(np.ones((2, 1))))
    by_srs = pb.SelectMcsRequest(
        allocation=group.allocation, ues=[pb.Ue(ue_id=1), pb.Ue(srs=source)], slot=slot + 4
    )
    if rng.random() < 0.2:
        by_srs.channel.noise_covariance.CopyFrom(tensor(np.eye(4) + 0.5))
    feedback, fixed = (
        feedback_for(last, rng.choice((ACK, NACK))),
        [pb.Ue(num_layers=2, fixed_mcs=9)],
    )
    if rng.random() < 0.3:
        fixed[0].retransmission.CopyFrom(resent(last, rng))
    for entry in feedback if rng.random() < 0.5 else ():
        entry.sinr_db, entry.slot = rng.gauss(10, 3), slot
    for entry in feedback if rng.random() < 0.3 else ():
        entry.used_mcs, entry.used_allocation.num_prbs = rng.randrange(32), rng.randrange(1, 9)
    if rng.random() < 0.3:
        feedback.append(pb.Feedback(ue_id=rng.randrange(4), sinr_db=rng.gauss(10, 9)))
    if rng.random() < 0.3:
        source.ClearField("precoder")
        source.codebook.max_rank, source.codebook.coherence = 2, rng.randrange(3)
        by_srs.ues[1].srs.CopyFrom(source)
    for request in (group, by_srs) if rng.random() < 0.3 else ():
        request.min_prbs, request.ues[0].buffer_bytes = 1, rng.randrange(600)
        request.ues[1].power_headroom.CopyFrom(pb.PowerHeadroom(db=-3, num_prbs=4))
    if rng.random() < 0.15:
        group.ues[1].retransmission.CopyFrom(resent(last, rng))
    alone = pb.SelectMcsRequest(allocation=group.allocation, ues=[pb.Ue(ue_id=rng.randrange(4))])
    state = handlers.GetCellState(pb.GetCellStateRequest(), bool)
    return rng.choice(
        [
            ("SelectMcs", group),
            ("SelectMcs", by_srs),
            ("SelectMcs", alone),
            (
                "PredictLink",
                pb.PredictLinkRequest(
                    channel=group.channel, allocation=group.allocation, ues=fixed
                ),
            ),
            ("ReportFeedback", pb.ReportFeedbackRequest(feedback=feedback)),
            ("StoreSrs", pb.StoreSrsRequest(reports=[report])),
            ("ScoreGroups", pb.ScoreGroupsRequest(groups=[group, by_srs])),
            ("SetCellState", state),
            (
                "StreamSlots",
                pb.SlotRequest(feedback=feedback, srs_reports=[report], groups=[by_srs, group]),
            ),
        ]
    )


def check_reply(reply):
    for part in parts(reply):
        assert not isinstance(part, pb.Error) or part.code in (3, 4, 8), part
        numbers = [value for _, value in part.ListFields() if isinstance(value, float)]
        assert all(map(math.isfinite, numbers)), part
        assert not isinstance(part, pb.Grant) or 0 <= part.predicted_bler <= 1, part


def fuzz_requests(cases, rng):
    """Counts the cases by whether they were served. Any other outcome raises."""
    handlers = new_handlers(Settings(max_cells=8, max_ues=64, detectors=DETECTORS))
    outcomes, last = Counter(), pb.SelectMcsResponse()
    for slot in range(cases):
        name, request = valid_request(handlers, slot, last, rng)
        for _ in range(rng.choice((0, 1, 1, 2, 4))):
            change_a_field(request, rng)
        content = request.SerializeToString()
        try:
            content = damaged(content, rng) if rng.random() < 0.25 else content
            reply = getattr(handlers, name)(request.FromString(content), lambda: True)
        except (InvalidInputError, DecodeError):
            outcomes["refused"] += 1
            continue
        check_reply(reply)
        outcomes["served"], last = outcomes["served"] + 1, reply if name == "SelectMcs" else last
        if rng.random() < 0.01:  # what it has learnt must be a state that it would take
            for cell_id in list(handlers.engine.cells._cells):
                state = handlers.GetCellState(pb.GetCellStateRequest(cell_id=cell_id), bool)
                handlers.SetCellState(state, bool)
                handlers.engine.release(cell_id, [ue.ue_id for ue in state.ues])
    return outcomes


def fuzz_files(cases, rng):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "h.npy", H[:2])
        np.savez_compressed(folder / "h.npz", h=H[:2], noise_power=1.0)
        (folder / "a.toml").write_text(
            'listen = "127.0.0.1:1"\nthreads = 2\n[costs]\nep = 0.5\n[receiver]\nevm_percent = 3\n'
        )
        valid = {path: path.read_bytes() for path in sorted(folder.iterdir())}
        for _ in range(cases):
            path = rng.choice(list(valid))
            path.write_bytes(damaged(valid[path], rng))
            try:
                load_settings(path) if path.suffix == ".toml" else read_channels(path, None, None)
                outcomes["read"] += 1
            except InvalidInputError:
                outcomes["refused"] += 1
    return outcomes


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    count, generator = int(sys.argv[1]), random.Random(int(sys.argv[2]))
    print("requests:", dict(fuzz_requests(count, generator)))
    print("files:", dict(fuzz_files(count // 10, generator)))
