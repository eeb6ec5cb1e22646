"""Puts a new table, detector, EESM fit or tuning into a bundle folder."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

from linkadapt.files.storage import write_bytes
from linkadapt.model.bundle.loading import Bundle, load_bundle, read_checked, shipped_folder
from linkadapt.model.bundle.manifest import (
    FILE_NAME,
    MANIFEST_VERSION,
    DetectorEntry,
    Eesm,
    Manifest,
)
from linkadapt.model.curves.table_format import TableFile
from linkadapt.model.stored import FileRef, Stored
from linkadapt.model.tuning import StoredTuning

_TABLE_FILE = "table.json"


def reference(name: str, content: bytes) -> FileRef:
    return FileRef(file=name, sha256=hashlib.sha256(content).hexdigest())


def starting_bundle(out: Path, base: Path | None) -> Bundle:
    """What a job adds to: `base` if given, else the bundle in `out`, else the shipped one."""
    return load_bundle(base or (out if (out / FILE_NAME).exists() else None))


def write_table(out: Path, base: Path | None, table: TableFile) -> None:
    content = as_json(table)
    entry = reference(_TABLE_FILE, content)
    if base is None and not any(
        (folder / FILE_NAME).exists() for folder in (out, shipped_folder())
    ):
        _write(out, Manifest(table=entry, detectors={}), {_TABLE_FILE: content}, out)
        return
    start = starting_bundle(out, base)
    manifest = start.manifest.model_copy(update={"table": entry})
    _write(out, manifest, {_TABLE_FILE: content}, start.folder)


def write_detector(
    out: Path, base: Path | None, name: str, entry: DetectorEntry, files: Mapping[str, bytes]
) -> None:
    start = starting_bundle(out, base)
    detectors = {**start.manifest.detectors, name: entry}
    _write(out, start.manifest.model_copy(update={"detectors": detectors}), files, start.folder)


def write_eesm(out: Path, base: Path | None, eesm: Eesm) -> None:
    start = starting_bundle(out, base)
    _write(out, start.manifest.model_copy(update={"eesm": eesm}), {}, start.folder)


def write_tuning(out: Path, base: Path | None, tuning: StoredTuning) -> None:
    start = starting_bundle(out, base)
    _write(out, start.manifest.model_copy(update={"tuning": tuning}), {}, start.folder)


def _write(out: Path, manifest: Manifest, new: Mapping[str, bytes], source: Path) -> None:
    for item in manifest.files:
        write_bytes(out / item.file, new.get(item.file) or read_checked(source, item))
    current = manifest.model_copy(update={"format_version": MANIFEST_VERSION})
    write_bytes(out / FILE_NAME, as_json(current))


def as_json(stored: Stored) -> bytes:
    """Indented, but with each list of numbers on one line."""
    text = json.dumps(stored.model_dump(mode="json"), indent=1)
    numbers = re.compile(r"\[\n[-+.,\deE\s]+\]")
    return (numbers.sub(lambda match: "".join(match[0].split()), text) + "\n").encode()
