"""Sionna's MMSE-PIC detector as a linkadapt detector: `--detector mmse_pic:detect`."""

from functools import cache

import numpy as np
import torch
from sionna.phy.mimo import MMSEPICDetector

ITERATIONS = 2
BATCH = 256  # Sionna's demapper is faster on what fits in the cache


@cache
def _detector(order: int) -> MMSEPICDetector:
    return MMSEPICDetector("bit", "maxlog", ITERATIONS, "qam", order)


def detect(y: np.ndarray, h: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
    """y [vectors, antennas] and h [vectors, antennas, layers] to LLRs [vectors, bits]."""
    if len(y) > BATCH:
        spans = [slice(start, start + BATCH) for start in range(0, len(y), BATCH)]
        return np.concatenate([detect(y[span], h[span], orders) for span in spans])
    vectors, antennas, layers = h.shape
    (order,) = set(orders)  # Sionna takes one modulation for all layers: use --common-order
    noise = torch.eye(antennas, dtype=torch.complex64)
    prior = torch.zeros(vectors, layers, order)
    llrs = _detector(order)(torch.from_numpy(y), torch.from_numpy(h), noise, prior)
    return llrs.reshape(vectors, -1).clamp(-20, 20).numpy()
