"""What a reload adds to the slowest call, on an idle machine and on a busy one.

    python tests/benchmarks/reload.py

One caller asks without pause. A spell that lasts a whole reload takes turns with an equally long
one without. Each reload finds another table and other networks than the one before.
"""

import hashlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np
from servers import SERVE, running

from linkadapt.bench.load import unary_caller
from linkadapt.bench.traffic import multipath_channels, requests_for
from linkadapt.model.bundle.loading import shipped_folder

TURNS = 12
SPIN = "import time\nend = time.time() + 400\nwhile time.time() < end: pass"
ONNX_DOC_STRING = b"\x32\x01x"  # a field that may be appended to a model


def change(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    networks = [one for entry in manifest["detectors"].values() for one in entry["networks"]]
    for entry in (manifest["table"], *networks):
        path = folder / entry["file"]
        content = path.read_bytes() + (ONNX_DOC_STRING if path.suffix == ".onnx" else b" ")
        path.write_bytes(content)
        entry["sha256"] = hashlib.sha256(content).hexdigest()
    (folder / "manifest.json").write_text(json.dumps(manifest))


def slowest_ms(call, is_over):
    seconds = []
    while not is_over():
        seconds += call(10)
    return 1e3 * max(seconds + call(10))


def measure(name, server, call, folder):
    plain, reloading = [], []
    for _ in range(TURNS):
        change(folder)
        start = time.perf_counter()
        server.send_signal(signal.SIGHUP)
        reloading.append(slowest_ms(call, lambda: select.select([server.stderr], [], [], 0)[0]))
        assert json.loads(server.stderr.readline())["message"] == "reloaded"
        end = 2 * time.perf_counter() - start
        plain.append(slowest_ms(call, lambda end=end: time.perf_counter() > end))
    for measure_of, word in ((np.median, "usually"), (max, "at worst")):
        print(
            f"{name}, the slowest call of a spell, {word}: "
            f"{measure_of(reloading):.1f} ms with a reload, {measure_of(plain):.1f} ms without"
        )


def main(stack):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "bundle"
    shutil.copytree(shipped_folder(), folder)
    server, address = stack.enter_context(running([*SERVE, "--models", folder]))
    requests = requests_for(multipath_channels(64, 24, 16, 4, np.random.default_rng(1)), [])
    channel = stack.enter_context(grpc.insecure_channel(address))
    call = stack.enter_context(unary_caller(channel, requests))
    call(200)
    measure("idle", server, call, folder)
    for _ in range(len(os.sched_getaffinity(0))):
        stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", SPIN])).kill)
    measure("a busy process on each core", server, call, folder)


if __name__ == "__main__":
    with ExitStack() as resources:
        main(resources)
