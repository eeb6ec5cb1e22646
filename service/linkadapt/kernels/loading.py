"""Gets the kernels that have been imported ready, so that no call waits for the compiler.

Those that are not on disk are compiled by other processes, side by side. That is faster, and the
compiler's memory goes with them.
"""

import logging
import mmap
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numba

from linkadapt.kernels.cache import KernelFiles, writable_folder
from linkadapt.kernels.compiler import KERNELS, Kernel
from linkadapt.kernels.sources import PACKAGE

_MAX_WORKERS = 4  # With more, all would wait for the longest kernel.
_WORKER_BYTES = 600 << 20  # enough for a worker, which grows with each kernel that it compiles
_KERNEL_BYTES = 250 << 20  # the most that one kernel adds
_OWN_BYTES = 200 << 20  # what this process needs meanwhile
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_PROGRESS_STEPS = 10
_log = logging.getLogger(__name__)


def load_kernels() -> None:
    compile_missing_kernels()
    for kernel in KERNELS.values():
        if not kernel.is_loaded:
            kernel.load()


def compile_missing_kernels() -> None:
    """A kernel that no worker could compile or keep is compiled here, when it is loaded."""
    if numba.config.DISABLE_JIT:
        return
    missing = [
        kernel for kernel in KERNELS.values() if not (kernel.is_loaded or kernel.is_on_disk())
    ]
    if not missing:
        return
    KernelFiles.announce_compiling()
    queue = _Queue(missing)
    if writable_folder() is not None and sys.executable:
        spare_bytes = _memory_limit_bytes() - _OWN_BYTES
        affordable = max(spare_bytes // _WORKER_BYTES, 1)
        workers = min(_num_cores(), _MAX_WORKERS, affordable, len(missing))
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(_feed_workers, [queue] * workers, [spare_bytes // workers] * workers))
    while kernel := queue.take():
        kernel.load()
        queue.count_done()


class _Queue:
    """The kernels that are still to be compiled. It logs the progress."""

    def __init__(self, kernels: list[Kernel]) -> None:
        # Those with most arguments take longest, and so must not start last.
        self._waiting = sorted(kernels, key=lambda kernel: len(repr(kernel.signature)))
        self._total = len(kernels)
        self._done = 0
        self._lock = threading.Lock()

    def take(self, after: Kernel | None = None) -> Kernel | None:
        """One of the same folder as the worker's last, if there is any: they share helpers."""
        folder = after.name.rpartition(".")[0] if after else ""
        with self._lock:
            near = [kernel for kernel in self._waiting if kernel.name.startswith(folder)]
            if not self._waiting:
                return None
            self._waiting.remove(kernel := (near or self._waiting)[-1])
            return kernel

    def count_done(self) -> None:
        with self._lock:
            self._done += 1
            if self._done % -(-self._total // _PROGRESS_STEPS) == 0 or self._done == self._total:
                _log.warning("Compiling: %d of %d kernels are done.", self._done, self._total)


def _feed_workers(queue: _Queue, most_bytes: int) -> None:
    """One after another, each until it has grown too large."""
    while _feed_a_worker(queue, most_bytes):
        pass


def _feed_a_worker(queue: _Queue, most_bytes: int) -> bool:
    """Sends it one kernel's name after another, and it answers each with its size in bytes.
    Returns whether another kernel could have taken it past `most_bytes`."""
    path = os.pathsep.join([str(PACKAGE.parent), *filter(None, sys.path)])
    with (
        suppress(OSError),
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": path},
            text=True,
        ) as worker,
    ):
        assert worker.stdout is not None
        kernel = None
        while kernel := queue.take(after=kernel):
            print(kernel.name, file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                return False
            queue.count_done()
            if int(answer) + _KERNEL_BYTES > most_bytes:
                return True
    return False


def _num_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def _memory_limit_bytes() -> int:
    """A container's."""
    for path in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or no limit
            return int(Path(path).read_text())
    return sys.maxsize


def _resident_bytes() -> int:
    """0 where the system does not tell, and so has no such limit either."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    return 0


if __name__ == "__main__":
    for line in sys.stdin:
        import_module(line.partition(":")[0])
        KERNELS[line.strip()].load()
        print(_resident_bytes(), flush=True)
