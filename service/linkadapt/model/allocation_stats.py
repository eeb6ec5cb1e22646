"""From a predictor's samples to what a decision needs to know of each UE's whole allocation."""

import math

import numpy as np

from linkadapt.arrays import Ints, Real, kernel

BMDR = 0  # the paper's: each sample is clamped at 0, then they are averaged
STD = 1  # of the error in that mean
SPREAD = 2  # the standard deviation of the BMDR over the UE's samples and layers
CALIBRATED_SAMPLES = 12  # of the selective allocations that `manifest.Uncertainty` is fitted on


@kernel
def summarise(
    bmdr: Real, std: Real, layer_starts: Ints, calibration: tuple[float, float, float]
) -> tuple[Real, Real]:
    """`bmdr` and `std` are [sets, samples, layers]; UE u has the layers from `layer_starts[u]`.
    `calibration` is the (scale, shared, decay) of `manifest.Uncertainty`.

    Returns the statistics [sets, UEs, 3], and the running sum over the samples of each UE's
    unclamped BMDR, [sets, UEs, samples + 1].
    """
    sets, samples, _ = bmdr.shape
    ues = len(layer_starts) - 1
    scale, shared, decay = calibration
    # Errors cannot average out over more samples than there are.
    few = max(CALIBRATED_SAMPLES / samples - 1, 0) / (CALIBRATED_SAMPLES - 1)
    stats, running = np.zeros((sets, ues, 3)), np.zeros((sets, ues, samples + 1))
    for choice in range(sets):
        for ue in range(ues):
            first, end = layer_starts[ue], layer_starts[ue + 1]
            share = 1 / (end - first)
            squares = 0.0
            for layer in range(first, end):
                total = own_squares = variance = 0.0
                for sample in range(samples):
                    value = bmdr[choice, sample, layer]
                    total += value
                    own_squares += value * value
                    variance += std[choice, sample, layer] ** 2
                    running[choice, ue, sample + 1] += share * total
                spread = math.sqrt(max(own_squares / samples - (total / samples) ** 2, 0))
                kept = shared + (1 - shared) * math.exp(-spread / decay)
                kept = math.sqrt(kept**2 + (1 - kept**2) * few)
                # Layers of one UE share their channel's surroundings, so their errors add in full.
                stats[choice, ue, STD] += share * scale * kept * math.sqrt(variance / samples)
                squares += share * own_squares / samples
            for sample in range(samples):
                gain = running[choice, ue, sample + 1] - running[choice, ue, sample]
                stats[choice, ue, BMDR] += max(gain, 0) / samples
            mean = running[choice, ue, samples] / samples
            stats[choice, ue, SPREAD] = math.sqrt(max(squares - mean * mean, 0))
    return stats, running
