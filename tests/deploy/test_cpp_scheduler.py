"""`make check-deploy` builds it first."""

import json
import os
import signal
import subprocess
from pathlib import Path

import grpc
import pytest

from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import ServerProcess, metric, until

PROGRAM = Path(__file__).parents[2] / "deploy/cpp/build/scheduler"


def start(*arguments):
    return subprocess.Popen([PROGRAM, *arguments], stdout=subprocess.PIPE)


def summary(scheduler):
    return json.loads(scheduler.communicate(timeout=120)[0])


def decisions(server):
    return metric(server, "linkadapt_decisions_total")


@pytest.mark.parametrize("srs_period", [40, 0])
def test_every_slot_is_granted_and_its_feedback_applied(server, srs_period):
    options = [
        "--slots=200",
        "--deadline-us=400000",
        f"--srs-period={srs_period}",
        f"--cell={srs_period}",
    ]
    result = summary(start(*options, server.address))
    assert (result["answered"], result["fallbacks"], result["feedback_applied"]) == (200, 0, 796)
    assert 8 < result["mean_mcs"] < 25


def test_it_falls_back_while_the_server_hangs_and_then_carries_on(server):
    with ServerProcess() as only:
        scheduler = start("--slots=1500", "--deadline-us=50000", only.address)
        until(lambda: decisions(only) > 20)
        only.send_signal(signal.SIGSTOP)
        with pytest.raises(subprocess.TimeoutExpired):
            scheduler.wait(1)
        only.send_signal(signal.SIGCONT)
        result = summary(scheduler)
    assert result["fallbacks"] >= 10
    assert result["answered"] > 1000


def test_one_of_two_replicas_is_killed(server):
    with ServerProcess() as first:
        before, scheduler = (
            decisions(server),
            start("--slots=1500", "--deadline-us=400000", first.address, server.address),
        )
        until(lambda: decisions(first) > 20)
        assert decisions(server) == before
        first.kill()
        result = summary(scheduler)
    assert (result["replica"], result["handovers"]) == (1, 0)
    assert 1 <= result["fallbacks"] <= 3
    assert decisions(server) - before > 500


def test_a_draining_replica_hands_its_cell_over(server):
    with ServerProcess(env=os.environ | {"LINKADAPT_DRAIN_SECONDS": "2"}) as first:
        with grpc.insecure_channel(first.address) as channel:
            marked = pb.CellState(
                format_version=1, cell_id=5, ues=[pb.UeState(ue_id=999, default_offset_db=-3)]
            )
            LinkAdaptationServiceStub(channel).SetCellState(marked)
        scheduler = start(
            "--slots=1500", "--deadline-us=400000", "--cell=5", first.address, server.address
        )
        until(lambda: decisions(first) > 20)
        first.terminate()
        result = summary(scheduler)
    assert (result["replica"], result["handovers"], result["fallbacks"]) == (1, 1, 0)
    state = server.handlers.GetCellState(pb.GetCellStateRequest(cell_id=5), bool)
    assert [ue.default_offset_db for ue in state.ues if ue.ue_id == 999] == [-3]
