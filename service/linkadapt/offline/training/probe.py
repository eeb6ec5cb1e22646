"""Quick looks at a detector before hours go into it: its LLRs' sign and scale, and its cost."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.model.curves.awgn import awgn_snr_db
from linkadapt.nr.mcs import MODULATION_ORDERS
from linkadapt.offline.link.bmdr import Detect, random_transmission
from linkadapt.offline.link.detectors import LlrScales, find_detector, in_nats, unscaled_detector
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.training.llr_scale import FITTED_BMDRS, DetectedBits, find_llr_scales

_PROBED_LAYERS = 4
_SCALE_SAMPLES = 64
_SCALE_DRAWS = 48


@dataclass(frozen=True)
class CheckedDetector:
    """All that a worker needs to run a detector. A built-in one has only its `source`."""

    source: str
    fingerprint: str = ""  # of its behaviour, so that no stored result outlives its code
    llr_scales: LlrScales = field(default_factory=dict)

    @property
    def detect(self) -> Detect:
        return find_detector(self.source, self.llr_scales).detect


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


def _at_working_points(detect: Detect, layers: int, antennas: int) -> Iterator[DetectedBits]:
    """For each modulation, orthogonal layers at the SNRs on which its LLR scale is fitted."""
    rng = np.random.default_rng(0)
    for order in MODULATION_ORDERS:
        orders = np.full(layers, order)
        snr_db = awgn_snr_db(order, rng.uniform(*FITTED_BMDRS, _SCALE_SAMPLES))
        fading = rng.standard_normal((_SCALE_SAMPLES, antennas, 2 * layers)).view(complex)
        h = (np.linalg.qr(fading)[0] * 10 ** (snr_db[:, None, None] / 20)).astype(np.complex64)
        bits, y = random_transmission(h, orders, _SCALE_DRAWS, rng)
        yield DetectedBits(h, orders, bits, detect(y, h, orders))


def check_detector(source: str, layers: int, antennas: int, common: bool) -> CheckedDetector:
    """Raises if the LLRs are plainly wrong."""
    found = find_detector(source)
    if found.built_in:
        return CheckedDetector(source)
    detect = unscaled_detector(source)
    layers = min(layers, antennas, _PROBED_LAYERS)
    mixed = [] if common else [np.resize([2, 6, 4, 8], layers)]
    easy = []
    for orders in (np.full(layers, 4), *mixed):
        h, bits, y = _sample(antennas, orders, 16)
        llrs = detect(y, h, orders)
        check_llrs(source, llrs, bits, h, orders)
        easy.append((llrs, orders))
    scales = find_llr_scales(source, _at_working_points(detect, layers, antennas))
    fingerprint = hashlib.sha256(repr(scales).encode())
    for llrs, orders in easy:
        fingerprint.update(in_nats(llrs, orders, scales).round(2).tobytes())
    return CheckedDetector(source, fingerprint.hexdigest()[:16], scales)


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
