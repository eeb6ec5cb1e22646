"""The search over one group's precoders and PRBs. Cheap estimates name a few variants, the engine
decides those in full, and their grants correct the estimates for the next round.

A variant is worth the targets that it meets, and then the bits that its UEs have use for. Among
equals, the one with fewest PRBs wins, where a retransmission with `harq` adds those that its
failure is expected to cost.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records
from linkadapt.configuration import Configuration
from linkadapt.decision.grants import GrantRecord
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.rows import GroupRequest
from linkadapt.variants.ports import PortChannel
from linkadapt.variants.rows import Variant
from linkadapt.variants.shortlist import Codebooks, Precoders
from linkadapt.variants.sizes import MET_BITS, PRB_BITS, SizeEstimates, failure_prbs

_ROUNDS = 3  # or one fewer beside a codebook, whose shortlist has had its share of the time
_ROUNDS_TO_FIT = 8  # with a buffer or a retransmission, which need the very fewest PRBs
_VARIANTS_A_ROUND = 3  # or twice as many for a pair on a fixed size
# With precoders and sizes both open. In a group, whose UEs' steps even out, there is only one.
_VARIANTS_BESIDE_CODEBOOK = 2
# A size this far from every decided one may still meet a target that those miss.
_UNKNOWN_RATIO = 1.4
# The share of the bits for which another round is worth its time, for one UE. More UEs take longer.
_LEAST_GAIN = 0.004
_NARROW_SHARE = 0.6  # of the PRBs, under which the precoders are chosen again for those
_SCORED = ("tbs_bits", "expected_bits", "mendable_bler", "target_met")


class _Score(NamedTuple):
    merit: float  # its worth, with each UE's bits as they are expected to decode
    worth: float
    variant: Variant


class GroupSearch:
    """Decide its `proposals`, show it each one's grants, and end the round, until it has none."""

    def __init__(
        self, requested: SlotColumns, group: GroupRequest, configuration: Configuration
    ) -> None:
        self._group = group
        self._best = _Score(-math.inf, -math.inf, Variant(group.request, 0, ()))
        has_choice = group.has_codebook_choice
        is_sized = len(group.sizes) > 1
        self._must_fit = any(ue.buffer_bits < math.inf or ue.resend for ue in group.ues)
        self._rounds_left = _ROUNDS_TO_FIT if self._must_fit else _ROUNDS - has_choice
        self._least_gain = 0.0 if self._must_fit else _LEAST_GAIN * group.num_ues**1.5
        self._width = _VARIANTS_A_ROUND * (2 if group.num_ues == 2 and not is_sized else 1)
        if is_sized and has_choice:
            self._width = _VARIANTS_BESIDE_CODEBOOK if group.num_ues == 1 else 1

        ports = PortChannel.of(requested, group, configuration.receiver)
        codebooks = Codebooks(requested, group, ports, configuration)
        shortlist = codebooks.shortlist(group.num_prbs, self._width)
        self._estimates: dict[Precoders, SizeEstimates] = {}
        self.proposals = [
            Variant(group.request, group.num_prbs, precoders) for precoders in shortlist
        ]
        if not is_sized:
            return

        def estimate_sizes(shortlist: list[Precoders], near_prbs: int) -> None:
            self._estimates = {
                choice: SizeEstimates(requested, group, codebooks, choice, near_prbs, configuration)
                for choice in shortlist
            }
            self.proposals = [
                Variant(group.request, estimates.best_sizes()[0].num_prbs, precoders)
                for precoders, estimates in self._estimates.items()
            ]

        estimate_sizes(shortlist, group.num_prbs)
        if has_choice and (likely := self.proposals[0].num_prbs) < _NARROW_SHARE * group.num_prbs:
            estimate_sizes(codebooks.shortlist(likely, self._width), likely)

    def is_best_so_far(self, variant: Variant, grants: Records[GrantRecord]) -> bool:
        """Takes in the grants of one of its proposals."""
        if self._estimates:
            self._estimates[variant.precoders].correct(variant.num_prbs, grants)
        score = self._score(variant, grants)
        is_best = score.merit > self._best.merit
        if is_best:
            self._best = score
        return is_best

    def end_round(self) -> None:
        self._rounds_left -= 1
        goes_on = self.proposals and self._estimates and self._rounds_left > 0
        self.proposals = self._next_variants() if goes_on else []

    def _next_variants(self) -> list[Variant]:
        """Those that the corrected estimates put above the best, as they are or a little biased."""
        best_worth = self._best.worth
        to_beat = best_worth + self._least_gain * (best_worth % MET_BITS)
        hopeful: dict[Variant, tuple[bool, float]] = {}
        for precoders, estimates in self._estimates.items():
            for bias, size in enumerate(estimates.best_sizes()):
                if size.worth > to_beat:
                    variant = Variant(self._group.request, size.num_prbs, precoders)
                    hopeful.setdefault(variant, (bias > 0, -size.worth))
        if not hopeful and best_worth < MET_BITS * (self._group.num_ues - 0.5):
            return self._far_variants()
        if not hopeful and self._must_fit:
            return self._one_size_fewer()
        return sorted(hopeful, key=hopeful.__getitem__)[: self._width]

    def _one_size_fewer(self) -> list[Variant]:
        """Only a decision shows that the best size is the fewest."""
        best = self._best.variant
        sizes = self._group.sizes
        fewer = sizes[max(sizes.index(best.num_prbs) - 1, 0)]
        is_decided = fewer in self._estimates[best.precoders].decided_sizes
        return [] if is_decided else [best._replace(num_prbs=fewer)]

    def _far_variants(self) -> list[Variant]:
        """At the edge of coverage the estimates are poor, and only a few sizes work."""
        precoders, estimates = next(iter(self._estimates.items()))
        sizes = np.array(self._group.sizes)
        distances = abs(np.log(sizes[:, None] / estimates.decided_sizes)).min(1)
        if distances.max() <= math.log(_UNKNOWN_RATIO):
            return []
        return [Variant(self._group.request, sizes.item(distances.argmax()), precoders)]

    def _score(self, variant: Variant, grants: Records[GrantRecord]) -> _Score:
        merit = worth = -PRB_BITS * variant.num_prbs
        columns = (grants[name].tolist() for name in _SCORED)
        for ue, tbs_bits, expected_bits, bler, is_met in zip(
            self._group.ues, *columns, strict=True
        ):
            bits = min(tbs_bits, ue.buffer_bits)
            is_done = is_met and (ue.resend is not None or tbs_bits >= ue.buffer_bits)
            delivered_share = expected_bits / tbs_bits if ue.harq else 1 - bler
            risk = PRB_BITS * bler * failure_prbs(ue, self._group)
            merit += is_met * MET_BITS + (bits if is_done else bits * delivered_share) - risk
            worth += is_met * (MET_BITS + bits - risk)
        return _Score(merit, worth, variant)
