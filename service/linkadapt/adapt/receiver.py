"""A detector as a search sees it."""

from collections.abc import Callable
from dataclasses import dataclass

from linkadapt.adapt.reliability import Link
from linkadapt.arrays import Complex, Ints
from linkadapt.model.bundle import DetectorModel
from linkadapt.model.predictor import Samples


@dataclass(frozen=True, slots=True)
class Receiver:
    name: str
    predict: Callable[[Complex, Ints], Samples]  # (HᴴH, orders as [sets, layers])
    separable: bool
    common_order: bool
    cost: float = 1.0
    # The defaults take `predict` and the table as exact, and so leave no margin.
    calibration: tuple[float, float, float] = (0.0, 1.0, 1.0)
    link: Link = (0.0, 0.0, 0.0, 0.0)

    @classmethod
    def of(cls, model: DetectorModel, layers: int, cost: float) -> "Receiver":
        predictor, link = model.predictor(layers), model.entry.link
        uncertainty = predictor.network.uncertainty
        return cls(
            name=model.name,
            predict=predictor,
            separable=model.entry.features == "linear",
            common_order=model.entry.common_order,
            cost=cost,
            calibration=(uncertainty.scale, uncertainty.shared, uncertainty.decay),
            link=(link.bias_db, link.bias_per_spread_db, link.std_db, link.std_per_spread_db),
        )
