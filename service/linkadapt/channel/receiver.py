"""The settings that describe a base station's receiver."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from linkadapt.checks import instance, number, one_of
from linkadapt.nr.tbs import MAX_PRBS

EstimatorKind = Literal["wiener", "filter", "ideal"]


@dataclass(frozen=True, slots=True)
class Receiver:
    """How the PUSCH receiver falls short of one that knows the channel. docs/receiver.md says how
    to find the values.

    - `estimator`: "wiener" fits its filter to each UE's delays and SNR. "filter" de-spreads the
      cover codes and averages over `filter_prbs`. "ideal" knows the channel.
    - `smoothing_floor`: further estimation error, as a share of the channel's mean squared change
      over one PRB.
    - `noise_rise_db`: a fixed loss.
    - `evm_percent`: of the UEs' transmitters, or any other distortion that grows with the signal.
    """

    estimator: EstimatorKind = "wiener"
    filter_prbs: float = 1.0
    smoothing_floor: float = 0.0
    noise_rise_db: float = 0.0
    evm_percent: float = 0.0

    # The oldest pydantic that we allow would ignore a misspelt field in the settings.
    __pydantic_config__: ClassVar[dict[str, str]] = {"extra": "forbid"}


def check_receiver(receiver: Receiver) -> Receiver:
    instance("receiver", receiver, Receiver)
    one_of("receiver.estimator", receiver.estimator, EstimatorKind)
    number("receiver.filter_prbs", receiver.filter_prbs, 0.1, MAX_PRBS)
    number("receiver.smoothing_floor", receiver.smoothing_floor, 0, 1)
    number("receiver.noise_rise_db", receiver.noise_rise_db, -10, 30)
    number("receiver.evm_percent", receiver.evm_percent, 0, 100)
    return receiver
