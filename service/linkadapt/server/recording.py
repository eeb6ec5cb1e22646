"""The format of a recording. docs/trial.md describes it for users.

It is one gzip stream, which is flushed several times a second, so that a cut one reads up to its
cut. It holds MAGIC, one line of JSON with a `Header`, and then frames.
"""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import IO, Any, NamedTuple

from pydantic import BaseModel

from linkadapt.wire import MAX_MESSAGE_BYTES

MAGIC = b"linkadapt recording\n"
FORMAT_VERSION = 1
# The CRC-32 of the rest of the frame; then its kind, stream and time, and the sizes of its request
# and its reply, which follow.
_CRC = struct.Struct("<I")
_HEAD = struct.Struct("<BQdII")
_MAX_PART_BYTES = 4 * MAX_MESSAGE_BYTES


class Header(BaseModel):
    format_version: int = FORMAT_VERSION
    model_version: str
    settings: dict[str, Any]  # those on which a grant depends


class Kind(IntEnum):
    """Each RPC that can change a state, and three events that have no request."""

    SelectMcs = 1
    ReportFeedback = 2
    StreamSlots = 3
    StoreSrs = 4
    PlanSlot = 5
    ReleaseUes = 6
    SetCellState = 7
    STREAM_CLOSED = 8
    RELOADED = 9  # The reply is the new model version.
    GAP = 10  # Messages are missing here.


class Frame(NamedTuple):
    kind: Kind
    stream: int = 0  # its number, from 1
    seconds: float = 0.0  # on the server's monotonic clock, when its work began
    request: bytes = b""
    reply: bytes = b""

    @property
    def is_message(self) -> bool:
        return self.kind not in (Kind.STREAM_CLOSED, Kind.RELOADED, Kind.GAP)

    def packed(self) -> bytes:
        head = _HEAD.pack(self.kind, self.stream, self.seconds, len(self.request), len(self.reply))
        body = head + self.request + self.reply
        return _CRC.pack(zlib.crc32(body)) + body


def read_frames(content: IO[bytes]) -> Iterator[Frame]:
    """From the unzipped content after the header. Raises `EOFError` at a cut or damaged one."""
    while start := content.read(_CRC.size + _HEAD.size):
        if len(start) < _CRC.size + _HEAD.size:
            raise EOFError
        kind, stream, seconds, request_bytes, reply_bytes = _HEAD.unpack(start[_CRC.size :])
        if max(request_bytes, reply_bytes) > _MAX_PART_BYTES or kind not in list(Kind):
            raise EOFError
        request = content.read(request_bytes)
        reply = content.read(reply_bytes)
        if _CRC.unpack_from(start) != (zlib.crc32(start[_CRC.size :] + request + reply),):
            raise EOFError
        yield Frame(Kind(kind), stream, seconds, request, reply)
