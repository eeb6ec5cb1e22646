"""Runs a job's tasks on Dask, and keeps each result so that the job resumes."""

import hashlib
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import dask.config
import numpy as np
from distributed import Client, LocalCluster, as_completed
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import write_arrays

Result = Mapping[str, NDArray[Any]]
_Spec = TypeVar("_Spec")
# Dask has its workers return freed memory at once. Our tasks would then spend a third of their
# time on page faults.
_WORKER_MALLOC = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}


def generator(seed: int, *names: object) -> np.random.Generator:
    """The random stream that belongs to `names`, whichever worker asks and whenever."""
    return np.random.default_rng([seed, int(_digest(repr(names)), 16)])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@dataclass
class Runner:
    """Use in a `with` block. Only this process writes to `work_dir`: workers need no shared disk.

    With no `scheduler`, `workers` local processes start at the first task that is not yet done
    (one for each core by default), and 0 runs the tasks in this process.
    """

    work_dir: Path
    scheduler: str | None = None
    workers: int | None = None

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._client: Any = None
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.close()

    def map(
        self, stage: str, task: Callable[[_Spec], Result], specs: Sequence[_Spec]
    ) -> list[Path]:
        """The file of `task(spec)` for each spec. A spec's repr must fix its result."""
        paths = [self.work_dir / stage / f"{_digest(repr(spec))}.npz" for spec in specs]
        pending = {path: spec for path, spec in zip(paths, specs, strict=True) if not path.exists()}
        console = Console(stderr=True, markup=False, highlight=False)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
        total = len(set(paths))
        done = total - len(pending)
        if done:
            console.print(f"{stage}: {done} of {total} tasks were already done")
        with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
            bar = progress.add_task(stage, total=total, completed=done)
            for path, result in self._compute(task, pending):
                write_arrays(path, result)
                progress.advance(bar)
                done += 1
                if not console.is_terminal and 10 * done // total > 10 * (done - 1) // total:
                    console.print(f"{stage}: {done}/{total}")
        return paths

    def map_here(
        self, stage: str, task: Callable[[_Spec], Result], specs: Sequence[_Spec]
    ) -> list[Path]:
        """As `map`, in this process: for tasks that read local files."""
        with Runner(self.work_dir, workers=0) as local:
            return local.map(stage, task, specs)

    def results(
        self, stage: str, task: Callable[[_Spec], Result], specs: Sequence[_Spec]
    ) -> list[Result]:
        """As `map`, with the results read back."""
        return [read_result(path) for path in self.map(stage, task, specs)]

    def _compute(
        self, task: Callable[[_Spec], Result], pending: Mapping[Path, _Spec]
    ) -> Iterator[tuple[Path, Result]]:
        if not pending or (self.workers == 0 and self.scheduler is None):
            yield from ((path, task(spec)) for path, spec in pending.items())
            return
        client = self._connect()
        # Labels go to the worker that trains on them with the task, so they outlive any worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = {
            client.submit(task, spec, pure=False, priority=-rank): path
            for rank, (path, spec) in enumerate(pending.items())
        }
        for future in as_completed(list(futures)):
            yield futures.pop(future), future.result()
            future.release()

    def _connect(self) -> Any:
        if self._client is None:
            self._stack.enter_context(dask.config.set(_WORKER_MALLOC))
            address = self.scheduler or self._stack.enter_context(
                LocalCluster(
                    n_workers=self.workers or os.cpu_count(),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.ERROR,
                )
            )
            try:
                self._client = self._stack.enter_context(Client(address, timeout=10))
            except (OSError, ValueError) as error:
                raise InvalidInputError("--scheduler", f"cannot connect: {error}") from error
        return self._client


def read_result(path: Path) -> Result:
    with np.load(path) as arrays:
        return dict(arrays)
