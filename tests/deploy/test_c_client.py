"""`make check-deploy` builds it first."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import trustme

from helpers import multipath
from linkadapt.client.lookup import FailedRound, HeldMap, Measurement
from linkadapt.maps.following import Following
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import ServerProcess, metric, new_handlers, serving, srs_report, until

BUILD = Path(__file__).parents[2] / "deploy/cpp/build"


def start(*addresses, slots=1200):
    return subprocess.Popen(
        [BUILD / "loaded_cell", "200", str(slots), *addresses], stdout=subprocess.PIPE
    )


def summary(example):
    return json.loads(example.communicate(timeout=120)[0])


def decisions(server):
    return metric(server, "linkadapt_decisions_total")


def refusals(server):
    """Without the groups that are shed when a client closes with a slot in flight."""
    name = "linkadapt_part_errors_total"
    return metric(server, name) - metric(server, name, code="DEADLINE_EXCEEDED")


def test_the_library_against_scripted_replicas():
    subprocess.run([BUILD / "client_test"], check=True, timeout=120)


def test_the_loaded_cell_is_served_over_a_unix_socket():
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(f"--listen=unix:{folder}/la") as own,
    ):
        result = summary(start(own.address, slots=300))
        assert decisions(own) > 400
        assert refusals(own) == 0
        assert metric(own, "linkadapt_ues") == 64
    assert (result["slots"], result["replica"]) == (300, 0)


def test_mutual_tls(tmp_path):
    authority, ca = trustme.CA(), tmp_path / "ca.crt"
    authority.cert_pem.write_to_path(ca)
    issued, cert, key = (
        authority.issue_cert("127.0.0.1", "localhost"),
        tmp_path / "a.crt",
        tmp_path / "a.key",
    )
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)

    def connects(address, seconds, *pems):
        script, library = Path(__file__).with_name("connects.py"), BUILD / "liblinkadapt_client.so"
        command = [sys.executable, script, library, address, str(seconds), *pems]
        return subprocess.check_output(command, text=True, timeout=120).strip()

    listen = f"127.0.0.1:0,unix:{tmp_path}/socket"
    with serving(listen=listen, tls_cert=cert, tls_key=key, tls_client_ca=ca) as (own, _):
        tcp, unix = own.address.split(",")
        assert [connects(address, 60, ca, cert, key) for address in (tcp, unix)] == ["True"] * 2
        assert [connects(tcp, 1, *pems) for pems in ([ca], [])] == ["False", "False"]


def test_the_next_replica_serves_at_once_when_one_is_killed(server):
    with ServerProcess() as first:
        before, refused = decisions(server), refusals(server)
        example = start(first.address, server.address)
        until(lambda: decisions(first) > 20)
        first.kill()
        result = summary(example)
    assert (result["replica"], result["handovers"]) == (1, 0)
    assert decisions(server) - before > 400
    assert refusals(server) == refused  # no UE lacked its report


def test_a_draining_replica_hands_the_cell_over(server):
    with ServerProcess(env=os.environ | {"LINKADAPT_DRAIN_SECONDS": "3"}) as first:
        before = metric(server, "linkadapt_calls_total", method="SetCellState", code="OK")
        example = start(first.address, server.address)
        until(lambda: decisions(first) > 20)
        first.terminate()
        result = summary(example)
    assert (result["replica"], result["handovers"]) == (1, 1)
    assert metric(server, "linkadapt_calls_total", method="SetCellState", code="OK") == before + 1


def test_a_scheduler_goes_over_to_its_own_rule_and_back_and_never_waits(tmp_path):
    def until_mapped(is_right):
        """Each line is of a tenth of a second."""
        shares = (json.loads(line).get("mapped_share") for line in example.stdout)
        assert any(share is not None and is_right(share) for share in shares)

    listen = f"--listen=unix:{tmp_path}/socket"
    with ServerProcess(listen) as first:
        command = [BUILD / "candidates", "120", first.address]
        example = subprocess.Popen(command, stdout=subprocess.PIPE)
        until_mapped(lambda share: share > 0.95)
        first.send_signal(signal.SIGSTOP)
        until_mapped(lambda share: share == 0)
        first.send_signal(signal.SIGCONT)
        until_mapped(lambda share: share > 0.95)
        first.kill()
        until_mapped(lambda share: share == 0)
    with ServerProcess(listen):
        until_mapped(lambda share: share > 0.95)
        example.send_signal(signal.SIGINT)
        result = json.loads(example.stdout.readlines()[-1])
    assert example.wait(timeout=60) == 0
    example.stdout.close()
    assert (result["waits"], result["refusals"]) == (0, 0)
    assert result["mapped_nacks"] < 0.15 * result["mapped_blocks"]


@pytest.mark.parametrize("seed", range(3))
def test_a_lookup_is_the_same_as_in_python(tmp_path, seed):
    rng, following = np.random.default_rng(seed), Following()
    handlers, ue = (
        new_handlers(Settings()),
        pb.Ue(mcs_table="qam256", transform_precoding=seed == 0),
    )
    ue.harq.resizable = seed < 2
    ue.srs.codebook.coherence, ue.power_headroom.num_prbs = pb.COHERENCE_FULL, 20
    request = pb.SlotRequest(follow=[pb.Follow(ues=[ue], allocation=pb.Allocation(num_prbs=50))])
    request.srs_reports.append(srs_report(multipath(seed, 50, 4, 4, 15)[6::12], slot=0))
    for slot in range(10, 1000, 5):
        request.slot = slot + 6
        request.feedback.add(sinr_db=14 + 3 * np.sin(slot / 40) - 4 * (slot % 20 == 0), slot=slot)
        for message in handlers.StreamSlots(request, lambda: True, following).maps:
            (tmp_path / "map").write_bytes(message.SerializeToString())
            held = HeldMap(message)
        request = pb.SlotRequest()

    lines, expected = [], []
    for slot in range(900, 1700):
        prbs, layers = rng.choice([0, rng.integers(1, 52)]), rng.choice([0, rng.integers(1, 5)])
        if rng.random() < 0.1:
            measured = Measurement(slot - 8, rng.uniform(-10, 25), rng.integers(2), prbs, layers)
            held.take_in(measured)
            lines.append(["sinr", *measured])
        query = slot, prbs, layers, *(rng.integers(2, size=2) * rng.integers(1, 900, 2))
        earlier = [
            FailedRound(rng.integers(28), rng.uniform(-5, 20), rng.integers(1, 51), layers, uci)
            for uci in rng.choice([0, 100], rng.choice([0, 0, 1, 2]))
        ]
        lines += [["round", *sent] for sent in earlier]
        resent = earlier and held.resend(slot, earlier, prbs, layers, query[-1])
        expected.append(resent if earlier else held.lookup(*query))
        lines.append(["lookup", *query])
    text = "\n".join(" ".join(map(str, line)) for line in lines)
    printed = subprocess.check_output([BUILD / "look_up", tmp_path / "map"], input=text, text=True)
    assert 200 < sum(map(bool, expected)) < len(expected)
    for line, mcs in zip(printed.splitlines(), expected, strict=True):
        tpmi = -1 if mcs is None or mcs.tpmi is None else mcs.tpmi
        fields = (
            [mcs.mcs_index, mcs.num_prbs, mcs.num_layers, tpmi, mcs.predicted_bler] if mcs else []
        )
        assert list(map(float, line.split())) == pytest.approx(fields, abs=1e-3)


def test_a_c_program_builds_on_the_installed_library(tmp_path):
    prefix, source = tmp_path / "prefix", BUILD.parent / "examples/candidates.c"
    subprocess.run(["cmake", "--install", BUILD, "--prefix", prefix], check=True)
    assert [path.name for path in (prefix / "include").iterdir()] == ["linkadapt.h"]
    (package,) = prefix.rglob("linkadapt.pc")
    flags = subprocess.check_output(
        ["pkg-config", "--cflags", "--libs", package], text=True
    ).split()
    subprocess.run(["cc", "-std=c99", source, *flags, "-lm", "-o", tmp_path / "one"], check=True)
    shutil.copy(source, tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.21)\nproject(user C)\n"
        "find_package(linkadapt 2 REQUIRED)\n"
        "add_executable(two candidates.c)\ntarget_link_libraries(two linkadapt::client m)\n"
    )
    configure = ["cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}"]
    for command in (configure, ["cmake", "--build", tmp_path / "build"]):
        subprocess.run(command, check=True)
    assert b"usage" in subprocess.run([tmp_path / "build/two"], capture_output=True).stderr
