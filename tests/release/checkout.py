"""Runs an earlier release from this repository's history."""

import os
import subprocess
from pathlib import Path

FIRST, SECOND = "5aee53d", "6a672b0"  # the releases
ROOT = Path(__file__).parents[2]
STORED = Path(__file__).with_name("stored")  # files that they wrote
KERNELS = ROOT / ".linkadapt-work" / "release-kernels"  # so that only the first run compiles


def checked_out(release, folder):
    """Puts its package and models into `folder`. Returns the environment in which it runs."""
    archive = subprocess.check_output(["git", "archive", release, "service", "models"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return os.environ | {
        "PYTHONPATH": str(folder / "service"),
        "NUMBA_CACHE_DIR": str(KERNELS),
        "ORT_DISABLE_TELEMETRY": "1",  # which the first two releases do not set themselves
    }
