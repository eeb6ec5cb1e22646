"""Finds the unit of a user's LLRs: the factor that turns them into log p(1)/p(0), in nats.

A BMDR takes LLRs at their word, and a fixed-point receiver's are off by a factor that may differ
with the modulation. For each modulation the scale s is the one of the least cross-entropy,

    mean of ln(1 + exp(−s × LLR × (2 bit − 1))).

It is fitted on layers that have a BMDR at which that modulation is used, and little interference.
So what a detector loses in a crowded group stays in its labels.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from linkadapt.arrays import Bits, Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.nr.mcs import MODULATION_ORDERS
from linkadapt.nr.qam import NAMES
from linkadapt.offline.link.detectors import LlrScales

FITTED_BMDRS = (0.6, 0.9)  # of LMMSE
_LEAST_SINR_SHARE = 0.5  # of the layer's SNR
_LEAST_BITS = 1000  # which find a scale to about 10%
_ENOUGH_BITS = 200_000
_SEARCHED_RATIO = 1e3  # either way from the scale that gives a median |LLR| of 1


class DetectedBits(NamedTuple):
    """`llrs` and `bits` are [samples, bits of all layers, draws]."""

    h: Complex  # [samples, antennas, layers]
    orders: Ints  # [layers]
    bits: Bits
    llrs: Real


def find_llr_scales(source: str, detected: Iterable[DetectedBits]) -> LlrScales:
    """It stops reading once each modulation has enough bits."""
    by_order: dict[int, list[Real]] = {order: [] for order in MODULATION_ORDERS}
    counts = dict.fromkeys(MODULATION_ORDERS, 0)
    for h, orders, bits, llrs in detected:
        towards_sent = np.split(np.where(bits, llrs, -llrs), np.cumsum(orders)[:-1], axis=1)
        gram = gram_matrix(h)
        sinr = lmmse_sinr(gram)
        is_clear = sinr > _LEAST_SINR_SHARE * np.einsum("sii->si", gram).real
        for layer, order in enumerate(orders.tolist()):
            bmdr = awgn_bmdr(order, 10 * np.log10(sinr[:, layer].clip(1e-10)))
            is_fitted = is_clear[:, layer] & (FITTED_BMDRS[0] < bmdr) & (bmdr < FITTED_BMDRS[1])
            if counts[order] < _ENOUGH_BITS:
                by_order[order].append(towards_sent[layer][is_fitted].ravel())
                counts[order] += by_order[order][-1].size
        if min(counts.values()) >= _ENOUGH_BITS:
            break
    return {
        order: _best_scale(source, order, np.concatenate(parts, dtype=np.float64))
        for order, parts in by_order.items()
        if counts[order] >= _LEAST_BITS
    }


def _best_scale(source: str, order: int, towards_sent: Real) -> float:
    """To three digits. `towards_sent` is LLR × (2 bit − 1). The cross-entropy is convex in the
    scale, so its slope has one root."""
    sizes = abs(towards_sent[towards_sent != 0])
    if not len(sizes):
        raise InvalidInputError(source, f"the LLRs of {NAMES[order]} are all NaN or 0")
    unit = float(np.median(sizes))

    def slope(log_scale: float) -> float:
        return float(-np.mean(towards_sent * expit(-np.exp(log_scale) * towards_sent / unit)))

    reach = np.log(_SEARCHED_RATIO)
    if not slope(-reach) < 0 < slope(reach):
        raise InvalidInputError(
            source,
            f"no scale makes the LLRs of {NAMES[order]} log p(1)/p(0). Check their sign and order, "
            "and that large ones saturate and do not wrap around",
        )
    return float(f"{np.exp(brentq(slope, -reach, reach, xtol=1e-4)) / unit:.3g}")
