"""The manual's code runs, and its references match the product."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import typer

import linkadapt
from helpers import run_cli
from linkadapt.cli.main import app
from linkadapt.server.metrics import Metrics
from linkadapt.server.settings import Settings, load_settings

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_own_detector_page_leads_to_a_served_bundle(tmp_path):
    folder = shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("my-*", ".*")
    )
    text = "".join(blocks("own-detector.md", "sh")).replace(
        "--size small", "--size quick --workers 0"
    )
    *jobs, serve, select = (
        [sys.executable, "-m", *shlex.split(line)] for line in text.splitlines()
    )
    for command in jobs:
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"PYTHONSAFEPATH": "1"})
    with ExitStack() as stack:
        serve += ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
        server = stack.enter_context(
            subprocess.Popen(serve, cwd=folder, stderr=subprocess.PIPE, text=True)
        )
        stack.callback(server.terminate)
        address = re.search(
            r"serving on ([\d.:]+)", next(x for x in server.stderr if "serving" in x)
        )[1]
        select[select.index("--server") + 1] = address
        rows = subprocess.check_output(select, cwd=folder, text=True).splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["mmse-pic"] * 4
    assert len({row.split()[4] for row in rows}) == 1  # one modulation for all


@pytest.mark.parametrize(
    ("page", "lines"),
    [
        ("api.md", 3),
        ("abstraction.md", 1),
        ("whole-grant.md", 2),
        ("harq.md", 1),
        ("planning.md", 2),
    ],
)
def test_the_python_examples_run(page, lines, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (code,) = blocks(page, "python")
    exec(code, {})
    assert len(capsys.readouterr().out.splitlines()) == lines


def test_the_readmes_call_gives_its_result(capsys):
    exec(*blocks("../README.md", "python"), {})
    assert capsys.readouterr().out == blocks("../README.md", "text")[0]


def test_the_sample_log_gives_the_verdict_of_its_page(tmp_path, capsys):
    sample = ROOT / "examples/ocudu_sample.log.gz"
    assert run_cli("replay", sample, "--report", tmp_path / "a.html") == 0
    assert capsys.readouterr().out.split() == blocks("trial.md", "text")[0].split()


def test_the_example_of_maps_runs(server, capsys):
    (code,) = blocks("maps.md", "python")
    exec(code, {"address": server.address})
    assert len(capsys.readouterr().out.split()) == 3


@pytest.mark.parametrize(
    ("script", "block", "count"), [("closed_loop.py", 0, 4), ("planned_cell.py", 1, 3)]
)
def test_the_tutorial_ends_in_plots(server, tmp_path, script, block, count):
    command = [sys.executable, ROOT / "examples" / script, server.address, tmp_path / "a.png"]
    printed = subprocess.check_output(command, text=True)
    promised = blocks("tutorial.md", "text")[block]
    numbers, stated = ([float(x) for x in re.findall(r"\d+\.\d", t)] for t in (printed, promised))
    assert numbers == pytest.approx(stated, abs=1.0)
    assert len(numbers) == count
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_server_page_lists_every_setting_and_metric(tmp_path):
    listed = set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "server.md").read_text(), re.M))
    families = [one for one in Metrics().registry.collect() if one.name.startswith("linkadapt")]
    metrics = {one.name + "_total" * (one.type == "counter") for one in families}
    assert listed == metrics | set(Settings.model_fields)
    (path := tmp_path / "settings.toml").write_text(blocks("server.md", "toml")[0])
    assert load_settings(path).adapter().detectors == ("lmmse", "kbest32", "ep")


def test_the_receiver_page_has_every_setting():
    text = (ROOT / "docs" / "receiver.md").read_text()
    assert all(f"| `{name}` |" in text for name in linkadapt.Receiver.__slots__)


def test_the_stacks_page_has_the_values_of_ocudu(tmp_path):
    (path := tmp_path / "settings.toml").write_text(blocks("stacks.md", "toml")[0])
    preset = load_settings(ROOT / "examples" / "ocudu.toml")
    assert load_settings(path) == preset.model_copy(update={"preset": None})


def flags_of(command):
    own = {
        flag
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    }
    return own.union(*map(flags_of, getattr(command, "commands", {}).values()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_flags_and_links_exist(page):
    text = re.sub(
        r"docker run .* (?=linkadapt)|(apt-get|pip) install .*|cmake .*", "", page.read_text()
    )
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]+", text)) <= flags_of(
        typer.main.get_command(app)
    ) | {"--help"}
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]


def test_the_public_names_load():
    assert [getattr(linkadapt, name).__name__ for name in linkadapt.__all__] == linkadapt.__all__
