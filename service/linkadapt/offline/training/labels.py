"""Monte Carlo BMDR labels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from linkadapt.arrays import Real
from linkadapt.offline.link.bmdr import fewest_antennas, measured_bmdr
from linkadapt.offline.link.detectors import LlrScales, find_detector
from linkadapt.offline.runner import Result
from linkadapt.offline.training.groups import Groups
from linkadapt.offline.training.shards import Batch, Shard, batches, shard_groups

FORMAT_VERSION = 1


@dataclass(frozen=True)
class LabelSpec:
    detector: str
    shard: Shard
    fingerprint: str = ""  # of a user's detector, so that labels do not outlive its code
    format_version: int = FORMAT_VERSION
    llr_scales: LlrScales | None = field(default=None, repr=False)  # the fingerprint has them


def detected(spec: LabelSpec) -> tuple[Groups, Iterator[tuple[Batch, Real]]]:
    """The shard's groups, and each of its batches with the detector's LLRs."""
    detector = find_detector(spec.detector, spec.llr_scales)
    groups = shard_groups(spec.shard)
    if detector.built_in:  # a user's detector may count on the real number of antennas
        groups = Groups(fewest_antennas(groups.h), groups.orders)
    sent = batches(spec.shard, groups)
    return groups, ((batch, detector.detect(y, batch.h, batch.orders)) for batch, y in sent)


def label_shard(spec: LabelSpec) -> Result:
    return labels_from(*detected(spec))


def labels_from(groups: Groups, llrs: Iterable[tuple[Batch, Real]]) -> Result:
    """`bmdr` is [2, groups, samples, layers]: one label from each half of the draws.

    The halves' noise is independent, which lets training tell it from the network's own error.
    """
    count, samples, _, layers = groups.h.shape
    bmdr = np.empty((2, count, samples, layers), np.float32)
    for batch, values in llrs:
        halves = zip(np.split(values, 2, axis=2), np.split(batch.bits, 2, axis=2), strict=True)
        for half, (part, bits) in enumerate(halves):
            measured = measured_bmdr(part, bits, batch.orders)
            bmdr[half, batch.groups] = measured.reshape(-1, samples, layers)
    return {
        "format_version": np.array(FORMAT_VERSION),
        "h": fewest_antennas(groups.h),
        "orders": groups.orders.astype(np.int8),
        "bmdr": bmdr,
    }
