"""A detector as a search sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from linkadapt.adapt.reliability import NO_LINK_ERROR, Link
from linkadapt.arrays import Complex, Ints
from linkadapt.model.bundle import DetectorModel
from linkadapt.model.predictor import Samples

# Even good decoders differ from the table's by about this much: see tests/benchmarks/decoder.py.
DECODER_STD_DB = 0.05


@dataclass(frozen=True, slots=True)
class Receiver:
    name: str
    predict: Callable[[Complex, Ints], Samples]  # (HᴴH, orders as [sets, layers])
    separable: bool
    common_order: bool
    cost: float = 1.0
    # The defaults take `predict` and the table as exact, and so leave no margin.
    calibration: tuple[float, float, float] = (0.0, 1.0, 1.0)
    link: Link = NO_LINK_ERROR

    @classmethod
    def of(cls, model: DetectorModel, layers: int, cost: float) -> "Receiver":
        predictor = model.predictor(layers)
        uncertainty, link = predictor.network.uncertainty, predictor.network.link
        bias = link.bias_db, link.bias_per_spread_db, link.bias_per_rate_db
        std_db = math.hypot(link.std_db, DECODER_STD_DB)
        return cls(
            name=model.name,
            predict=predictor,
            separable=model.entry.features == "linear",
            common_order=model.entry.common_order,
            cost=cost,
            calibration=(uncertainty.scale, uncertainty.shared, uncertainty.decay),
            link=(*bias, std_db, link.std_per_spread_db),
        )
