import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import rayleigh, run_cli
from linkadapt import Allocation, ChannelEstimate, Client, Ue

EXAMPLE = Path(__file__).parents[2] / "examples" / "umi_16x4.npz"
SERVE = [sys.executable, "-m", "linkadapt", "serve", "--listen", "127.0.0.1:0"]


def json_of(capsys, *arguments):
    assert run_cli(*arguments, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_select_gives_the_same_grants_here_and_through_a_server(server, tmp_path, capsys):
    np.savez(
        path := tmp_path / "h.npz",
        h=rayleigh(0, 1, 8, 3)[None].repeat(3, 0),
        noise_power=[1, 0.1, 0.01],
    )
    select = ("select", path, "--layers", "2,1", "--prbs", 10)
    local, remote = json_of(capsys, *select), json_of(capsys, *select, "--server", server.address)
    assert [one["grants"] for one in local] == [one["grants"] for one in remote]
    low, middle, high = (one["grants"][1]["mcs_index"] for one in local)
    assert low < middle < high
    assert run_cli(*select) == 0
    assert capsys.readouterr().out.count(" yes") == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["select", "absent[red].npy"], "absent[red].npy: cannot be read"),
        (["select", EXAMPLE, "--noise-power", -90], "linear, not dB"),
        (["select", EXAMPLE, "--snapshot", 1], "snapshots 0 to 0"),
        (["select", EXAMPLE, "--layers", "2,x"], "--layers"),
        (["select", EXAMPLE, "--layers", "2,1"], "adds up to 3"),
        (["select", EXAMPLE, "--axes", "a,b,c"], "--axes"),
        (["verify", "--targets", "10"], "--targets"),
        (["verify", "--arrays", "5x5"], "--arrays"),
        (["verify", "--receiver", "mmse"], "--receiver"),
        (["verify", "--compare", "all"], "--compare"),
        (["verify", "--snr-db", "9,3"], "--snr-db"),
        (["models", "inspect", "--plot", "a.txt"], "--plot"),
    ],
)
def test_bad_options_are_named(capsys, arguments, message):
    assert run_cli(*arguments) == 2
    assert message in capsys.readouterr().err


def test_serve_answers_loads_no_offline_library_and_stops_on_sigterm():
    settings = {"LINKADAPT_METRICS_LISTEN": "127.0.0.1:0", "LINKADAPT_DETECTORS": "ep"}
    with subprocess.Popen(
        SERVE, stderr=subprocess.PIPE, text=True, env=os.environ | settings
    ) as process:
        try:
            address = json.loads(process.stderr.readline())["address"]
            with Client(address) as client:
                decision = client.select_mcs(
                    ChannelEstimate(np.ones((1, 1, 1)), 0.1), Allocation(1), [Ue(0)]
                )
            assert decision.detector == "ep"
            if (maps := Path(f"/proc/{process.pid}/maps")).exists():
                assert "torch" not in maps.read_text()
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0


def test_a_damaged_bundle_stops_the_start(bundle_copy):
    (bundle_copy / "lmmse.16.onnx").write_bytes(b"x")
    ended = subprocess.run(
        [*SERVE, "--models", bundle_copy], capture_output=True, text=True, timeout=60
    )
    assert ended.returncode == 1
    assert ended.stderr.startswith(f"error: {bundle_copy / 'lmmse.16.onnx'}: damaged")


def test_inspect_prints_and_plots(bundle, tmp_path, capsys):
    assert run_cli("models", "inspect", "--plot", tmp_path / "bundle.png") == 0
    text = capsys.readouterr().out
    assert bundle.version in text
    assert f"{bundle.manifest.detectors['ep'].networks[1].held_out['flat'].p99:.4f}" in text
    assert "linkadapt train --detector ep" in text
    assert (tmp_path / "bundle.png").read_bytes().startswith(b"\x89PNG")
    assert json_of(capsys, "models", "inspect")["table"]["provenance"]["seed"] == 1


def test_grants_decode_as_promised_and_two_mcs_higher_do_not(capsys, here):
    sizes = ("--arrays", "4x4", "--groups", 6, "--prbs", 4, "--slots", 64, "--targets", 0.1)
    options = ("--receiver", "ideal", "--compare", "two-higher,monte-carlo", "--seed", 9)
    rows = json_of(capsys, "verify", *sizes, *options, *here)
    by_name = {(row["detector"], row["scheme"]): row for row in rows}
    for name in ("lmmse", "kbest32"):
        service, higher, oracle = (
            by_name[name, scheme] for scheme in ("service", "two-higher", "monte-carlo")
        )
        assert service["blocks"] == 6 * 4 * 64
        assert max(service["measured_bler"], service["promised_bler"]) <= 0.1
        assert higher["ues_above_target"] >= 0.8 * higher["ues"]
        assert service["delivered_bits_per_re"] >= 0.93 * oracle["delivered_bits_per_re"]
    delivered = {
        name: by_name[name, "service"]["delivered_bits_per_re"] for name in ("(choice)", "lmmse")
    }
    assert delivered["(choice)"] > 1.08 * delivered["lmmse"]


def test_first_grants_from_srs_hold_behind_a_real_receiver_and_waste_little(capsys, here):
    sizes = ("--arrays", "16x4", "--groups", 10, "--prbs", 4, "--slots", 48, "--targets", 0.1)
    options = ("--detectors", "lmmse,zf,kbest32", "--compare", "hindsight", "--seed", 9)
    rows = json_of(capsys, "verify", *sizes, *options, *here)
    by_name = {(row["detector"], row["scheme"]): row for row in rows}
    for name in ("lmmse", "zf", "kbest32"):
        service, best = by_name[name, "service"], by_name[name, "hindsight"]
        assert max(service["measured_bler"], best["measured_bler"]) <= 0.1
        assert 0.85 < service["delivered_bits_per_re"] / best["delivered_bits_per_re"] < 1


def test_a_receiver_fails_grants_unless_the_settings_describe_it(tmp_path, capsys, here):
    sizes = ("--groups", 10, "--prbs", 4, "--slots", 16, "--targets", 0.1, "--seed", 9)
    command = ("verify", *sizes, "--detectors", "lmmse", "--receiver", "ls", *here)
    (ideal := tmp_path / "ideal.toml").write_text('[receiver]\nestimator = "ideal"')
    assert run_cli(*command, "--config", ideal) == run_cli(*command) == 1
    assert run_cli(*command, "--config", EXAMPLE.with_name("least_squares.toml")) == 0


def test_verify_fails_a_bundle_that_promises_too_much(bundle_copy, tmp_path, capsys, here):
    (curve := tmp_path / "too_good.csv").write_text("mcs,tbs,snr,bler\n13,7168,4,0.1")
    assert run_cli("tables", "import", curve, "--out", bundle_copy) == 0
    options = (
        "--models",
        bundle_copy,
        "--detectors",
        "lmmse",
        "--channels",
        EXAMPLE,
        "--slots",
        16,
    )
    assert run_cli("verify", *options, *here) == 1
    assert "significantly above its target" in capsys.readouterr().err


def test_verify_and_evaluate_take_a_preset_on_two_antennas(capsys, here):
    cases = ("--preset", "oai", "--arrays", "2x2", "--groups", 3, "--prbs", 2, *here)
    rows = json_of(capsys, "verify", *cases, "--slots", 16, "--targets", 0.1)
    by_name = {row["detector"]: row for row in rows}
    assert by_name["ml"]["blocks"] == by_name["(choice)"]["blocks"] == 3 * 2 * 16
    rows = json_of(capsys, "models", "evaluate", *cases, "--snr-db", 12, "--draws", 4096)
    assert [(row["detector"], row["share_of_exhaustive"]) for row in rows] == [("ml", 1)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--compare", "hindsight"], "hindsight cannot be made for lmmse: it takes one modulation"),
        (["--compare", "two-higher"], "two-higher cannot be made for lmmse"),
        (["--compare", "algorithm2"], "algorithm2 cannot be made for lmmse"),
        (["--compare", "monte-carlo", "--preset", "oai"], "the receiver runs ml"),
        (["--detectors", "lmmse,ml"], "ml serves up to 2 layers, not 4"),
    ],
)
def test_verify_refuses_what_it_cannot_compare(monkeypatch, capsys, here, options, message):
    monkeypatch.setenv("LINKADAPT_COMMON_ORDER", "true")
    assert run_cli("verify", "--channels", EXAMPLE, *options, *here) == 2
    assert message in capsys.readouterr().err


def test_evaluate_compares_with_monte_carlo(capsys, here):
    rows = json_of(capsys, "models", "evaluate", "--channels", EXAMPLE, *here)
    assert [row["detector"] for row in rows] == ["lmmse", "kbest32"]
    for row in rows:
        assert 0 < row["label_noise"] < 0.003
        assert 0 < row["mean_error"] < 0.008
        assert 0.97 < row["share_of_exhaustive"] <= 1
