"""The servers that speed benchmarks compare: this checkout's, a release's, and an empty one."""

import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from release.checkout import checked_out

LOOPBACK = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]
SERVE = [sys.executable, "-m", "linkadapt", "serve", *LOOPBACK]


@contextmanager
def running(command, **popen):
    """Yields the server's process and its address."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **popen) as process:
        try:
            line = next(line for line in process.stderr if "serving on" in line)
            yield process, re.search(r'serving on ([^"\s]+)', line)[1]
        finally:
            process.terminate()


def empty_server(channel, request, slot_request, listen="127.0.0.1:0"):
    """As `running`. It answers as the server behind `channel` does to these two."""
    stub = LinkAdaptationServiceStub(channel)
    replies = stub.SelectMcs(request), next(stub.StreamSlots(iter([slot_request])))
    script = Path(__file__).with_name("empty_server.py")
    return running(
        [sys.executable, script, listen, *(one.SerializeToString().hex() for one in replies)]
    )


@contextmanager
def released_server(release):
    """As `running`."""
    with (
        tempfile.TemporaryDirectory() as folder,
        running(SERVE, env=checked_out(release, Path(folder))) as found,
    ):
        yield found
