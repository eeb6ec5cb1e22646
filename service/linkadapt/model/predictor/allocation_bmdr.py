"""From a predictor's samples to what a decision needs to know of a UE's whole allocation."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Doubles3D, Ints, Ints1D, Real, Record, Records, Records2D, zeros
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.predictor.network import SampleBmdr

CALIBRATED_SAMPLES = 12  # of the selective allocations that `Calibration` is fitted on


class Calibration(NamedTuple):
    """The fields of `description.Uncertainty`, for kernels."""

    scale: float
    shared: float
    decay: float
    tail: float = 0.0


class AllocationBmdr(Record):
    mean: float  # the paper's: each sample is clamped at 0, then they are averaged
    std: float  # of the error in that mean
    tail: float  # of that error's law, as in `Calibration`
    spread: float  # the standard deviation of the BMDR over the UE's samples and layers


@inline
def summarise_ue(
    ue: SampleBmdr,
    weight: Real,
    calibration: Calibration,
    summary: AllocationBmdr,
    cumulative: Real,
) -> None:
    """From one UE's [samples, layers], fills `summary` and `cumulative`.

    `cumulative` [samples] is the running sum of `weight` × the layers' mean BMDR, unclamped.
    """
    samples, layers = ue.bmdr.shape
    # Errors cannot average out over more samples than there are.
    shortage = max(CALIBRATED_SAMPLES / samples - 1, 0) / (CALIBRATED_SAMPLES - 1)
    summary.std = all_squares = 0.0
    for layer in range(layers):
        mean = squares = variance = 0.0
        for sample in range(samples):
            mean += weight[sample] * ue.bmdr[sample, layer]
            squares += weight[sample] * ue.bmdr[sample, layer] ** 2
            variance += weight[sample] * ue.std[sample, layer] ** 2
        spread = math.sqrt(max(squares - mean**2, 0))
        kept = calibration.shared + (1 - calibration.shared) * math.exp(-spread / calibration.decay)
        kept = math.sqrt(kept**2 + (1 - kept**2) * shortage)
        # Layers of one UE share their channel's surroundings, so their errors add in full.
        summary.std += calibration.scale * kept * math.sqrt(variance) / layers
        all_squares += squares / layers
    running = clamped = 0.0
    for sample in range(samples):
        part = 0.0
        for layer in range(layers):
            part += weight[sample] * ue.bmdr[sample, layer]
        running += part / layers
        clamped += max(part / layers, 0.0)
        cumulative[sample] = running
    summary.mean = min(clamped, 1.0)
    summary.tail = calibration.tail
    summary.spread = math.sqrt(max(all_squares - running**2, 0))


def summarise(
    predicted: SampleBmdr, layer_starts: Ints, calibration: Calibration
) -> tuple[Records[AllocationBmdr], Real]:
    """`summarise_ue` for [groups, samples, layers], where UE u's layers start at `layer_starts[u]`.

    The samples have equal weights. The results are [groups, UEs] and [groups, UEs, samples].
    """
    groups, samples, _ = predicted.bmdr.shape
    summaries = zeros(AllocationBmdr, groups, len(layer_starts) - 1)
    cumulative = np.empty((*summaries.shape, samples))
    bmdr, std = (np.require(part, np.float64, ["C", "W"]) for part in predicted)
    _summarise(bmdr, std, layer_starts, calibration, summaries, cumulative)
    return summaries, cumulative


@kernel
def _summarise(
    bmdr: Doubles3D,
    std: Doubles3D,
    layer_starts: Ints1D,
    calibration: Calibration,
    summaries: Records2D[AllocationBmdr],
    cumulative: Doubles3D,
) -> None:
    weight = np.full(cumulative.shape[2], 1 / cumulative.shape[2])
    for group in range(len(summaries)):
        for ue in range(len(layer_starts) - 1):
            layers = slice(layer_starts[ue], layer_starts[ue + 1])
            samples = SampleBmdr(bmdr[group, :, layers], std[group, :, layers])
            summarise_ue(samples, weight, calibration, summaries[group, ue], cumulative[group, ue])
