"""A detector as the decision sees it: a predictor, its known errors, and how to search with it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from linkadapt.arrays import Ints
from linkadapt.channel.batch import ChannelBatch
from linkadapt.decision.margin import NO_LINK_ERROR, LinkErrorLaw
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.model.bundle.loading import DetectorModel
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.curves.awgn import AwgnCurves, awgn_curves
from linkadapt.model.features.kinds import LINEAR_KINDS, FeatureKind
from linkadapt.model.predictor.allocation_bmdr import Calibration
from linkadapt.model.predictor.network import InKernel, Prepared

# Even good decoders differ from the table's by about this much: see tests/benchmarks/decoder.py.
_DECODER_STD_DB = 0.05
# A non-linear detector wins back about 0.3 of what LMMSE loses to the other layers, in dB. It
# feels only the rest of a change in that loss.
_INTERFERENCE_FELT = 0.7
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
        if entry.features in LINEAR_KINDS:
            return cls(_LINEAR, entry.common_order, is_linear=True)
        is_k_best = re.fullmatch(r"kbest\d+(-plain)?", entry.source)
        return cls(_K_BEST if is_k_best else _ANY_OTHER, entry.common_order, is_linear=False)


class KernelDetector(NamedTuple):
    """A `Detector` whose whole search a kernel can run, on channels within its range."""

    predictor: InKernel
    traits: Traits
    is_zero_forcing: bool
    awgn: AwgnCurves


@dataclass(frozen=True, eq=False)
class Detector:
    """With one of its networks. Groups that have the same `Detector` are searched in step."""

    name: str
    prepare: Callable[[ChannelBatch, Ints], Prepared]  # as `Predictor.prepare`
    traits: Traits
    features: FeatureKind
    cost: float = 1.0
    interference_felt: float = 1.0  # the share of a change in LMMSE's loss that reaches it, in dB
    in_kernel: InKernel | None = None  # does as `prepare` does, unless ONNX Runtime is needed

    @cached_property
    def handle(self) -> Handle[KernelDetector] | None:
        if self.in_kernel is None:
            return None
        is_zero_forcing = self.features == "zero-forcing"
        return _handle_to(
            KernelDetector(self.in_kernel, self.traits, is_zero_forcing, awgn_curves())
        )

    @classmethod
    def of(cls, model: DetectorModel, layers: int, cost: float) -> "Detector":
        predictor = model.predictor(layers)
        uncertainty, link = predictor.network.uncertainty, predictor.network.link
        traits = Traits.without_margin(model.entry)._replace(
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
        felt = 1.0 if model.entry.features in LINEAR_KINDS else _INTERFERENCE_FELT
        return cls(
            model.name,
            predictor.prepare,
            traits,
            model.entry.features,
            cost,
            felt,
            predictor.in_kernel,
        )


@one_type_kernel
def _handle_to(detector: KernelDetector) -> Handle[KernelDetector]:
    return Handle(detector)
