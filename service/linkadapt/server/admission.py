"""Lets in as many calls and streams as the settings allow, and sheds the rest at once."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue

import grpc

from linkadapt.server.settings import Settings
from linkadapt.server.status import Refused
from linkadapt.wire import MAX_MESSAGE_BYTES

LARGE_BYTES = 256 << 10
# A message takes about five times its size while it is served, and its size while it waits.
_MAX_SERVED_BYTES = MAX_MESSAGE_BYTES + (8 << 20)
_MAX_HELD_BYTES = 4 * MAX_MESSAGE_BYTES
# A bulky call works for so long, and then takes up to so many naps while a slot is being served.
_WORK_SECONDS = 1e-3
_NAP_SECONDS = 1e-3
_MAX_NAPS = 6


class Stream:
    __slots__ = ("context", "idle_since")

    def __init__(self, context: grpc.ServicerContext) -> None:
        self.context = context
        self.idle_since: float | None = time.monotonic()


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._max_calls = settings.max_calls
        self._max_streams = settings.max_streams
        self._lock = threading.Lock()
        self._calls = 0
        self.streams = set[Stream]()
        # One token for each call that may compute. A semaphore of `threading` is far slower.
        # Bulky calls have their own, so that they hold no decision up.
        self._turns = {bulky: SimpleQueue[None]() for bulky in (False, True)}
        for turns in self._turns.values():
            for _ in range(settings.threads):
                turns.put(None)
        self._room = threading.Condition()
        self._held_bytes = self._served_bytes = 0  # of the large messages

    @contextmanager
    def room_for(self, size_bytes: int) -> Iterator[None]:
        """For a message of over LARGE_BYTES. It waits until few enough others are being served."""
        with self._room:
            if self._held_bytes + size_bytes > _MAX_HELD_BYTES:
                details = f"overloaded: large messages of {_MAX_HELD_BYTES >> 20} MiB are under way"
                raise Refused(grpc.StatusCode.RESOURCE_EXHAUSTED, "bytes", details)
            self._held_bytes += size_bytes
            self._room.wait_for(lambda: self._served_bytes + size_bytes <= _MAX_SERVED_BYTES)
            self._served_bytes += size_bytes
        try:
            yield
        finally:
            with self._room:
                self._held_bytes -= size_bytes
                self._served_bytes -= size_bytes
                self._room.notify_all()

    def enter_call(self, bulky: bool) -> None:
        """Waits for the call's turn."""
        with self._lock:
            if self._calls >= self._max_calls:
                details = f"overloaded: max_calls, {self._max_calls}, are under way"
                raise Refused(grpc.StatusCode.RESOURCE_EXHAUSTED, "calls", details)
            self._calls += 1
        self._turns[bulky].get()

    def leave_call(self, bulky: bool) -> None:
        self._turns[bulky].put(None)
        with self._lock:
            self._calls -= 1

    def giving_way(self, is_wanted: Callable[[], bool]) -> Callable[[], bool]:
        """For a bulky call, which asks often whether it is still wanted. It then lets the streams'
        slots go first: two threads that share the GIL would each take four times as long."""
        rested_at = time.perf_counter()

        def give_way() -> bool:
            nonlocal rested_at
            if time.perf_counter() - rested_at > _WORK_SECONDS:
                for _ in range(_MAX_NAPS):
                    if all(stream.idle_since is not None for stream in list(self.streams)):
                        break
                    time.sleep(_NAP_SECONDS)
                rested_at = time.perf_counter()
            return is_wanted()

        return give_way

    def open_stream(self, context: grpc.ServicerContext) -> Stream:
        with self._lock:
            if len(self.streams) >= self._max_streams:
                details = f"max_streams, {self._max_streams}, are open"
                raise Refused(grpc.StatusCode.RESOURCE_EXHAUSTED, "streams", details)
            self.streams.add(stream := Stream(context))
        return stream

    def close_stream(self, stream: Stream) -> None:
        with self._lock:
            self.streams.remove(stream)

    def cancel_streams_idle_for(self, seconds: float) -> None:
        with self._lock:
            streams = list(self.streams)
        for stream in streams:
            since = stream.idle_since
            if since is not None and time.monotonic() - since > seconds:
                stream.context.cancel()
