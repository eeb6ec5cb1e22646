"""Opens a model bundle and checks every file in it."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from linkadapt.errors import BundleError
from linkadapt.model.manifest import FILE_NAME, DetectorEntry, FileRef, Manifest
from linkadapt.model.predictor import Predictor
from linkadapt.model.stored import parse
from linkadapt.model.table import CerTable
from linkadapt.model.table_format import TableFile

MAX_FILE_BYTES = 64 << 20


def shipped_folder() -> Path:
    """`models/` in a checkout, and its copy inside an installed package."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundle" if (package / "bundle").is_dir() else package.parents[1] / "models"


@dataclass(frozen=True)
class DetectorModel:
    name: str
    entry: DetectorEntry
    predictors: tuple[Predictor, ...]  # by rising `max_layers`

    def predictor(self, layers: int) -> Predictor:
        return next(p for p in self.predictors if layers <= p.network.max_layers)


@dataclass(frozen=True)
class Bundle:
    folder: Path
    manifest: Manifest
    version: str  # changes whenever anything in the bundle does
    table: CerTable
    detectors: dict[str, DetectorModel]


def load_bundle(folder: Path | str | None = None) -> Bundle:
    folder = shipped_folder() if folder is None else Path(folder)
    content = _read(folder / FILE_NAME)
    manifest = parse(Manifest, content, folder / FILE_NAME)
    stored = parse(TableFile, read_checked(folder, manifest.table), folder / manifest.table.file)
    detectors = {name: _load(folder, name, entry) for name, entry in manifest.detectors.items()}
    version = hashlib.sha256(content).hexdigest()[:12]
    return Bundle(folder, manifest, version, CerTable(stored), detectors)


def read_checked(folder: Path, reference: FileRef) -> bytes:
    path = folder / reference.file
    content = _read(path)
    if hashlib.sha256(content).hexdigest() != reference.sha256:
        raise BundleError(f"{path}: damaged or replaced: its SHA-256 is not the one in {FILE_NAME}")
    return content


def _read(path: Path) -> bytes:
    try:
        # Links within the folder are fine: Kubernetes mounts a volume's files that way.
        if not path.resolve().is_relative_to(path.parent.resolve()):
            raise BundleError(f"{path}: a link that leads out of the bundle's folder")
        if path.stat().st_size > MAX_FILE_BYTES or not path.is_file():
            raise BundleError(f"{path}: not a regular file of at most {MAX_FILE_BYTES >> 20} MiB")
        return path.read_bytes()
    except OSError as error:
        raise BundleError(f"{path}: cannot be read: {error.strerror}") from error


def _load(folder: Path, name: str, entry: DetectorEntry) -> DetectorModel:
    predictors = []
    for network in sorted(entry.networks, key=lambda network: network.max_layers):
        content = read_checked(folder, network)
        try:
            predictors.append(Predictor(content, entry.features, network))
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise BundleError(
                f"{folder / network.file}: not a usable predictor: {error}"
            ) from error
    return DetectorModel(name, entry, tuple(predictors))
