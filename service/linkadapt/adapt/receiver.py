"""A detector as a search sees it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from linkadapt.adapt.reliability import NO_LINK_ERROR, Link
from linkadapt.arrays import Flags
from linkadapt.channel.batch import Batch
from linkadapt.model.bundle.loading import DetectorModel
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.predictor.allocation_bmdr import Calibration
from linkadapt.model.predictor.network import Native, Predict

# Even good decoders differ from the table's by about this much: see tests/benchmarks/decoder.py.
DECODER_STD_DB = 0.05


class Hopes(NamedTuple):
    """How hopeful the joint search is. A gap is the BMDR that a UE loses to the other layers."""

    start: float  # the first guess lies this far from the LMMSE SINR to the SNR alone, in dB
    partner: float  # the share of its gap that a UE may win back if its partners go down
    own_up: float  # the share by which its gap grows if it goes up itself
    growth: float  # how fast both hopes rise with the mean gap in a crowded group


def hopes_of(entry: DetectorEntry) -> Hopes:
    """Tuned on UMa channels, against an exhaustive search."""
    if entry.features == "linear":
        return Hopes(0.0, 0.0, 0.0, 0.0)
    if re.fullmatch(r"kbest\d+(-plain)?", entry.source):
        return Hopes(0.3, 1.1, 0.2, 0.0)
    # In a crowded group, EP may do better at orders that look worse. So may an unknown detector.
    return Hopes(0.3, 1.0, 0.1, 15.0)


@dataclass(frozen=True, slots=True)
class Receiver:
    name: str
    prepare: Callable[[Batch], tuple[Predict, Flags]]  # as `Predictor.prepare`
    hopes: Hopes
    common_order: bool
    cost: float = 1.0
    # The defaults take the prediction and the table as exact, and so leave no margin.
    calibration: Calibration = (0.0, 1.0, 1.0)
    link: Link = NO_LINK_ERROR
    native: Native | None = None

    @classmethod
    def of(cls, model: DetectorModel, layers: int, cost: float) -> "Receiver":
        predictor = model.predictor(layers)
        uncertainty, link = predictor.network.uncertainty, predictor.network.link
        bias = link.bias_db, link.bias_per_spread_db, link.bias_per_rate_db
        std_db = math.hypot(link.std_db, DECODER_STD_DB)
        return cls(
            name=model.name,
            prepare=predictor.prepare,
            hopes=hopes_of(model.entry),
            common_order=model.entry.common_order,
            cost=cost,
            calibration=(uncertainty.scale, uncertainty.shared, uncertainty.decay),
            link=(*bias, std_db, link.std_per_spread_db),
            native=predictor.native,
        )
