"""Every fitted number of the closed loop. `linkadapt tune` fits them, and a bundle holds them.

`Fit(start, low, high)` gives the value that the search starts from, and the range that it and any
bundle must keep to. A rate is a probability for each CRC, at a target of 10%.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

from pydantic import Field, model_validator

from linkadapt.arrays import Record, Records, zeros
from linkadapt.model.stored import Provenance, Stored

NUM_HYPOTHESES = 48


class Fit(NamedTuple):
    start: float
    low: float
    high: float


def _fit(start: float, low: float, high: float) -> Any:
    return Fit(start, low, high)


class EstimateTuning(Record):
    """The first is for `decision.goodput`, and the rest are the fields of an `EstimateLaw`."""

    tail_power: float = _fit(0.2, 0.02, 2.0)
    wiener_excess: float = _fit(1.3, 0.7, 2.5)
    wiener_edge_modes: float = _fit(1.4, 0.5, 3.0)
    wiener_floor: float = _fit(1e-3, 1e-4, 4e-3)
    weak_bias: float = _fit(1.6, 0.8, 4.0)
    least_variance: float = _fit(0.02, 0.005, 0.2)
    unseen_few: float = _fit(0.9, 0.2, 5.0)
    unseen_weak: float = _fit(1.5, 0.3, 10.0)
    noise_few: float = _fit(145, 20, 600)
    noise_crowded: float = _fit(3.3, 0.6, 20.0)
    bias_variance: float = _fit(2.6, 0.5, 15.0)


class FloorTuning(Record):
    """What a floor beyond Wiener's leaves uncertain. It hangs on late paths, which an SRS hides."""

    variance: float = _fit(1.8, 0.3, 8.0)  # dB², for each dB that the floor takes from LMMSE
    # It is not the white noise that a joint detector takes it for. So that variance grows by this
    # share for each dB that the detector gains over LMMSE.
    joint_share: float = _fit(1.0, 0.05, 6.0)


class AgeingTuning(Record):
    """See `learning.ageing`."""

    mean_error_weight: float = _fit(0.6, 0.05, 1.0)  # in the SINR that an equaliser would report
    subband_power: float = _fit(1.0, 0.1, 5.0)  # of the SRS's correlation, for the part that stays
    share_power: float = _fit(0.8, 0.1, 5.0)
    overlap_scale: float = _fit(1.3, 0.3, 3.0)
    subband_std_db: float = _fit(1.0, 0.05, 4.0)
    overlap_std: float = _fit(0.3, 0.02, 2.0)  # in dB for each dB of overlap


class ForecastTuning(Record):
    """See `learning.forecast`."""

    mean_over: float = _fit(256, 20, 2000)  # values
    score_over: float = _fit(200, 20, 1000)  # forecasts
    sharpness: float = _fit(0.45, 0.03, 1.0)  # what one forecast is worth, since errors are alike
    first_error_db: float = _fit(0.8, 0.2, 3.0)  # its mean size, until one has been seen


class EffectTuning(Record):
    """Of one effect in `learning.context`: the deviation of a cell's weights, before it learns."""

    layers_std: float = _fit(0.5, 0.01, 3.0)
    age_std: float = _fit(0.1, 0.01, 3.0)
    place_std: float = _fit(0.06, 0.01, 3.0)
    subband_std: float = _fit(0.5, 0.01, 3.0)
    width_std: float = _fit(0.3, 0.01, 3.0)
    ue_share: float = _fit(0.5, 0.03, 3.0)  # the deviation of a UE's weights, over the cell's
    cell_over: float = _fit(5000, 300, 100_000)  # the transmissions over which a weight is kept
    ue_over: float = _fit(1000, 100, 20_000)


class SinrChangeTuning(Record):
    """See `changes.watch_sinr`."""

    trend_over: float = _fit(14, 2, 100)  # the SINRs that a trend adds up
    trend_limit: float = _fit(6.0, 2.5, 10.0)  # in deviations of the trend
    step_db: float = _fit(0.9, 0.1, 4.0)  # by which a weight then moves,
    std_db: float = _fit(2.0, 0.3, 6.0)  # and its deviation after that


class CrcChangeTuning(Record):
    """See `changes.watch_crc`."""

    worse_rate: float = _fit(3e-5, 1e-6, 1e-2)  # of a cell's weight, for each CRC of its kind
    better_rate: float = _fit(2e-4, 1e-5, 1e-2)
    ue_share: float = _fit(0.2, 0.01, 0.9)  # the rates of a UE's weight, over those
    shown_share: float = _fit(0.1, 0.003, 1.0)  # of the rates, where SINRs show most changes
    turned_share: float = _fit(0.8, 0.3, 0.98)  # of the ACKs or mendable NACKs, by a change
    least_chance: float = _fit(0.03, 0.003, 0.2)  # of an ACK or a NACK, so that no one CRC decides
    worse_step_db: float = _fit(2.0, 0.5, 5.0)
    better_step_db: float = _fit(1.5, 0.5, 5.0)
    std_db: float = _fit(0.8, 0.1, 4.0)  # of the weight after a step,
    odds_after_step: float = _fit(0.3, 0.003, 0.9)  # and the odds of one more


class ContextTuning(Record):
    sinr: EffectTuning
    spread: EffectTuning
    decoding: EffectTuning
    sinr_change: SinrChangeTuning
    decoding_change: CrcChangeTuning
    spread_std: float = _fit(0.2, 0.02, 2.0)  # of the logarithm of every deviation
    level_std_db: float = _fit(0.7, 0.05, 3.0)  # of the effect on decoding, for 10 dB more SINR
    size_share: float = _fit(0.45, 0.02, 1.5)  # a weight drifts by this share of its own size
    least_odds_per_db: float = _fit(1.3, 0.05, 3.0)  # of an ACK, in nats


class LoopTuning(Record):
    """See `learning.outer_loop`."""

    # Before any CRC: the odds of each other row of the belief against the steady one.
    slight_odds: float = _fit(0.33, 0.02, 3.0)
    usual_odds: float = _fit(0.34, 0.02, 3.0)
    wide_odds: float = _fit(0.035, 0.002, 1.0)
    ceiling_odds: float = _fit(0.017, 0.002, 0.2)
    # The rates of a move to either next offset, by row.
    steady_drift: float = _fit(2e-4, 1e-5, 0.02)
    slight_drift: float = _fit(0.02, 2e-4, 0.2)
    usual_drift: float = _fit(0.01, 2e-4, 0.2)
    wide_drift: float = _fit(0.08, 2e-4, 0.3)
    ceiling_drift: float = _fit(1e-3, 1e-4, 0.02)
    jump_rate: float = _fit(6e-4, 2e-5, 1e-2)
    shown_jump_share: float = _fit(0.5, 0.01, 1.0)  # that is left where SINRs or NACKs show them
    jump_db: float = _fit(2.2, 1.0, 6.0)  # its mean size
    jump_up_odds: float = _fit(3.0, 0.5, 10.0)  # above 1, since only probes show such a jump
    new_ceiling_share: float = _fit(0.05, 0.005, 0.3)  # of the jumps
    ceiling_jump_share: float = _fit(0.3, 0.03, 1.0)  # how often one moves or lifts, over jump_rate
    other_spread_rate: float = _fit(8e-4, 2e-5, 1e-2)
    outage_rate: float = _fit(5e-5, 1e-5, 1e-3)
    outage_end_rate: float = _fit(0.02, 2e-3, 0.2)
    first_loss_share: float = _fit(0.03, 2e-3, 0.3)  # of UEs, which lose blocks from the start
    loss_rate: float = _fit(2e-4, 1e-5, 5e-3)
    loss_end_rate: float = _fit(1e-3, 2e-5, 2e-2)
    lost_share: float = _fit(0.15, 0.05, 0.5)  # of the blocks, when a loss starts
    lost_over: float = _fit(100, 20, 500)  # CRCs
    # A UE's first offset in a cell that has learnt nothing, against its estimate and against a
    # measured SINR: its deviation, and the share of UEs for which it may be anywhere.
    estimate_std_db: float = _fit(0.3, 0.1, 1.5)
    estimate_unexpected: float = _fit(0.4, 0.05, 0.8)
    measured_std_db: float = _fit(1.2, 0.6, 3.0)
    measured_unexpected: float = _fit(0.5, 0.05, 0.8)


class ProbeTuning(Record):
    """See `decision.goodput`."""

    horizon_blocks: float = _fit(400, 50, 3000)  # over which a probe's lesson pays
    least_cost: float = _fit(0.18, 0.03, 1.0)  # in blocks, since it also spends some of the target
    context_db: float = _fit(2.0, 0.8, 5.0)  # the most by which a probe of a context is bolder
    clarity_power: float = _fit(2.2, 1.0, 5.0)  # above 1: on a fading link any grant teaches


class Tuning(Record):
    estimate: EstimateTuning
    floor: FloorTuning
    ageing: AgeingTuning
    forecast: ForecastTuning
    context: ContextTuning
    loop: LoopTuning
    probe: ProbeTuning


class FadingHypothesis(Stored):
    """How a UE's level moves. `learning.kriging` has the covariance that follows."""

    is_linear: bool = False  # in the power, and not in dB
    doppler: float = Field(ge=0, le=0.5)  # in cycles a slot
    fading_slots: float = Field(ge=1, le=1e7)
    flat_share: float = Field(ge=0, le=1)  # of the fading, which all PRBs have in common
    interference_share: float = Field(ge=0, le=0.99)
    interference_slots: float = Field(ge=1, le=1e7)
    step_db: float = Field(ge=0.1, le=1e3)  # A measured SINR that changes by more has stepped.
    noise_share: float = Field(ge=1e-5, le=0.99)  # of a measured SINR's variance
    estimate_noise: float = Field(ge=1e-5, le=1e3)  # over the fading's variance


def ranges(kind: type = Tuning, prefix: str = "") -> Iterator[tuple[str, Fit]]:
    """Each number's dotted name, and its range."""
    for name, field_type in kind.__annotations__.items():
        if field_type is float:
            yield prefix + name, getattr(kind, name)
        else:
            yield from ranges(field_type, f"{prefix}{name}.")


def as_record(numbers: Mapping[str, float]) -> Records[Tuning]:
    """An array of one, from the numbers by their dotted names."""
    tuning = zeros(Tuning, 1)
    for path, value in numbers.items():
        field: Any = tuning
        for name in path.split("."):
            field = field[name]
        field[0] = value
    return tuning


class StoredTuning(Stored):
    provenance: Provenance
    numbers: dict[str, float]
    hypotheses: tuple[FadingHypothesis, ...] = Field(
        min_length=NUM_HYPOTHESES, max_length=NUM_HYPOTHESES
    )

    @model_validator(mode="after")
    def _has_each_number_in_range(self) -> Self:
        known = dict(ranges())
        if unknown := self.numbers.keys() - known.keys():
            raise ValueError(f"has the unknown number {min(unknown)[:60]!r}")
        for name, fit in known.items():
            if not fit.low <= self.numbers.get(name, -1) <= fit.high:
                raise ValueError(f"needs {name} from {fit.low:g} to {fit.high:g}")
        return self
