"""Keeps compiled kernels on disk, one file for each kernel and argument types.

numba's own cache misses an edit outside a kernel's file, and cannot read from a folder that it
cannot write to. Here a file's name holds all that its machine code depends on, so a file is either
right or not found.
"""

import hashlib
import logging
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from linkadapt.kernels.linking import Callee, callees_of, publish
from linkadapt.kernels.sources import PACKAGE, fingerprint

KERNELS: dict[str, Any] = {}  # numba's dispatcher for each kernel that has been imported
_BESIDE_PACKAGE = PACKAGE / "__pycache__" / "kernels"
_DIGEST_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


class KernelCache(NullCache):  # type: ignore[misc]
    """One kernel's files. The methods are those that numba calls."""

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        self._kernel = f"{function.__module__}.{function.__qualname__}"
        KERNELS[self._kernel] = dispatcher
        # Taken at import, so that it is that of the code which this process runs.
        self._sources = fingerprint(Path(function.__code__.co_filename).resolve())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None, after which numba compiles it."""
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            if (content := _read_whole(folder / name)) is not None:
                callees, reduced = pickle.loads(content)
                for callee in callees:
                    KERNELS[callee.kernel].compile(callee.signature)
                compiled = CompileResult._rebuild(context, *reduced)
                publish(compiled, name, Callee(self._kernel, signature))
                return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder, name = writable_folder(), self._file_name(signature, compiled.codegen)
        # Dynamic globals are addresses in this process.
        if folder is not None and not compiled.library.has_dynamic_globals:
            with suppress(OSError):  # a full disk costs only the next start its speed
                content = serialize.dumps((callees_of(compiled), compiled._reduce()))
                _write_whole(folder / name, content)
                if folder == _BESIDE_PACKAGE:  # other folders may serve other versions too
                    self._remove_outdated(folder)
        publish(compiled, name, Callee(self._kernel, signature))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        options = bool(numba.config.BOUNDSCHECK), int(numba.config.OPT)
        processor = codegen.magic_tuple()
        variant = hashlib.sha256(repr((signature, versions, options, processor)).encode())
        return f"{self._kernel}-{self._sources}-{variant.hexdigest()[:16]}"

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


@cache  # so that a process says it once
def _announce_compiling() -> None:
    """Where logging is not set up, Python prints a warning to standard error as it is."""
    if folder := writable_folder():
        kept = f"They are kept in {folder}, so later runs start at once."
    else:
        kept = "No folder can be written to keep them in: set NUMBA_CACHE_DIR to one."
    _log.warning("Compiling linkadapt's kernels, which takes a few minutes. %s", kept)


def has_compiled() -> bool:
    """Whether this process has had to compile a kernel."""
    return _announce_compiling.cache_info().currsize > 0


def _read_whole(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def _write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
