"""Faults in the live cell, as a replay and as `inspect` name them."""

import json

import numpy as np
import pytest

from helpers import run_cli
from linkadapt import Allocation, Client, Feedback
from linkadapt.diagnosis.puschs import MAX_PUSCHS
from linkadapt.offline.live_cell.air import Drop, draw_air
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from replaying import replay
from serving import new_handlers, serving
from stack_logs import FIRST_RNTI, ocudu_log, write_log
from troubled_cell import Fault, as_rows, by_the_rival, inspected, served_by_us

KINDS = ["", "bad_slot", "capped_ue", "lost_blocks"]


@pytest.fixture(scope="module")
def air():
    return draw_air(Drop(7, uplink_slots=800))


@pytest.mark.parametrize("is_reported", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_named_and_nothing_else(air, tmp_path, kind, is_reported):
    rng = np.random.default_rng([KINDS.index(kind), is_reported])
    fault = Fault.draw(kind, rng)._replace(is_reported=is_reported)
    write_log(path := tmp_path / "gnb.log", ocudu_log(as_rows(log := by_the_rival(air, fault))))
    outputs = replay(path)
    findings = [
        (one["kind"], [int(ue, 16) - FIRST_RNTI for ue in one["ues"]], one["text"])
        for one in outputs.json["cells"][0]["findings"]
    ]
    assert fault.is_alone_in(findings)
    assert ("No fault was found." in outputs.report) == (not kind)
    assert fault.is_alone_in(inspected(served_by_us(air, fault, log)))


def scripted(rng, fails, slots=2000):
    """Up to four UEs in each slot, at 20 dB. `fails(ue, crowd)` is a block's BLER."""
    for slot in range(slots):
        ues = rng.permutation(8)[: (crowd := rng.choice([1, 2, 4]))].tolist()
        for place, ue in enumerate(ues):
            allocation = Allocation(12, start_prb=12 * int((place + slot // 7) % 4))
            outcome = "nack" if rng.random() < fails(ue, crowd, allocation.start_prb) else "ack"
            yield Feedback(0, ue, outcome, 0, 20, rng.normal(20, 1), slot, allocation)


@pytest.mark.parametrize(
    ("fails", "kind"),
    [
        (lambda ue, crowd, prb: 0.02 + 0.3 * (prb == 24), "bad_subband"),
        (lambda ue, crowd, prb: 0.02 + 0.2 * (crowd == 4), "crowded_slots"),
        (lambda ue, crowd, prb: 0.15, "lost_blocks"),
    ],
)
def test_faults_of_a_whole_cell(capsys, fails, kind):
    feedback = list(scripted(np.random.default_rng(0), fails))
    with serving() as (server, _), Client(server.address) as client:
        for first in range(0, len(feedback), 1000):
            client.report_feedback(feedback[first : first + 1000], cell_id=2**60)
        assert run_cli("inspect", "--server", server.address, "--json") == 0
    (cell,) = json.loads(capsys.readouterr().out)["cells"]
    assert (cell["cell_id"], cell["num_ues"], cell["transmissions"]) == (2**60, 8, len(feedback))
    assert cell["findings"][0]["kind"] == kind


def test_inspect_lists_a_capped_ue_first_and_explains_it(capsys):
    rng, band = np.random.default_rng(0), Allocation(24)
    with serving() as (server, _), Client(server.address) as client:
        command = "inspect", "--server", server.address
        assert run_cli(*command) == 0
        assert capsys.readouterr().out == "The server knows no cell yet.\n"
        # By its true SINR, MCS m decodes from m - 6 dB on, and 0x4601 is capped at 6 dB.
        for slot in range(400):
            feedback = []
            for ue, sinr_db, cap_db in ((0x4601, 20, 6), (2, 0, 99), (3, 15, 99)):
                reported_db, mcs = rng.normal(sinr_db, 1), min(sinr_db, cap_db) + rng.integers(2, 8)
                outcome = "ack" if min(reported_db, cap_db) >= mcs - 6 else "nack"
                feedback.append(Feedback(0, ue, outcome, 0, int(mcs), reported_db, 5 * slot, band))
            client.report_feedback(feedback, cell_id=5)
        assert run_cli(*command) == 0
        listed = capsys.readouterr().out.splitlines()
        assert run_cli(*command, "--cell", 5, "--ue", "0x4601") == 0
        explained = capsys.readouterr().out
        for option, value in (("--ue", 9), ("--ue", "x"), ("--cell", 6)):
            assert run_cli(*command, option, value) == 2
            assert option in capsys.readouterr().err
    assert run_cli(*command) == 1
    assert "UE 17921 is capped" in listed[1]
    assert [line.split()[0] for line in listed[-3:]] == ["17921", "2", "3"]
    assert "The receiver reports 20.0 dB" in explained
    assert "Its blocks decode as if at 6." in explained or "decode as if at 5." in explained
    assert "is capped" in explained


def test_the_server_keeps_only_the_latest_transmissions():
    handlers, entries = new_handlers(Settings()), 4000
    lost = {"ue_id": 1, "outcome": pb.Feedback.OUTCOME_DTX, "used_allocation": {"num_prbs": 4}}
    for cell_id in (1, *[2] * (MAX_PUSCHS // entries)):
        request = pb.ReportFeedbackRequest(cell_id=cell_id, feedback=[lost] * entries)
        handlers.ReportFeedback(request, lambda: True)
    cells = handlers.Inspect(pb.InspectRequest(), lambda: True).cells
    assert [cell.transmissions for cell in cells] == [MAX_PUSCHS % entries, 8192]
