"""What a manifest stores about one network: where it holds, and how far it can be trusted."""

from pydantic import Field

from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.model.stored import FileRef, Stored


class Uncertainty(Stored):
    """From the network's deviations on samples to the deviation of an allocation's mean.

    σ = scale × rms(σ of the samples) × (shared + (1 − shared) × exp(−spread / decay)), where the
    spread is the standard deviation of the BMDR over the samples. Errors are the same all over a
    flat channel, and average out in part on a selective one.

    The error is above σ √((exp(tail × z²) − 1) / tail) with the probability Q(z). That is close to
    Student's law with 1 / tail degrees of freedom, and the normal law for a tail of 0. The link
    error takes the same tail.
    """

    scale: float = Field(gt=0)
    shared: float = Field(ge=0, le=1)
    decay: float = Field(gt=0)
    tail: float = Field(default=0.0, ge=0, le=1)  # not in format version 1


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
