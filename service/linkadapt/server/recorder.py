"""Writes a recording from a thread of its own. A call only appends to a list, and never waits."""

import errno
import logging
import os
import threading
import time
import zlib
from contextlib import suppress
from pathlib import Path

from linkadapt.errors import InvalidInputError
from linkadapt.server.metrics import Metrics
from linkadapt.server.recording import MAGIC, Frame, Header, Kind

_SUFFIX = ".recording.gz"
_WRITE_SECONDS = 0.2
_MOST_WAITING_BYTES = 64 << 20  # With more, the disk is too slow, and messages are left out.
_FRAME_BYTES = 250  # that one takes in memory, beside its request and its reply
_CLOSE_SECONDS = 5.0  # that a stop waits for a slow disk
_GZIP = 16 + zlib.MAX_WBITS
_END_BYTES = 32  # of a gzip stream
_log = logging.getLogger(__name__)


def newest_recording(folder: Path) -> Path:
    if not (paths := sorted(folder.glob(f"*{_SUFFIX}"))):
        raise InvalidInputError(str(folder), "is a folder with no recording in it")
    return paths[-1]


class Recorder:
    """It stops for good when the folder's recordings reach `max_bytes`, or the disk is full: with
    its start deleted, a recording could no longer give the same grants."""

    def __init__(self, folder: Path, max_bytes: int, header: Header, metrics: Metrics) -> None:
        self._metrics = metrics
        self._lock = threading.Lock()
        self._waiting: list[Frame] = []
        self._waiting_bytes = 0
        self._is_stopped = False
        self._closing = threading.Event()
        self._compressor = zlib.compressobj(1, wbits=_GZIP)
        started = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
        self.path = folder / f"{started}-{os.urandom(2).hex()}{_SUFFIX}"
        self._room_bytes = max_bytes - _END_BYTES
        self._thread = threading.Thread(target=self._run, args=(header,), daemon=True)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._room_bytes -= sum(path.stat().st_size for path in folder.glob(f"*{_SUFFIX}"))
            self._file = self.path.open("xb", buffering=0)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                cause = f"cannot write to {folder}: {error.strerror}"
                raise InvalidInputError("record", cause) from None
            self._stop(error)
            return
        self._thread.start()

    def add(self, frame: Frame) -> None:
        size_bytes = _FRAME_BYTES + len(frame.request) + len(frame.reply)
        with self._lock:
            if not self._is_stopped and self._waiting_bytes + size_bytes <= _MOST_WAITING_BYTES:
                self._waiting.append(frame)
                self._waiting_bytes += size_bytes
                return
            if not self._is_stopped and self._waiting[-1:] != [Frame(Kind.GAP)]:
                self._waiting.append(Frame(Kind.GAP))
        self._metrics.count_unrecorded(frame.is_message)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_SECONDS)

    def _run(self, header: Header) -> None:
        try:
            self._write(MAGIC + header.model_dump_json().encode() + b"\n")
            while not self._closing.wait(_WRITE_SECONDS):
                self._write_waiting()
            self._write_waiting()
            self._file.write(self._compressor.flush())
        except OSError as error:
            self._stop(error)
        with suppress(OSError), self._file:
            if self._file.tell() == 0:
                self.path.unlink()

    def _stop(self, error: OSError) -> None:
        with self._lock:
            self._is_stopped = True
            self._metrics.count_unrecorded(sum(frame.is_message for frame in self._waiting))
            self._waiting = []
        fields = {"file": str(self.path), "cause": error.strerror}
        _log.warning("the recording has stopped, and serving goes on", extra={"fields": fields})

    def _write_waiting(self) -> None:
        """They count as waiting until they are written."""
        with self._lock:
            frames = self._waiting[:]
            size_bytes = self._waiting_bytes
        if frames:
            self._write(b"".join(map(Frame.packed, frames)))
        with self._lock:
            del self._waiting[: len(frames)]
            self._waiting_bytes -= size_bytes

    def _write(self, content: bytes) -> None:
        """As much of it as there is room for."""
        packed = self._compressor.compress(content) + self._compressor.flush(zlib.Z_SYNC_FLUSH)
        unwritten = packed[: max(self._room_bytes, 0)]
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]
        self._room_bytes -= len(packed)
        if self._room_bytes < 0:
            raise OSError(0, "the folder's recordings have reached max_record_mib")
