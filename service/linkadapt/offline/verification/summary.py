"""The statistics of decoded slots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom, binomtest

from linkadapt.arrays import Flags, Ints, Real


@dataclass(frozen=True)
class Outcome:
    """One group. The arrays have an entry for each UE."""

    slots: int
    errors: Ints
    bits_per_re: Real
    counted: Flags
    promised: Real | None


@dataclass(frozen=True)
class Row:
    """Error figures cover the UEs whose grants had `target_met`; delivered bits cover all."""

    setup: str
    detector: str
    target_bler: float
    scheme: str
    ues: int
    blocks: int
    errors: int
    promised_bler: float | None
    measured_bler: float | None
    interval: tuple[float, float] | None  # 95%, Clopper-Pearson, for these very groups
    ues_above_target: int
    ues_significantly_above: int  # one-sided, at 5%
    delivered_bits_per_re: float

    @property
    def breaks_promise(self) -> bool:
        above = self.interval is not None and self.interval[0] > self.target_bler
        return above and self.scheme == "service"


def summarise(
    setup: str, detector: str, target: float, scheme: str, outcomes: Sequence[Outcome]
) -> Row:
    errors = np.concatenate([one.errors[one.counted] for one in outcomes])
    promised = [one.promised[one.counted] for one in outcomes if one.promised is not None]
    slots = outcomes[0].slots
    blocks, total = slots * len(errors), int(errors.sum())
    interval = binomtest(total, blocks).proportion_ci() if blocks else None
    delivered = [one.bits_per_re @ (1 - one.errors / slots) for one in outcomes]
    return Row(
        setup=setup,
        detector=detector,
        target_bler=target,
        scheme=scheme,
        ues=len(errors),
        blocks=blocks,
        errors=total,
        promised_bler=float(np.concatenate(promised).mean()) if promised and blocks else None,
        measured_bler=total / blocks if blocks else None,
        interval=(float(interval.low), float(interval.high)) if interval else None,
        ues_above_target=int(np.sum(errors > target * slots)),
        ues_significantly_above=int(np.sum(binom.sf(errors - 1, slots, target) < 0.05)),
        delivered_bits_per_re=float(np.mean(delivered)),
    )
