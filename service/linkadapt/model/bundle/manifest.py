"""The stored form of a bundle's manifest. docs/models.md explains each field."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.model.features.kinds import WIDTHS, FeatureKind
from linkadapt.model.stored import FORMAT_VERSION, Provenance, Stored
from linkadapt.nr.mcs import MODULATION_ORDERS

FILE_NAME = "manifest.json"
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,39}$"


class FileRef(Stored):
    # A bare name: a bundle reads nothing outside its folder.
    file: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$")
    sha256: str = Field(pattern=r"^[0-9a-f]{64}$")


class Uncertainty(Stored):
    """From the network's deviations on samples to the deviation of an allocation's mean.

    σ = scale × rms(σ of the samples) × (shared + (1 − shared) × exp(−spread / decay)), where the
    spread is the standard deviation of the BMDR over the samples. Errors are the same all over a
    flat channel, and average out in part on a selective one.
    """

    scale: float = Field(gt=0)
    shared: float = Field(ge=0, le=1)
    decay: float = Field(gt=0)


class LinkError(Stored):
    """How much more SNR real decoding needs behind this detector than the AWGN table says.

    Normal, in dB, with the mean
    `bias_db + bias_per_spread_db × spread + bias_per_rate_db × (code rate − 0.5)` and the deviation
    `std_db + std_per_spread_db × spread`.
    """

    bias_db: float
    bias_per_spread_db: float
    bias_per_rate_db: float
    std_db: float = Field(ge=0)
    std_per_spread_db: float = Field(ge=0)
    trials: int = Field(ge=0)


class HeldOutError(Stored):
    """BMDR errors of whole allocations that neither training nor calibration saw."""

    count: int
    mean: float
    p99: float
    # The share of errors within ±1 and ±2 predicted deviations, label noise included.
    within_1_std: float
    within_2_std: float


class Network(FileRef):
    """Serves groups of up to `max_layers` that no smaller network serves."""

    max_layers: int = Field(ge=1, le=MAX_LAYERS)
    # The training range, of each input column and of the levels that are watched.
    input_low: tuple[float, ...]
    input_high: tuple[float, ...]
    snr_db: tuple[float, float]
    lmmse_sinr_db: tuple[float, float]
    max_interference_loss_db: float
    uncertainty: Uncertainty
    link: LinkError
    training_rows: int
    held_out: dict[str, HeldOutError]  # by "flat" and "selective"


class DetectorEntry(Stored):
    source: str  # a built-in name, `module:name`, or "stimulus"
    cost: float = Field(gt=0)  # time per resource element, over lmmse's
    features: FeatureKind
    common_order: bool = False  # all layers must use one modulation
    networks: tuple[Network, ...] = Field(min_length=1)
    provenance: Provenance

    @property
    def max_layers(self) -> int:
        return max(network.max_layers for network in self.networks)

    @model_validator(mode="after")
    def _ranges_fit_the_features(self) -> Self:
        for network in self.networks:
            if {len(network.input_low), len(network.input_high)} != {WIDTHS[self.features]}:
                raise ValueError(f"the input range of {network.file} does not fit its features")
        return self


class EesmBeta(Stored):
    modulation_order: int
    code_rate: float = Field(gt=0, lt=1)
    beta: float = Field(gt=0)
    mean_error_db: float  # of the effective SINR, on the channels of the fit


class Eesm(Stored):
    provenance: Provenance
    betas: tuple[EesmBeta, ...]

    @model_validator(mode="after")
    def _covers_each_modulation(self) -> Self:
        if {beta.modulation_order for beta in self.betas} != set(MODULATION_ORDERS):
            raise ValueError("needs a β for each of the modulation orders 2, 4, 6 and 8")
        return self


class Manifest(Stored):
    format_version: int = FORMAT_VERSION
    table: FileRef
    detectors: dict[Annotated[str, Field(pattern=NAME_PATTERN)], DetectorEntry]
    eesm: Eesm | None = None

    @property
    def files(self) -> list[FileRef]:
        return [self.table, *(net for entry in self.detectors.values() for net in entry.networks)]
