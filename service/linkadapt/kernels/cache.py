"""Keeps compiled kernels on disk, one file for each kernel and argument types.

numba's own cache misses an edit outside a kernel's file, and cannot read from a folder that it
cannot write to. Here a file's name holds all that its machine code depends on, so a file is either
right or not found.
"""

import hashlib
import logging
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import numpy as np

from linkadapt.kernels.sources import PACKAGE, fingerprint

_BESIDE_PACKAGE = PACKAGE / "__pycache__" / "kernels"
_DIGEST_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


class KernelFiles:
    """One kernel's. A `variant` is any text that tells its compilations apart."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._kernel = f"{function.__module__}.{function.__qualname__}"
        # Taken at import, so that it is that of the code which this process runs.
        self._sources = fingerprint(Path(function.__code__.co_filename).resolve())

    def read(self, variant: str) -> bytes | None:
        name = self._file_name(variant)
        return next(filter(None, (_read_whole(folder / name) for folder in _folders())), None)

    def write(self, variant: str, content: bytes) -> None:
        if (folder := writable_folder()) is None:
            return
        with suppress(OSError):  # a full disk costs only the next start its speed
            _write_whole(folder / self._file_name(variant), content)
            if folder == _BESIDE_PACKAGE:  # other folders may serve other versions too
                self._remove_outdated(folder)

    @staticmethod
    @cache  # so that a process says it once
    def announce_compiling() -> None:
        """Where logging is not set up, Python prints a warning to standard error as it is."""
        if folder := writable_folder():
            kept = f"They are kept in {folder}, so later runs start at once."
        else:
            kept = "No folder can be written to keep them in: set NUMBA_CACHE_DIR to one."
        _log.warning("Compiling linkadapt's kernels, which takes a minute or two. %s", kept)

    def _file_name(self, variant: str) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        digest = hashlib.sha256(repr((variant, versions)).encode()).hexdigest()
        return f"{self._kernel}-{self._sources}-{digest[:16]}"

    def _remove_outdated(self, folder: Path) -> None:
        for path in folder.glob(f"{self._kernel}-*"):
            if not path.name.startswith(f"{self._kernel}-{self._sources}-"):
                path.unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    """All are read, and the first that can be written is."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "linkadapt"
    yield _BESIDE_PACKAGE
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():  # it is not for a user with no home
        yield user_cache / "linkadapt"
    if private := _private_temporary_folder():
        yield private


@cache
def _private_temporary_folder() -> Path | None:
    """The files are code, so a folder that another user could have filled is not used."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"linkadapt-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not shared
    return folder if is_ours else None


@cache
def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _read_whole(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest = stored[:_DIGEST_BYTES]
    content = stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def _write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
