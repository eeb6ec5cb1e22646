import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client

from helpers import run_cli
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.nr.segmentation import Code
from linkadapt.offline.runner import Runner
from linkadapt.offline.tables.waterfall import WaterfallSpec, simulate_waterfall
from linkadapt.offline.training.labels import LabelSpec, label_shard
from linkadapt.offline.training.shards import Shard


def wait_for(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_an_interrupted_job_does_only_what_is_left(tmp_path):
    calls, failing = [], [3]

    def task(number):
        if number in failing:
            raise KeyboardInterrupt
        calls.append(number)
        return {"square": np.array(number**2)}

    with Runner(tmp_path, workers=0) as runner:
        with pytest.raises(KeyboardInterrupt):
            runner.results("squares", task, range(5))
        failing.clear()
        results = runner.results("squares", task, range(5))
    assert calls == [0, 1, 2, 3, 4]
    assert [result["square"] for result in results] == [0, 1, 4, 9, 16]


def test_a_quick_table_on_local_workers_resumes_and_resembles_the_full_one(
    bundle, tmp_path, capsys
):
    build = ("tables", "build", "--size", "quick", "--work-dir", tmp_path / "work")
    assert run_cli(*build, "--out", tmp_path / "a", "--workers", 2) == 0
    assert "waterfalls: 56/56" in capsys.readouterr().err
    for path in sorted((tmp_path / "work" / "waterfalls").iterdir())[:5]:
        path.unlink()
    assert run_cli(*build, "--out", tmp_path / "b", "--workers", 0) == 0
    assert "51 of 56 tasks were already done" in capsys.readouterr().err
    first, second = (load_bundle(tmp_path / name).table for name in "ab")
    assert first.stored.curves == second.stored.curves
    code = Code(2, 520, 1576, 4)
    assert first.snr_db(code, 0.1) == pytest.approx(bundle.table.snr_db(code, 0.1), abs=0.2)


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two worker processes on loopback."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command += ["--scheduler-file", tmp_path / "scheduler.json"]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with Client(scheduler_file=tmp_path / "scheduler.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads((tmp_path / "scheduler.json").read_text())["address"], workers


def test_a_cluster_that_loses_a_worker_gives_the_results_of_a_local_run(tmp_path, cluster):
    address, workers = cluster
    labels = [LabelSpec("kbest32", Shard("labels", i, 3, 3, 300, 4, 16)) for i in range(12)]
    curves = [WaterfallSpec(Code(2, 100 + i, 300, 2), 3, 0.01, 2000, 50) for i in range(4)]

    def job(runner):
        with runner:
            return runner.results("labels", label_shard, labels) + runner.results(
                "curves", simulate_waterfall, curves
            )

    with ThreadPoolExecutor(1) as background:
        running = background.submit(job, Runner(tmp_path / "remote", scheduler=address))
        wait_for(lambda: len(list(tmp_path.glob("remote/labels/*.npz"))) >= 2)
        workers[0].kill()
        assert len(list(tmp_path.glob("remote/labels/*.npz"))) < len(labels)
        remote = running.result(timeout=240)
    for theirs, ours in zip(remote, job(Runner(tmp_path / "local", workers=0)), strict=True):
        np.testing.assert_equal(theirs, ours)
