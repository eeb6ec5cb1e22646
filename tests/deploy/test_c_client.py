"""`make check-deploy` builds it first."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import trustme

from serving import ServerProcess, metric, serving, until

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
