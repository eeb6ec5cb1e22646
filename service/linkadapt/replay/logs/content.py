"""Reads a file of any size from start to end, gzipped or not, and whole or cut short."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import encoding_of

_BUFFER_BYTES = 1 << 16
_MOST_LINE_CHARS = 1 << 13  # The rest of a longer line is passed over.
_COLOUR_CODE = re.compile(
    r"(\x1b|#033|\^\[)\[[0-9;]*[A-Za-z]"
)  # also as syslog and `cat -v` write it
_OTHER_PACKINGS = {
    b"PK\3\4": "a zip file or a workbook: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook: save it as CSV",
    b"\xfd7zXZ": "packed by xz: unpack it",
    b"BZh9": "packed by bzip2: unpack it",
    b"\x28\xb5\x2f\xfd": "packed by zstd: unpack it",
}
Line = tuple[int, str]  # its number, from 1, and its text with any line feed
ShowProgress = Callable[[int, int], None]  # takes the bytes that have been read, and all


class _Unzipped(io.RawIOBase):
    """It ends where a gzipped file is cut or damaged."""

    def __init__(self, file: io.BufferedReader, show_progress: ShowProgress) -> None:
        self.is_cut = False
        self._file = file
        self._size_bytes = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self._show_progress = show_progress
        self._source = gzip.GzipFile(fileobj=file) if file.peek().startswith(b"\x1f\x8b") else file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._size_bytes:
            self._show_progress(self._file.tell(), self._size_bytes)
        try:
            return 0 if self.is_cut else self._source.readinto1(buffer)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.is_cut = True
            return 0


class Content(io.BufferedReader):
    def __init__(self, file: io.BufferedReader, show_progress: ShowProgress) -> None:
        self._unzipped = _Unzipped(file, show_progress)
        super().__init__(self._unzipped, _BUFFER_BYTES)
        for start, kind in _OTHER_PACKINGS.items():
            if self.peek().startswith(start):
                raise InvalidInputError("", f"is {kind}")

    @property
    def is_cut(self) -> bool:
        return self._unzipped.is_cut

    def lines(self) -> Iterator[Line]:
        """Without colour codes."""
        text = io.TextIOWrapper(self, encoding_of(self.peek()), "backslashreplace")
        number = 0
        while line := text.readline(_MOST_LINE_CHARS):
            number += 1
            if len(line) == _MOST_LINE_CHARS and line[-1] != "\n":
                while (rest := text.readline(_BUFFER_BYTES)) and rest[-1] != "\n":
                    pass
                line += "\n"
            has_colours = "\x1b" in line or "#033" in line or "^[" in line
            yield number, _COLOUR_CODE.sub("", line) if has_colours else line
        text.detach()
