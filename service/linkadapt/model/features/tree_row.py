"""The feature row of a detector that treats the layers together.

Stored predictors depend on every field, its order and its scale. The scales only bring each input
to a size of about 1. Layers are "earlier" and "later" in the order of detection. The doubt of a
layer is its bits per symbol × (1 − a BMDR): what crowds a list of paths.
"""

import math
from typing import Annotated

from linkadapt.arrays import Record, Records, dtype_of
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import Vec
from linkadapt.model.features.common import CommonFeatures, Feature

NUM_NEIGHBOURS = 3
_DB_PER_BIT = 10 * math.log10(2)


class Neighbour(Record):
    """Another layer, as it bears on the row's own."""

    channel_correlation: Feature  # in magnitude
    error_correlation: Feature  # of the LMMSE errors, in magnitude
    pair_headroom: Feature  # of the two layers alone
    alignment: Feature  # high where the two constellations' axes line up
    hidden_bmdr: Feature  # what is lost if its error does its best to hide this layer's
    modulation: Feature  # order / 4
    is_earlier: Feature  # 1 or −1
    closed_form_loss: Feature  # 1 − its own closed_form_bmdr
    cancelled_loss: Feature  # 1 − its own cancelled_bmdr
    lmmse_headroom: Feature  # this and the next two are its own
    snr_headroom: Feature
    near_errors: Feature


class TreeRow(Record):
    common: CommonFeatures  # its closed form is the BMDR after two sweeps of soft cancellation
    cancelled_bmdr: Feature  # the AWGN BMDR with the earlier layers cancelled
    nearest_error: Feature  # the distance of the nearest symbol error that touches the layer
    lmmse_headroom: Feature
    snr_headroom: Feature
    cancelled_headroom: Feature
    one_sweep_bmdr: Feature  # after one sweep of soft cancellation
    settled_headroom: Feature  # after two

    doubt_before: Feature  # of all earlier layers, at their cancelled_bmdr
    doubt_after: Feature
    settled_doubt: Feature  # of all layers, at their closed_form_bmdr
    least_doubt: Feature  # of all layers, with no interference
    mean_headroom: Feature  # of all layers' cancelled_headroom
    worst_doubt_before: Feature  # of any one earlier layer
    previous_doubt: Feature
    next_doubt: Feature
    layers_before: Feature
    layers_after: Feature
    bits_before: Feature

    # Sums over the other layers, each weighted by its correlation with this one.
    uncancelled_interference: Feature
    unsettled_interference: Feature
    earlier_interference: Feature

    # The sums of `joint_detection.near_errors`.
    near_errors: Feature
    near_error_steps: Feature
    near_errors_at_twice_the_noise: Feature
    near_errors_per_bit: Feature

    # The layers that bear most on this one, strongest first. Zeros where there are too few.
    neighbours: Annotated[Records[Neighbour], (dtype_of(Neighbour), (NUM_NEIGHBOURS,))]


@inline
def headroom(snr_db: Vec, order: Vec) -> Vec:
    """The SNR less what the modulation's bits take, in 10 dB, squeezed where it matters no more."""
    excess = (snr_db - _DB_PER_BIT * order) * 0.1
    return excess / (1 + 0.3 * simd.absolute(excess))
