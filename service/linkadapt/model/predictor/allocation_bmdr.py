"""From a predictor's samples to what a decision needs to know of each UE's whole allocation."""

import math

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels.compiler import inline, kernel

# The columns of a UE's statistics.
BMDR = 0  # the paper's: each sample is clamped at 0, then they are averaged
STD = 1  # of the error in that mean
SPREAD = 2  # the standard deviation of the BMDR over the UE's samples and layers
# These three stay 0 unless `adapt.steering` moves the BMDR:
FORECAST_GAIN = 3  # what the forecast for the slot of transmission adds
FORECAST_STD = 4  # the deviation of that forecast's error
LOOP_GAIN = 5  # what the outer loop adds
RUNNING = 6  # from here, the running sum over the samples of the unclamped BMDR, starting at 0

CALIBRATED_SAMPLES = 12  # of the selective allocations that `manifest.Uncertainty` is fitted on
Calibration = tuple[float, float, float]  # its scale, shared and decay


@inline
def summarise_ue(
    bmdr: Real, std: Real, first: int, end: int, calibration: Calibration, stats: Real
) -> None:
    """Fills `stats`, which is 0, for the layers from `first` to `end` of [samples, layers]."""
    samples, share, squares = len(bmdr), 1 / (end - first), 0.0
    scale, shared, decay = calibration
    # Errors cannot average out over more samples than there are.
    few = max(CALIBRATED_SAMPLES / samples - 1, 0) / (CALIBRATED_SAMPLES - 1)
    for layer in range(first, end):
        total = own_squares = variance = 0.0
        for sample in range(samples):
            value = bmdr[sample, layer]
            total += value
            own_squares += value * value
            variance += std[sample, layer] ** 2
            stats[RUNNING + sample + 1] += share * total
        spread = math.sqrt(max(own_squares / samples - (total / samples) ** 2, 0))
        kept = shared + (1 - shared) * math.exp(-spread / decay)
        kept = math.sqrt(kept**2 + (1 - kept**2) * few)
        # Layers of one UE share their channel's surroundings, so their errors add in full.
        stats[STD] += share * scale * kept * math.sqrt(variance / samples)
        squares += share * own_squares / samples
    total = 0.0
    for sample in range(samples):
        total += max(stats[RUNNING + sample + 1] - stats[RUNNING + sample], 0)
    mean = stats[RUNNING + samples] / samples
    stats[BMDR], stats[SPREAD] = min(total / samples, 1.0), math.sqrt(max(squares - mean * mean, 0))


@kernel
def summarise(bmdr: Real, std: Real, layer_starts: Ints, calibration: Calibration) -> Real:
    """[groups, UEs, columns] from [groups, samples, layers]. UE u's layers start at
    `layer_starts[u]`."""
    groups, samples, _ = bmdr.shape
    stats = np.zeros((groups, len(layer_starts) - 1, RUNNING + samples + 1))
    for group in range(groups):
        for ue in range(stats.shape[1]):
            first, end = layer_starts[ue], layer_starts[ue + 1]
            summarise_ue(bmdr[group], std[group], first, end, calibration, stats[group, ue])
    return stats
