"""`serve --record`, and the replay of what it wrote."""

import errno
import gzip
import threading
from contextlib import suppress
from pathlib import Path

import grpc
import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, Client, Feedback, InvalidInputError
from linkadapt.bench.loaded_cell import LoadedCell
from linkadapt.replay.logs.content import Content
from linkadapt.server import recorder
from linkadapt.server.recording import Kind, read_frames
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from recorded_cell import make_all_calls, record_all_calls
from replaying import refusal, replay
from serving import ServerProcess, Stream, metric, raw_request, serving, until


def differences(outputs):
    return outputs.json["recording"]["other_grants"], outputs.json["recording"]["other_maps"]


@pytest.mark.parametrize(
    "settings", [{}, {"preset": "ocudu", "receiver": {"noise_rise_db": 3}, "map_share": 0.95}]
)
def test_a_replay_gives_the_same_grants(tmp_path, settings):
    with serving(record=tmp_path / "kept", **settings) as (server, stub):
        given = make_all_calls(server, stub, 60)
    outputs = replay(tmp_path / "kept")
    assert outputs.mcs == given
    assert len(set(given)) > 10
    assert differences(outputs) == (0, 0)
    assert outputs.json["recording"]["maps"] > 5
    assert not outputs.json["recording"]["is_cut"]


def test_cells_that_are_served_at_once_replay_too(tmp_path):
    def run_cell(cell_id):
        cell, replies = LoadedCell(cell_id, (), np.random.default_rng(cell_id), "open"), []
        with Stream(stub) as stream:
            for _ in range(25):
                replies = [stream.ask(pb.SlotRequest.FromString(cell.following(replies)))]

    with serving(record=tmp_path / "kept") as (_, stub):
        threads = [threading.Thread(target=run_cell, args=(cell_id,)) for cell_id in (1, 2, 3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    outputs = replay(tmp_path / "kept")
    assert outputs.json["recording"]["grants"] == 3 * 25 * 16
    assert differences(outputs) == (0, 0)


def test_a_recording_that_is_cut_or_damaged_replays_up_to_there(tmp_path):
    content = record_all_calls(tmp_path / "kept", 200).read_bytes()
    whole = replay(tmp_path / "kept")
    for share, tail in ((0.8, b""), (0.9, bytes(4096)), (0.99, b"\xff" * 100)):
        (path := tmp_path / "cut.gz").write_bytes(content[: int(share * len(content))] + tail)
        outputs = replay(path)
        assert len(outputs.grants) > 0.5 * share * len(whole.grants)
        assert outputs.grants == whole.grants[: len(outputs.grants)]
        assert "It ends at a cut" in outputs.verdict


def num_frames(path, kind):
    with path.open("rb") as file, suppress(EOFError):
        content, kinds = Content(file, lambda *_: None), []
        content.readline(), content.readline()
        kinds.extend(frame.kind for frame in read_frames(content))
    return kinds.count(kind)


def test_a_killed_server_leaves_all_but_its_last_moment(tmp_path):
    with (
        ServerProcess("--record", folder := tmp_path / "kept") as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        given = make_all_calls(server, LinkAdaptationServiceStub(channel), 10)
        (path,) = folder.iterdir()
        until(lambda: num_frames(path, Kind.STREAM_CLOSED) == 2)
    outputs = replay(folder)
    assert (outputs.mcs, outputs.json["recording"]["is_cut"]) == (given, True)


def test_with_another_bundle_it_counts_the_grants_that_differ(tmp_path):
    content = gzip.decompress(record_all_calls(tmp_path / "kept", 20).read_bytes())
    content = content.replace(b'"noise_rise_db":0.0', b'"noise_rise_db":4.0', 1)
    (path := tmp_path / "other").write_bytes(content.replace(b'_version":"', b'_version":"x', 1))
    outputs = replay(path)
    assert differences(outputs)[0] > 20
    assert "another bundle" in outputs.verdict
    path.write_bytes(content.replace(b'"format_version":1', b'"format_version":2', 1))
    assert "needs a newer linkadapt" in refusal(path)
    path.write_bytes(content[:40])
    assert "header is cut" in refusal(path)


def test_a_recording_opens_with_more_cells_than_a_log_may_have(tmp_path):
    entry = Feedback(0, 1, "ack", 0, 5, 10.0, 7, Allocation(4))
    with serving(record=tmp_path / "kept") as (server, _), Client(server.address) as client:
        for cell_id in range(300):
            client.report_feedback([entry], cell_id=cell_id)
    assert len(replay(tmp_path / "kept").json["cells"]) == 300


def bulky(seed):
    return raw_request(rayleigh(seed, 100, 32, 2, 10))


def test_the_folder_stays_within_its_limit_over_several_runs(tmp_path):
    for _ in range(2):
        with serving(record=tmp_path / "kept", max_record_mib=1) as (server, stub):
            for seed in range(40):
                assert stub.SelectMcs(bulky(seed)).grants
            until(lambda: metric(server, "linkadapt_unrecorded_total") > 0)
    (path,) = (tmp_path / "kept").iterdir()
    assert 0.99 * 2**20 < path.stat().st_size <= 2**20
    outputs = replay(tmp_path / "kept")
    assert 20 < len(outputs.grants) < 80
    assert differences(outputs) == (0, 0)


class Disk:
    """In place of a recorder's file."""

    def __init__(self, file):
        self.file, self.is_ready, self.is_full = file, threading.Event(), False

    def write(self, content):
        self.is_ready.wait()
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        return self.file.write(content)

    def __getattr__(self, name):
        return getattr(self.file, name)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.file.close()


@pytest.mark.parametrize("is_full", [False, True])
def test_a_slow_or_full_disk_costs_no_call(tmp_path, monkeypatch, is_full):
    monkeypatch.setattr(recorder, "_MOST_WAITING_BYTES", 1 << 20)
    with serving(record=tmp_path / "kept") as (server, stub):
        until(lambda: server.recording.stat().st_size > 0)
        server._recorder._file = disk = Disk(server._recorder._file)
        for seed in range(40):
            assert stub.SelectMcs(bulky(seed), timeout=10).grants
        left_out = metric(server, "linkadapt_unrecorded_total")
        disk.is_full = is_full
        disk.is_ready.set()
        until(lambda: not server._recorder._waiting)
        assert stub.SelectMcs(bulky(40), timeout=10).grants
        in_all = metric(server, "linkadapt_unrecorded_total")
    counts = replay(tmp_path / "kept").json["recording"]
    assert 10 < left_out < 30
    assert (counts["gaps"], counts["is_cut"]) == (not is_full, is_full)
    assert counts["messages"] + in_all == 41


def test_a_disk_that_is_full_at_the_start_does_not_stop_it(tmp_path, monkeypatch):
    make_folder = Path.mkdir

    def fail(folder, **options):
        if folder.name == "kept":
            raise OSError(errno.ENOSPC, "No space left on device")
        make_folder(folder, **options)

    monkeypatch.setattr(Path, "mkdir", fail)
    with serving(record=tmp_path / "kept") as (server, stub):
        assert stub.SelectMcs(raw_request()).grants
        assert metric(server, "linkadapt_unrecorded_total") == 1


def test_a_folder_that_cannot_be_written_stops_the_start(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(InvalidInputError, match="record: cannot write"),
        serving(record=tmp_path / "file/kept"),
    ):
        pass
