"""ONNX Runtime's telemetry is off before that library loads, whichever way linkadapt starts."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# Ends the process at the moment that the library would load, so that it never runs without the
# variable, and prints what it would have found.
WATCH = """
import os, runpy, sys

class Watcher:
    def find_spec(self, name, *_):
        if name == "onnxruntime":
            print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
            os._exit(0)

sys.meta_path.insert(0, Watcher())
"""
COMMAND = "sys.argv[1:] = {!r}.split(); runpy.run_module('linkadapt', run_name='__main__')"


def variable_at_load(program, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    command = [sys.executable, "-c", WATCH + program]
    return subprocess.check_output(command, env=environment | variables, text=True).strip()


@pytest.mark.parametrize(
    "program",
    [
        COMMAND.format("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0"),
        COMMAND.format("select examples/umi_16x4.npz"),
        "from linkadapt import LinkAdapter",
        "import linkadapt.offline.training.train",  # as a job's worker starts
    ],
)
def test_it_is_off_when_the_library_loads(program):
    assert variable_at_load(program) == "1"


def test_an_inherited_value_does_not_turn_it_on():
    assert variable_at_load("from linkadapt import LinkAdapter", ORT_DISABLE_TELEMETRY="0") == "1"


def test_the_watcher_sees_a_program_that_leaves_it_on():
    assert variable_at_load("import onnxruntime") == "None"


def test_the_image_sets_it_for_any_program():
    dockerfile = Path(__file__).parents[1] / "deploy" / "Dockerfile"
    assert "ORT_DISABLE_TELEMETRY=1" in dockerfile.read_text()
