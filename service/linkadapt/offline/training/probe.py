"""Quick looks at a detector before hours are spent on it: its LLRs' sign, and its cost."""

import hashlib
import time

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.offline.link.bmdr import Detect, random_transmission
from linkadapt.offline.link.lmmse import detect_lmmse


def check_llrs(source: str, llrs: Real, bits: Bits, h: Complex, orders: Ints) -> None:
    """Judges the layers that even LMMSE detects almost without error, if there are enough."""
    easy = lmmse_sinr(gram_matrix(h)) > 2.0 ** (orders + 1)
    sure = np.broadcast_to(np.repeat(easy, orders, axis=1)[..., None], llrs.shape)
    if sure.sum() < 200:
        return
    if not llrs[sure].any():
        raise InvalidInputError(source, "the LLRs of easy bits are all NaN or 0")
    right = float(np.mean(np.sign(llrs[sure]) * (2.0 * bits[sure] - 1)) + 1) / 2
    if right < 0.3:
        raise InvalidInputError(
            source,
            f"the LLR sign is inverted: {1 - right:.0%} of easy bits come out wrong. "
            "An LLR is log p(1)/p(0), so negate them",
        )
    if right < 0.8:
        raise InvalidInputError(
            source,
            f"only {right:.0%} of easy bits come out right. Check the order of layers and bits, "
            "and the labelling of TS 38.211 clause 5.1",
        )


def _sample(antennas: int, orders: Ints, draws: int) -> tuple[Complex, Bits, Complex]:
    rng = np.random.default_rng(0)
    h = rng.standard_normal((24, antennas, 2 * len(orders)), np.float32).view(np.complex64)
    h *= np.float32(2 ** (orders.max() / 2 + 2) / np.sqrt(antennas))
    return h, *random_transmission(h, orders, draws, rng)


def check_detector(detect: Detect, source: str, layers: int, antennas: int, common: bool) -> str:
    """Raises if the LLRs are plainly wrong. Returns a fingerprint of the detector's behaviour."""
    fingerprint = hashlib.sha256()
    mixed = [] if common else [np.resize([2, 6, 4, 8], min(layers, antennas))]
    for orders in (np.full(min(layers, antennas), 4), *mixed):
        h, bits, y = _sample(antennas, orders, 16)
        llrs = detect(y, h, orders)
        check_llrs(source, llrs, bits, h, orders)
        fingerprint.update(llrs.round(2).tobytes())
    return fingerprint.hexdigest()[:16]


def measure_cost(detect: Detect, layers: int, antennas: int) -> float:
    """Processor time over lmmse's, in one run: 24 PRBs of 156 resource elements at 64QAM."""
    orders = np.full(min(layers, 4), 6)
    h, _, y = _sample(antennas, orders, 156)

    def seconds(timed: Detect) -> float:
        start = time.process_time()
        timed(y, h, orders)
        return time.process_time() - start

    if detect is detect_lmmse:
        return 1.0
    own, reference = np.min([(seconds(detect), seconds(detect_lmmse)) for _ in range(7)], axis=0)
    return float(f"{own / reference:.2g}")
