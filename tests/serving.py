"""Servers for tests, and messages for them."""

import json
import subprocess
import sys
import time
import traceback
import urllib.request
from contextlib import contextmanager
from queue import SimpleQueue

import grpc
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from helpers import rayleigh
from linkadapt.cell.cells import Cells
from linkadapt.client.stream import SlotStream
from linkadapt.engine import Engine
from linkadapt.maps.following import Following
from linkadapt.server.app import Server
from linkadapt.server.handlers import Handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

LOOPBACK = {"listen": "127.0.0.1:0", "metrics_listen": "127.0.0.1:0"}
H = rayleigh(0, 6, 4, 2, 10)
ACK, NACK = pb.Feedback.OUTCOME_ACK, pb.Feedback.OUTCOME_NACK


@contextmanager
def serving(**settings):
    """A server in this process, and a plaintext stub."""
    server = Server(Settings(**LOOPBACK | settings))
    try:
        with grpc.insecure_channel(server.address) as channel:
            yield server, LinkAdaptationServiceStub(channel)
    finally:
        server.stop()


def new_handlers(settings):
    """A server's work without gRPC. Each method also takes a check that its caller still waits."""
    return Handlers(Engine(settings.configuration(), Cells(settings.state_limits())), Metrics())


def streamed(handlers, message):
    """The reply to one message of a stream."""
    return handlers.StreamSlots(message, lambda: True)


class LocalStub:
    """Lets a `SlotStream` be served in this process, with no socket."""

    def __init__(self, handlers):
        self.handlers = handlers

    def StreamSlots(self, requests):
        following = Following()
        return _LocalCall(self._answer(request, following) for request in requests)

    def _answer(self, request, following):
        try:
            return self.handlers.StreamSlots(request, lambda: True, following)
        except Exception:  # which would end the stream's thread, and leave its caller waiting
            return pb.SlotResponse(errors=[pb.Error(message=traceback.format_exc())])


class _LocalCall:
    def __init__(self, replies):
        self.replies = replies

    def __iter__(self):
        return self.replies

    def cancel(self):
        pass


def local_stream(handlers, cell_id=0):
    return SlotStream(LocalStub(handlers), cell_id, 60, lambda: None)


class ServerProcess(subprocess.Popen):
    """`linkadapt serve`, with its log read as JSON."""

    def __init__(self, *options, **popen):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in LOOPBACK.items()]
        command = [sys.executable, "-m", "linkadapt", "serve", *flags, *map(str, options)]
        super().__init__(command, stderr=subprocess.PIPE, text=True, **popen)
        first = self.log_line()
        while first["message"].startswith("Compiling"):
            first = self.log_line()
        self.address, self.metrics_address = first["address"], first["metrics_address"]

    def log_line(self):
        return json.loads(self.stderr.readline())

    def __exit__(self, *error):
        self.kill()
        super().__exit__(*error)


class Stream:
    def __init__(self, stub, seconds=60):
        self._outbox = SimpleQueue()
        self.call = stub.StreamSlots(iter(self._outbox.get, None), timeout=seconds)

    def ask(self, message=None, **fields):
        self._outbox.put(pb.SlotRequest(**fields) if message is None else message)
        return next(self.call)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._outbox.put(None)
        self.call.cancel()


def tensor(values):
    return pb.ComplexTensor(shape=values.shape, data=values.astype("<c8").tobytes())


def raw_request(h=H, measured_at=None, **fields):
    return pb.SelectMcsRequest(
        channel=pb.ChannelEstimate(h=tensor(h), noise_power=1, slot=measured_at),
        allocation=pb.Allocation(num_prbs=len(h)),
        ues=[pb.Ue(ue_id=1 + ue) for ue in range(h.shape[-1])],
        **fields,
    )


def srs_report(h, representation=1, **fields):
    """`h` is [PRGs, antennas, ports] at unit noise. As a vendor does, it is scaled to its peak."""
    pairs = np.ascontiguousarray(h.transpose(2, 1, 0), "c8").view("f4")
    kind = np.dtype(("i1", "<i2")[representation])
    usual = {
        "slot": 0,
        "iq_representation": representation,
        "num_ports": h.shape[2],
        "num_antennas": h.shape[1],
        "num_prgs": len(h),
        "prg_size": 1,
        "channel_matrix": np.round(pairs / abs(pairs).max() * np.iinfo(kind).max)
        .astype(kind)
        .tobytes(),
        "snr_db": 10 * np.log10(np.mean(abs(h) ** 2)),
    }
    return pb.SrsReport(**usual | fields)


def heavy_scoring(cell_id, count=1024):
    """The reports of four UEs, and a small request for so many groups of 16 layers on 272 PRBs."""
    request, h = pb.ScoreGroupsRequest(), rayleigh(0, 272, 32, 16, 10)
    for _ in range(count):
        ues = [pb.Ue(ue_id=ue, num_layers=4) for ue in range(4)]
        request.groups.add(cell_id=cell_id, allocation={"num_prbs": 272}, ues=ues)
    reports = [srs_report(h[..., 4 * ue : 4 * ue + 4], ue_id=ue) for ue in range(4)]
    return pb.StoreSrsRequest(cell_id=cell_id, reports=reports), request


def heavy_covariance(cell_id):
    """A slot whose one group has a noise covariance of 25 MiB."""
    group = raw_request(rayleigh(0, 50, 256, 2, 0))
    group.channel.noise_covariance.CopyFrom(tensor(np.tile(np.eye(256, dtype="c8"), (50, 1, 1))))
    return pb.SlotRequest(cell_id=cell_id, groups=[group])


def feedback_for(decision, outcome):
    return [
        pb.Feedback(decision_id=decision.decision_id, ue_id=g.ue_id, outcome=outcome)
        for g in decision.grants
    ]


def refusal(method, request):
    """The name of the call's status, and its details."""
    call = method.future(request, timeout=30)
    return call.code().name, call.details()


def metric(server, name, **labels):
    text = urllib.request.urlopen(f"http://{server.metrics_address}/metrics").read().decode()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("it never happened")
