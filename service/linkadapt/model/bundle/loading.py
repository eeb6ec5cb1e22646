"""Opens a model bundle and checks every file in it."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from linkadapt.errors import LFS_POINTER, BundleError, is_lfs_pointer
from linkadapt.model.bundle.manifest import FILE_NAME, DetectorEntry, Manifest
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import TableFile
from linkadapt.model.predictor.network import Predictor
from linkadapt.model.stored import FileRef, parse
from linkadapt.model.tuning import StoredTuning

MAX_FILE_BYTES = 64 << 20


def shipped_folder() -> Path:
    """`models/` in a checkout, and its copy inside an installed package."""
    package = Path(__file__).resolve().parents[2]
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

    @property
    def tuning(self) -> StoredTuning:
        """One that has none gets the shipped bundle's."""
        return self.manifest.tuning or _shipped_tuning()


@cache
def _shipped_tuning() -> StoredTuning:
    path = shipped_folder() / FILE_NAME
    if (tuning := parse(Manifest, _read(path), path).tuning) is None:
        raise BundleError(f"{path}: has no tuning, which `linkadapt tune` writes")
    return tuning


@dataclass(frozen=True)
class PackedBundle:
    """A bundle's files, to send to a worker that shares no disk."""

    version: str
    files: Mapping[str, bytes] = field(repr=False)

    @classmethod
    def of(cls, bundle: Bundle) -> "PackedBundle":
        names = [FILE_NAME, *(reference.file for reference in bundle.manifest.files)]
        return cls(bundle.version, {name: _read(bundle.folder / name) for name in names})

    def unpack(self) -> Bundle:
        return _open(Path(), lambda path: self.files[path.name])


def load_bundle(folder: Path | str | None = None) -> Bundle:
    return _open(shipped_folder() if folder is None else Path(folder), _read)


def _open(folder: Path, read: Callable[[Path], bytes]) -> Bundle:
    content = read(folder / FILE_NAME)
    manifest = parse(Manifest, content, folder / FILE_NAME)
    files = {item.file: read_checked(folder, item, read) for item in manifest.files}
    stored = parse(TableFile, files[manifest.table.file], folder / manifest.table.file)
    detectors = {
        name: _load(folder, files, name, entry) for name, entry in manifest.detectors.items()
    }
    version = hashlib.sha256(content).hexdigest()[:12]
    return Bundle(folder, manifest, version, CerTable(stored), detectors)


def read_checked(
    folder: Path, reference: FileRef, read: Callable[[Path], bytes] | None = None
) -> bytes:
    path = folder / reference.file
    content = (read or _read)(path)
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
        if is_lfs_pointer(content := path.read_bytes()):
            raise BundleError(f"{path}: {LFS_POINTER}")
        return content
    except OSError as error:
        raise BundleError(f"{path}: cannot be read: {error.strerror}") from error


def _load(
    folder: Path, files: Mapping[str, bytes], name: str, entry: DetectorEntry
) -> DetectorModel:
    predictors = []
    for network in sorted(entry.networks, key=lambda network: network.max_layers):
        try:
            predictors.append(Predictor(files[network.file], entry.features, network))
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise BundleError(
                f"{folder / network.file}: not a usable predictor: {error}"
            ) from error
    return DetectorModel(name, entry, tuple(predictors))
