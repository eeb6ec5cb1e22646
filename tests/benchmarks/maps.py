"""What fresh maps cost a server, and how long a lookup takes.

    PYTHONPATH=tests python tests/benchmarks/maps.py    # after `make -C deploy/cpp`

`deploy/cpp/examples/candidates.c` runs 64 UEs in real time, with 8 transmissions in each of 600
uplink slots a second. The server's time is that of its whole process, gRPC included. A lookup's
time includes one reading of the clock. Linux only.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from serving import ServerProcess, metric

EXAMPLE = Path(__file__).parents[2] / "deploy/cpp/build/candidates"
SECONDS, UES = 10, 64

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(f"--listen=unix:{folder}/la") as own,
    ):
        busy_seconds, start = -metric(own, "process_cpu_seconds_total"), time.monotonic()
        printed = subprocess.check_output([EXAMPLE, str(SECONDS), own.address], text=True)
        busy_seconds += metric(own, "process_cpu_seconds_total")
        cores = busy_seconds / (time.monotonic() - start)
    run = json.loads(printed.splitlines()[-1])
    print(f"the server: {cores:.2f} of a core")
    print(f"a UE's map comes every {1000 * SECONDS * UES / run['maps']:.0f} ms")
    print(f"{run['mapped_blocks'] / run['blocks']:.1%} of the blocks had their MCS from a map")
    print(f"{run['mapped_nacks'] / run['mapped_blocks']:.1%} of those failed")
    print(f"a lookup: {run['lookup_median_ns']} ns, and {run['lookup_p99_ns']} ns at 99%")
    print(f"with no pause between them: {run['warm_median_ns']} ns, and {run['warm_p99_ns']} ns")
