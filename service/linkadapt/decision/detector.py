"""A detector as the decision sees it: a predictor, its known errors, and how to search with it."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real
from linkadapt.channel.batch import ChannelBatch
from linkadapt.decision.margin import NO_LINK_ERROR, LinkErrorLaw
from linkadapt.model.bundle.loading import DetectorModel
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.features.kinds import FeatureKind
from linkadapt.model.predictor.allocation_bmdr import Calibration
from linkadapt.model.predictor.description import Network
from linkadapt.model.predictor.network import Predict

# Even good decoders differ from the table's by about this much: see tests/benchmarks/decoder.py.
_DECODER_STD_DB = 0.05
_EXACT = Calibration(scale=0.0, shared=1.0, decay=1.0, tail=0.0)


class SearchTuning(NamedTuple):
    """Where the joint search starts, and how generous its upper bounds are.

    A UE's interference loss is the BMDR that it loses to the other layers. The values were tuned
    on UMa channels, against an exhaustive search.
    """

    first_guess: float  # how far the first SINR lies from LMMSE's towards the SNR, in dB
    partner_relief: float  # the share of its loss that a UE may win back if its partners go down
    own_growth: float  # the share by which its loss grows if it goes up itself
    crowding: float  # how fast both turn more generous with the group's mean loss


_LINEAR = SearchTuning(first_guess=0.0, partner_relief=0.0, own_growth=0.0, crowding=0.0)
_K_BEST = SearchTuning(first_guess=0.3, partner_relief=1.1, own_growth=0.2, crowding=0.0)
# In a crowded group, EP may do better at orders that look worse. So may an unknown detector.
_ANY_OTHER = SearchTuning(first_guess=0.3, partner_relief=1.0, own_growth=0.1, crowding=15.0)


class Traits(NamedTuple):
    """What kernels need to know of a detector."""

    tuning: SearchTuning
    common_order: bool  # all layers must use one modulation
    is_linear: bool  # no layer's BMDR depends on another's modulation
    # The defaults take the prediction and the table as exact, and so leave no margin.
    calibration: Calibration = _EXACT
    link_error: LinkErrorLaw = NO_LINK_ERROR

    @classmethod
    def without_margin(cls, entry: DetectorEntry) -> "Traits":
        if entry.is_linear:
            return cls(_LINEAR, entry.common_order, is_linear=True)
        is_k_best = re.fullmatch(r"kbest\d+(-plain)?", entry.source)
        return cls(_K_BEST if is_k_best else _ANY_OTHER, entry.common_order, is_linear=False)

    @classmethod
    def of(cls, entry: DetectorEntry, network: Network) -> "Traits":
        uncertainty = network.uncertainty
        link = network.link
        return cls.without_margin(entry)._replace(
            calibration=Calibration(
                uncertainty.scale, uncertainty.shared, uncertainty.decay, uncertainty.tail
            ),
            link_error=LinkErrorLaw(
                bias_db=link.bias_db,
                bias_per_spread_db=link.bias_per_spread_db,
                bias_per_rate_db=link.bias_per_rate_db,
                std_db=math.hypot(link.std_db, _DECODER_STD_DB),
                std_per_spread_db=link.std_per_spread_db,
            ),
        )


class DetectorNetwork(NamedTuple):
    """A detector with its network for some sizes of group. Those groups are searched in step."""

    detector: int  # its place among the `Detectors`
    min_layers: int
    max_layers: int
    features: FeatureKind
    traits: Traits
    prepare: Callable[[ChannelBatch, Ints, Flags], Predict]  # as `Predictor.prepare`
    order_indices: range | None = None  # of its modulations, if a `FixedDetector` limits them


class Detectors(NamedTuple):
    """Those that are enabled. Every array by detector is in their order."""

    names: tuple[str, ...]
    costs: Real
    networks: Sequence[DetectorNetwork]

    @classmethod
    def of(cls, models: Sequence[DetectorModel], costs: Sequence[float]) -> "Detectors":
        networks = []
        for detector, model in enumerate(models):
            min_layers = 1
            for predictor in model.predictors:
                max_layers = predictor.network.max_layers
                traits = Traits.of(model.entry, predictor.network)
                networks.append(
                    DetectorNetwork(
                        detector, min_layers, max_layers, predictor.kind, traits, predictor.prepare
                    )
                )
                min_layers = max_layers + 1
        return cls(
            names=tuple(model.name for model in models),
            costs=np.array(costs, np.float64),
            networks=networks,
        )
