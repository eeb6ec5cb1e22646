"""The stream's short cuts give what the ordinary way gives."""

import numpy as np
import pytest
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st

from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.errors import InvalidInputError
from linkadapt.request import patterns
from linkadapt.request.feedback import as_records
from linkadapt.request.usual import Usual
from linkadapt.server import slots
from linkadapt.server.reading import read_feedback, read_report
from linkadapt.server.scanning.slot import keys_of, scan
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import H, new_handlers, scan_nothing, srs_report, streamed

UINT64 = st.sampled_from([0, 1, 200, 2**53, 2**53 + 1, 2**64 - 1])
ENTRIES = st.fixed_dictionaries(
    {"outcome": st.integers(0, 4)},
    optional={
        "decision_id": UINT64,
        "ue_id": st.sampled_from([0, 7, 2**32 - 1]),
        "harq_round": st.integers(0, 2),
        "used_mcs": st.sampled_from([0, 9, 2**32 - 1]),
        "sinr_db": st.sampled_from([0.0, -3.5, 100.0, 100.1, float("nan")]),
        "slot": UINT64,
    },
)
REPORT_CHANGES = {
    "ue_id": [2**32 - 1],
    "slot": [None, 2**53, 2**53 + 1, 2**64 - 1],
    "iq_representation": [0, 2],
    "num_ports": [0, 1, 9],
    "num_antennas": [0, 2**32 - 1],
    "num_prgs": [0, 5],
    "prg_size": [0, 54, 55],
    "start_prb": [269, 270, 2**32 - 1],
    "channel_matrix": [b"", bytes(4 * H.size)],
    "snr_db": [-100.0, 100.1, float("nan")],
    "estimate_noise": [0.0, 1e3, 1001.0, -1.0, float("nan")],
}


def scanned(**fields):
    return scan(pb.SlotRequest(**fields).SerializeToString(), patterns.Library().handle, 0)


@settings(max_examples=400)
@given(st.lists(ENTRIES, max_size=2))
def test_scanned_feedback_is_what_reading_gives(entries):
    try:
        read = as_records([read_feedback(0, pb.Feedback(**entry)) for entry in entries]).tolist()
    except InvalidInputError:
        read = None
    found = scanned(feedback=entries)
    assert (found.feedback.tolist() if found.is_feedback_usual else None) == read


@pytest.mark.parametrize(
    ("name", "value"), [(name, one) for name, values in REPORT_CHANGES.items() for one in values]
)
def test_a_scanned_report_is_what_reading_gives(name, value):
    def facts(pieces):
        pieces = pieces.copy()
        pieces["report"]["iq_address"] = 0
        return pieces.tolist()

    report = srs_report(H, **{name: value})
    try:
        read = [(report.ue_id, facts(read_report("report", report)))]
    except InvalidInputError:
        read = []
    found = scanned(srs_reports=[report])
    usual = Usual(found.usual, 0, found.num_reports, None, [], [])
    each = map(usual.report, range(found.num_reports))
    assert [(ue_id, facts(pieces)) for ue_id, pieces in each] == read


def test_a_key_leaves_out_only_the_ids_the_place_and_the_slot():
    def key(start_prb=0, num_prbs=8, ids=(1, 2), table="", **fields):
        ues = [pb.Ue(ue_id=ue_id, mcs_table=table) for ue_id in ids]
        allocation = pb.Allocation(start_prb=start_prb, num_prbs=num_prbs)
        group = pb.SelectMcsRequest(allocation=allocation, ues=ues, **fields)
        keys, (end,) = keys_of(
            pb.SlotRequest(cell_id=2**63 + 5, groups=[group]).SerializeToString()
        )
        return keys[:end].tobytes()

    assert key(267, ids=(0, 2**32 - 1), cell_id=2**63 + 5, slot=2**53) == key() != b""
    others = [key(num_prbs=9), key(ids=(1,)), key(table="qam64"), key(min_prbs=0)]
    assert len({key(), *others}) == 5
    unusual = [
        {"ids": (1, 1)},
        {"ids": range(17)},
        {"start_prb": 268},
        {"cell_id": 5},
        {"slot": 2**53 + 1},
        {"channel": {}},
    ]
    assert {key(**fields) for fields in unusual} == {b""}


def vary(request, rng):
    """Adds hops, faults and all that the short cuts must carry or leave alone."""
    for report in request.srs_reports if request.slot > 4 and rng.random() < 0.3 else ():
        report.num_prgs, report.prg_size, report.start_prb = 68, 2, rng.choice([0, 101])
    group = request.groups[rng.integers(4)]
    match rng.integers(18):
        case 0:
            group.ues[0].srs.power_offset_db = -3
        case 1:
            group.ues[1].bmdr_offset = 0.02
        case 2:
            group.min_prbs = 4
        case 3:
            group.ues[2].ue_id = 900  # it has no report
        case 4:
            group.ues[3].num_layers = 2  # and one port
        case 5:
            group.allocation.start_prb = 270
        case 6:
            group.slot = request.slot + rng.choice([-4, 3])
        case 7:
            group.detectors[:] = ["zf", "lmmse"]
        case 8:
            del group.ues[1:]
        case 9:
            request.srs_reports[0].ClearField("snr_db")
        case 10:
            request.released_ue_ids.append(rng.integers(64))
    for group in request.groups:
        group.allocation.num_prbs = 8 + group.allocation.num_prbs % 3  # so that keys repeat


def served(with_candidates=False, is_damaged=False):
    """The parts of each reply, but for the decision ids, which follow the order of serving."""
    handlers, cell = new_handlers(Settings()), LoadedCell(1, [], np.random.default_rng(1))
    rng, answers, results = np.random.default_rng(2), [], []
    handlers.engine.tracker._next_decision_id = 1
    for _ in range(1000 if is_damaged else 150):
        request = pb.SlotRequest.FromString(cell.following(answers))
        vary(request, rng)
        request.with_candidates = with_candidates
        for report in request.srs_reports:
            if report.HasField("snr_db"):  # Some groups are then at the top MCS.
                report.snr_db += 20 * (report.ue_id % 4 > 0)
        reports = pb.SlotRequest(srs_reports=request.srs_reports).SerializeToString()
        del request.srs_reports[:]
        rest = bytearray(request.SerializeToString())
        if is_damaged and results:
            rest[rng.integers(len(rest))] ^= 1 << int(rng.integers(8))
        try:
            answers = [streamed(handlers, reports + rest)]
        except DecodeError:
            results.append("is no message")
            answers = []
            continue
        results.append((answers[0].slot, answers[0].applied, answers[0].errors[:]))
        for one in answers[0].results:
            results.append((one.error, one.decision.detector, one.decision.grants[:]))
    return results


@pytest.fixture(scope="module")
def with_short_cuts():
    results = served()
    assert 20 < sum(isinstance(one[0], pb.Error) and one[0].code != 0 for one in results) < 150
    return results


def test_a_slot_is_the_same_without_them(with_short_cuts, monkeypatch):
    monkeypatch.setattr(slots, "scan", scan_nothing)
    assert served() == with_short_cuts


def test_damaged_bytes_are_read_as_protobuf_reads_them(monkeypatch):
    results = served(is_damaged=True)
    assert 200 < results.count("is no message") < 800
    monkeypatch.setattr(slots, "scan", scan_nothing)
    assert served(is_damaged=True) == results


def test_a_full_library_gives_way_to_a_new_one(with_short_cuts, monkeypatch):
    monkeypatch.setattr(patterns, "_MAX_PATTERNS", 4)
    assert served() == with_short_cuts


def test_a_detector_that_was_skipped_could_not_have_won(with_short_cuts):
    grants = [one[2] for one in with_short_cuts if isinstance(one[0], pb.Error)]
    assert any({one.mcs_index for one in own} == {27} for own in grants)
    assert served(with_candidates=True) == with_short_cuts


@pytest.mark.parametrize("with_candidates", [False, True])
def test_a_usual_slot_needs_no_protobuf_and_is_answered_in_its_bytes(with_candidates, monkeypatch):
    handlers, cell = new_handlers(Settings()), LoadedCell(1, [], np.random.default_rng(1))
    request = pb.SlotRequest.FromString(cell.following([]))
    request.with_candidates = with_candidates
    first = streamed(handlers, request)
    monkeypatch.delattr(slots, "_parse")
    content = handlers.StreamSlots(request.SerializeToString(), lambda: True)
    again = pb.SlotResponse.FromString(content)
    assert content == again.SerializeToString()
    for before, after in zip(first.results, again.results, strict=True):
        after.decision.decision_id -= len(first.results)
        assert before == after
