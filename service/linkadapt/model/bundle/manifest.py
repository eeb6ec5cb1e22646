"""The stored form of a bundle's manifest. docs/models.md explains each field."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from linkadapt.model.curves.sinr_mapping import EesmBeta
from linkadapt.model.features.kinds import LINEAR_KINDS, WIDTHS, FeatureKind
from linkadapt.model.predictor.description import Network
from linkadapt.model.stored import FileRef, Provenance, Stored
from linkadapt.model.tuning import StoredTuning
from linkadapt.nr.mcs import MODULATION_ORDERS

FILE_NAME = "manifest.json"
# Version 2 adds the kind "zero-forcing", `Uncertainty.tail` and `calibration_provenance`.
# Version 3 adds `tuning`.
MANIFEST_VERSION = 3
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$"


class DetectorEntry(Stored):
    source: str  # a built-in name, `module:name`, or "stimulus"
    cost: float = Field(gt=0)  # time per resource element, over lmmse's
    features: FeatureKind
    common_order: bool = False  # all layers must use one modulation
    networks: tuple[Network, ...] = Field(min_length=1)
    provenance: Provenance
    calibration_provenance: Provenance | None = None  # if it was calibrated again after that

    @property
    def max_layers(self) -> int:
        return max(network.max_layers for network in self.networks)

    @property
    def is_linear(self) -> bool:
        return self.features in LINEAR_KINDS

    @model_validator(mode="after")
    def _ranges_fit_the_features(self) -> Self:
        for network in self.networks:
            if {len(network.input_low), len(network.input_high)} != {WIDTHS[self.features]}:
                raise ValueError(f"the input range of {network.file} does not fit its features")
        return self


class Eesm(Stored):
    provenance: Provenance
    betas: tuple[EesmBeta, ...]

    @model_validator(mode="after")
    def _covers_each_modulation(self) -> Self:
        if {beta.modulation_order for beta in self.betas} != set(MODULATION_ORDERS):
            raise ValueError("needs a β for each of the modulation orders 2, 4, 6 and 8")
        return self


class Manifest(Stored):
    format_version: int = MANIFEST_VERSION
    table: FileRef
    detectors: dict[Annotated[str, Field(pattern=NAME_PATTERN)], DetectorEntry]
    eesm: Eesm | None = None
    tuning: StoredTuning | None = None

    @property
    def files(self) -> list[FileRef]:
        return [self.table, *(net for entry in self.detectors.values() for net in entry.networks)]
