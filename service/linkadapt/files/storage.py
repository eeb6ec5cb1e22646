"""Reads text as people save it, and writes files whole or not at all."""

import codecs
import io
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from linkadapt.errors import LFS_POINTER, InvalidInputError, is_lfs_pointer
from linkadapt.files.code_pages import check_western


class Text(NamedTuple):
    text: str
    is_guessed: bool  # it is not Unicode, so whatever is not ASCII in it may be garbled


def encoding_of(start: bytes) -> str:
    """Of a file that starts so, if it is Unicode."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int) -> Text:
    """UTF-8, UTF-16 or UTF-32 with or without a mark, or else the Windows Western code page."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InvalidInputError(str(path), f"cannot be read: {error.strerror}") from error
    if len(content) > max_bytes:
        raise InvalidInputError(str(path), f"is larger than the limit of {max_bytes >> 20} MiB")
    if is_lfs_pointer(content):
        raise InvalidInputError(str(path), LFS_POINTER)
    try:
        text, is_guessed = content.decode(encoding_of(content)), False
    except UnicodeDecodeError:
        text, is_guessed = content.decode("cp1252", "replace"), True
    if "\0" in text or content.startswith(b"PK\3\4"):
        raise InvalidInputError(str(path), "is not text; save a workbook as CSV first")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), is_guessed)


def read_toml(path: Path) -> dict[str, Any]:
    """Keys of the top level are read in any letter case, and with - for _."""
    text, is_guessed = read_text(path, 1 << 20)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = ". It is not UTF-8 either: save it as that" if is_guessed else ""
        raise InvalidInputError(str(path), f"not valid TOML: {error}{advice}") from error
    if is_guessed:
        check_western(path, table)
    return with_plain_keys(table)


def with_plain_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    return {name.lower().replace("-", "_").lstrip("_"): value for name, value in table.items()}


def write_bytes(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_bytes(content)
    partial.replace(path)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Text that takes the file's place only if the block ends well. A device or a pipe gets it at
    once."""
    if path.parent == Path("/dev") or (path.exists() and not path.is_file()):
        with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            yield file
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        file = partial.open("w", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InvalidInputError(str(path), f"cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    write_bytes(path, content.getvalue())
