"""Overload, deadlines, signals and a lost replica."""

import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from linkadapt import Allocation, ChannelEstimate, Client, Ue
from linkadapt.engine import Engine
from linkadapt.server.app import SERVICE
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import (
    NACK,
    H,
    ServerProcess,
    Stream,
    feedback_for,
    metric,
    raw_request,
    refusal,
    serving,
    until,
)


def health(address):
    with grpc.insecure_channel(address) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(), timeout=30
        )
    return reply.ServingStatus.Name(reply.status)


def probe(server, path):
    try:
        return urllib.request.urlopen(f"http://{server.metrics_address}{path}").status
    except urllib.error.HTTPError as error:
        return error.code


class Held:
    """Keeps each decision waiting until it is let go."""

    def __init__(self, server):
        self.entered, self.go = entered, go = [], threading.Event()

        class HeldEngine(Engine):
            def run(self, slot):
                if slot.groups and not slot.dry_run:
                    entered.append(slot)
                    go.wait(60)
                return super().run(slot)

        server.handlers.engine = HeldEngine(*server.handlers.engine)


def test_overload_is_shed_and_health_answers_with_every_place_taken():
    with serving(max_streams=6, max_calls=6, threads=6) as (server, stub), ExitStack() as stack:
        streams = [stack.enter_context(Stream(stub)) for _ in range(6)]
        assert all(stream.ask(slot=1).slot == 1 for stream in streams)
        held = Held(server)
        calls = [stub.SelectMcs.future(raw_request()) for _ in range(6)]
        until(lambda: len(held.entered) == 6)
        assert refusal(stub.SelectMcs, raw_request()) == (
            "RESOURCE_EXHAUSTED",
            "overloaded: max_calls, 6, are under way",
        )
        extra = stack.enter_context(Stream(stub)).call
        assert (extra.code().name, extra.details()) == (
            "RESOURCE_EXHAUSTED",
            "max_streams, 6, are open",
        )
        assert (health(server.address), probe(server, "/ready")) == ("SERVING", 200)
        assert [metric(server, "linkadapt_shed_total", reason=r) for r in ("calls", "streams")] == [
            1,
            1,
        ]
        held.go.set()
        assert all(call.result().grants for call in calls)
        streams[0].__exit__()
        until(lambda: metric(server, "linkadapt_streams") == 5)
        assert stack.enter_context(Stream(stub)).ask(slot=2).slot == 2


def test_a_call_that_expires_while_it_waits_is_not_computed():
    with serving(threads=1) as (server, stub):
        held, first = Held(server), stub.SelectMcs.future(raw_request())
        until(lambda: held.entered)
        assert stub.SelectMcs.future(raw_request(), timeout=1).code().name == "DEADLINE_EXCEEDED"
        time.sleep(0.2)  # the server's own deadline is later by the request's way there
        held.go.set()
        until(lambda: metric(server, "linkadapt_shed_total", reason="expired") == 1)
        assert (len(first.result().grants), len(held.entered)) == (2, 1)


def test_scores_need_not_wait_for_a_decisions_turn():
    with serving() as (server, stub):
        held, waiting = Held(server), stub.SelectMcs.future(raw_request())
        until(lambda: held.entered)
        assert stub.ScoreGroups(pb.ScoreGroupsRequest(groups=[raw_request()]), timeout=30).scores
        assert not waiting.done()
        held.go.set()


def test_limits_on_state_and_size_are_named():
    with serving(max_cells=1, max_ues=2) as (_, stub):
        stub.SelectMcs(raw_request(H, 0, slot=4))
        assert refusal(stub.SelectMcs, raw_request(H, 0, slot=4, cell_id=1)) == (
            "RESOURCE_EXHAUSTED",
            "cell_id: a new cell would pass max_cells, 1",
        )
        assert "max_ues, 2" in refusal(stub.SelectMcs, raw_request(H[..., [0, 1, 0]], 0, slot=4))[1]
        huge = raw_request()
        huge.channel.h.data = bytes(33 << 20)
        assert refusal(stub.SelectMcs, huge)[0] == "RESOURCE_EXHAUSTED"
        assert (
            "limit is 4096" in refusal(stub.ReleaseUes, pb.ReleaseUesRequest(ue_ids=range(4097)))[1]
        )


def test_bytes_that_are_no_message_are_an_invalid_argument(connection):
    assert (
        refusal(connection.unary_unary(f"/{SERVICE}/SelectMcs"), b"\xff\xff")[0]
        == "INVALID_ARGUMENT"
    )
    replies = connection.stream_stream(f"/{SERVICE}/StreamSlots")(iter([b"\xff\xff", b""]))
    assert [[e.code for e in pb.SlotResponse.FromString(one).errors] for one in replies] == [
        [3],
        [],
    ]


def test_stopping_answers_every_accepted_call_and_message():
    with serving(threads=1) as (server, stub), Stream(stub) as idle, ThreadPoolExecutor() as pool:
        idle.ask()
        held, busy = Held(server), Stream(stub)
        slot = pool.submit(busy.ask, groups=[raw_request()])
        calls = [stub.SelectMcs.future(raw_request()) for _ in range(5)]
        until(lambda: len(held.entered) == 2 and server._admission._calls == 5)
        stopping = pool.submit(server.stop)
        until(lambda: probe(server, "/ready") == 503)
        assert idle.call.code().name == "CANCELLED"
        assert refusal(stub.SelectMcs, raw_request())[0] == "UNAVAILABLE"
        held.go.set()
        assert all(call.result().grants for call in calls)
        assert slot.result().results[0].decision.grants
        assert busy.call.code().name == "UNAVAILABLE"
        stopping.result()
        busy.__exit__()


def other_thread_of(process):
    """Linux hands a signal that is sent to this id to that thread, and not to the main one."""
    tasks = Path(f"/proc/{process.pid}/task")
    return max((int(one.name) for one in tasks.glob("*")), default=process.pid)


def test_a_reload_frees_the_old_bundle_with_no_garbage_collection():
    with serving() as (server, stub):
        stub.SelectMcs(raw_request())
        bundle = server.handlers.engine.configuration.bundle
        parts = [weakref.ref(one) for one in (bundle.table, bundle.detectors["lmmse"].predictor(2))]
        del bundle
        gc.freeze()  # as `serve` does, so that no collection can find them
        try:
            server.reload()
            assert [part() for part in parts] == [None, None]
        finally:
            gc.unfreeze()


def test_sighup_under_load_and_then_sigterm(server, bundle_copy):
    manifest, environment = (
        bundle_copy / "manifest.json",
        os.environ | {"LINKADAPT_DRAIN_SECONDS": "2"},
    )
    with ExitStack() as stack:
        process = stack.enter_context(ServerProcess("--models", bundle_copy, env=environment))
        stub = LinkAdaptationServiceStub(
            stack.enter_context(grpc.insecure_channel(process.address))
        )
        feedback = feedback_for(stub.SelectMcs(raw_request()), NACK)
        stub.ReportFeedback(pb.ReportFeedbackRequest(feedback=feedback))
        learnt_db = stub.SelectMcs(raw_request()).grants[0].offset_db
        assert learnt_db < -1
        done, pool = threading.Event(), stack.enter_context(ThreadPoolExecutor())
        stack.callback(done.set)

        def load():
            replies = [stub.SelectMcs(raw_request())]
            while not done.wait(0.002):
                replies.append(stub.SelectMcs(raw_request()))
            return [*replies, stub.SelectMcs(raw_request())]

        callers = [pool.submit(load) for _ in range(2)]
        until(lambda: metric(process, "linkadapt_decisions_total") > 10)
        manifest.write_text(json.dumps(json.loads(manifest.read_text())))
        process.send_signal(signal.SIGHUP)
        new = process.log_line()["model_version"]
        (bundle_copy / "lmmse.16.onnx").write_bytes(b"damaged")
        os.kill(other_thread_of(process), signal.SIGHUP)
        assert "lmmse.16.onnx: damaged" in process.log_line()["cause"]
        done.set()
        for caller in callers:
            assert (caller.result()[-1].model_version, caller.result()[-1].grants[0].offset_db) == (
                new,
                pytest.approx(learnt_db, abs=0.05),
            )
        assert {one.model_version for c in callers for one in c.result()} == {
            server.model_version,
            new,
        }
        assert [metric(process, "linkadapt_reloads_total", result=r) for r in ("ok", "failed")] == [
            1,
            1,
        ]
        assert (
            metric(process, "linkadapt_model_info")
            == metric(process, "linkadapt_model_info", version=new)
            == 1
        )

        stream = stack.enter_context(Stream(stub))
        assert not stream.ask().draining
        process.terminate()
        until(lambda: stream.ask().draining)
        assert (health(process.address), probe(process, "/live")) == ("NOT_SERVING", 200)
        assert len(stub.GetCellState(pb.GetCellStateRequest()).ues) == 2
        assert process.wait(30) == 0
        assert [json.loads(line)["message"] for line in process.stderr] == ["draining", "stopped"]


def test_the_client_carries_on_with_the_other_replica_when_one_is_killed(server):
    given = ChannelEstimate(H, 1.0), Allocation(6), [Ue(1), Ue(2)]
    with ServerProcess() as first, Client([first.address, server.address]) as client:
        before, grants = (
            metric(server, "linkadapt_decisions_total"),
            client.select_mcs(*given).grants,
        )
        assert metric(first, "linkadapt_decisions_total") == 1
        first.kill()
        first.wait()
        assert [client.select_mcs(*given).grants for _ in range(3)] == [grants] * 3
        assert metric(server, "linkadapt_decisions_total") - before == 3


@pytest.mark.usefixtures("server")  # so that the cache is warm
def test_no_call_after_readiness_compiles_or_loads_a_kernel():
    script = Path(__file__).with_name("first_calls.py")
    paths = filter(None, [str(script.parents[1]), os.environ.get("PYTHONPATH")])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    subprocess.run([sys.executable, script], check=True, env=env)
