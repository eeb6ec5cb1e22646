"""Each UE's best MCS within a target, found by decoding."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels.simd import LANES
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.any_codeword import AnyCodeword
from linkadapt.offline.runner import Result, generator
from linkadapt.offline.verification.subject import SlotsSpec

CountErrors = Callable[[int, int], int]  # of a UE at an MCS, in the slots at hand


@dataclass(frozen=True)
class HindsightSpec:
    granted: SlotsSpec
    target: float
    is_linear: bool  # then the other UEs' modulations play no part


class _Found(NamedTuple):
    best: list[int]  # each UE's MCS
    errors: Ints  # [UEs, MCS], up to each one's best


def best_in_hindsight(spec: HindsightSpec) -> Result:
    """`mcs` and `errors`, [UEs]: grants that meet the target when they are sent together. A UE that
    misses it at every MCS gets MCS 0.

    Under a non-linear detector one UE's higher modulation costs the others. So two sets of
    modulations are tried, the granted one and that of each UE's own best, and the better counts.
    """
    table, granted = STANDARD_TABLES[spec.granted.mcs_table], spec.granted
    orders, ues = [mcs.modulation_order for mcs in table], np.arange(len(granted.mcs_indices))

    def tops_of(indices: Iterable[int]) -> list[int]:
        """The highest MCS with each one's modulation."""
        return [bisect_right(orders, orders[index]) - 1 for index in indices]

    def delivered(found: _Found) -> float:
        rates = np.array([orders[index] * table[index].code_rate for index in found.best])
        return float(rates @ (granted.slots - found.errors[ues, found.best]))

    found = _search(spec, [len(table) - 1] * len(ues))
    as_granted = _Found(np.minimum(found.best, tops_of(granted.mcs_indices)).tolist(), found.errors)
    if not spec.is_linear and as_granted.best != found.best:
        raised = replace(spec, granted=replace(granted, mcs_indices=tuple(found.best)))
        found = max(as_granted, _search(raised, tops_of(found.best)), key=delivered)
    return {"mcs": np.array(found.best), "errors": found.errors[ues, found.best]}


def _search(spec: HindsightSpec, highest: Sequence[int]) -> _Found:
    """Each UE's best MCS up to its `highest`, while the others keep their grants' modulations.

    Slots come in chunks, and an MCS drops out once it has more errors than the target allows. A
    chunk that decodes whole counts as decoded at each lower MCS, which can only favour hindsight.
    """
    granted, slots = spec.granted, Slots(spec)
    best, allowed = list(granted.mcs_indices), spec.target * granted.slots
    errors = np.zeros((len(best), max(highest) + 1), np.int64)
    for start in range(0, granted.slots, LANES):
        count = min(LANES, granted.slots - start)
        count_errors = slots.draw(count)
        for ue in range(len(best)):
            while start == 0 and best[ue] < highest[ue] and count_errors(ue, best[ue]) < count:
                best[ue] += 1
            for mcs in range(best[ue], -1, -1):
                if not count_errors(ue, mcs):
                    break
                errors[ue, mcs] += count_errors(ue, mcs)
            while best[ue] > 0 and errors[ue, best[ue]] > allowed:
                best[ue] -= 1
    return _Found(best, errors)


class Slots:
    """One group's slots, in which any UE can be tried at any MCS."""

    def __init__(self, spec: HindsightSpec) -> None:
        granted, case = spec.granted, spec.granted.case
        self._rng = generator(granted.seed, "hindsight", case.setup, case.index, granted.slots)
        self._table, self._is_linear = STANDARD_TABLES[granted.mcs_table], spec.is_linear
        self._orders = tuple(self._table[mcs].modulation_order for mcs in granted.mcs_indices)
        self._detect = granted.detector.detect
        self._receiver = granted.receiver()
        self._codewords = AnyCodeword(granted.allocation, len(case.channel.h), self._rng)

    def draw(self, count: int) -> CountErrors:
        reception = self._receiver.start_slots(count, self._rng)

        @cache
        def detected(orders: tuple[int, ...]) -> list[Real]:
            return self._codewords.detect(self._detect, reception, count, orders)

        @cache
        def count_errors(ue: int, index: int) -> int:
            mcs, others = self._table[index], self._orders
            if self._is_linear:  # one detection then serves every UE
                others = (mcs.modulation_order,) * len(others)
            llrs = detected((*others[:ue], mcs.modulation_order, *others[ue + 1 :]))[ue]
            return int(np.sum(~self._codewords.decodes(mcs, llrs)))

        return count_errors
