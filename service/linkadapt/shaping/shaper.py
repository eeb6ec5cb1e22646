"""The search over a group's precoders and PRBs. Cheap estimates name a few variants, the engine
decides those in full, and their grants correct the estimates for the next round.

A variant is worth the targets that it meets, and then the bits that its UEs have use for. Among
equals, the one with fewest PRBs wins.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from linkadapt.arrays import Real, Records
from linkadapt.channel.estimation_error import ReceiverLaw
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.retransmission import Resend
from linkadapt.model.curves.awgn import awgn_curves
from linkadapt.request.group import Group
from linkadapt.request.open_request import Openings
from linkadapt.shaping import sizes
from linkadapt.shaping.codebooks import Codebooks
from linkadapt.shaping.ports import PortChannel
from linkadapt.shaping.sizes import MET_BITS, Demands
from linkadapt.shaping.variants import Precoding, constraints_of, variant_of

_Result = TypeVar("_Result")
# The errors of the estimates that a round allows for: none, and a little either way.
_BIASES_DB = np.array([0.0, 0.15, -0.15])
_FIRST_BIAS_DB = -0.8  # for a grant's margin, which the estimates lack until they are corrected
_ROUNDS = 3  # or one fewer beside a codebook, whose shortlist has had its share of the time
_ROUNDS_TO_FIT = 8  # with a buffer or a retransmission, which need the very fewest PRBs
_VARIANTS_A_ROUND = 3  # or twice as many for a pair on a fixed size
# With precoders and sizes both open. In a group, whose UEs' steps even out, there is only one.
_VARIANTS_BESIDE_CODEBOOK = 2
# A size this far from every decided one may still meet a target that those miss.
_UNKNOWN_RATIO = 1.4
# The share of the bits for which another round is worth its time, for one UE. More UEs take longer.
_LEAST_GAIN = 0.004
_PRB_BITS = 1e-3  # what a PRB costs: only enough to break a tie
_NARROW_SHARE = 0.6  # of the PRBs, under which the precoders are chosen again for those


class OpenGroup(NamedTuple):
    """An open request, with all that it names looked up."""

    whole: Group  # on all the PRBs that were asked about, at full power
    openings: Openings
    resends: Sequence[Resend | None]
    codebooks: Codebooks


class _Line:
    """One precoding, with what is known of it over the sizes."""

    def __init__(
        self,
        shaper: "Shaper[_Result]",
        ports: PortChannel | None,
        precoding: Precoding,
        near_prbs: int,
    ) -> None:
        self.precoding, self._openings = precoding, shaper.openings
        self.constraints = constraints_of(shaper.openings, shaper.resends, precoding)
        self.corrections_db: dict[int, list[float]] = {}  # by each decided size, for each UE
        if ports is None:
            return
        starts = np.array([0, *accumulate(precoding.layers)])
        powers = np.array([own.full_power_prbs for own in self._openings.needs])
        weights = shaper.codebooks.weights(precoding)
        self._sinrs_db = sizes.sinrs_by_size(ports, weights, starts, powers, near_prbs)
        self._demands = [self._demands_of(ue) for ue in range(len(starts) - 1)]

    def _demands_of(self, ue: int) -> Demands:
        basis, own = self._openings.basis, self.constraints[ue]
        cache = basis.configuration.candidates
        if own.resend is None:
            return sizes.first_demands(cache, basis.allocation, own)
        history = own.resend.history
        missing_bits = history.missing_bits(cache.cer_table)
        return sizes.resend_demands(basis.allocation, own, history.block.tbs_bits, missing_bits)

    def best_sizes(self, legal: Real) -> list[tuple[float, int]]:
        """For each bias, the (worth, PRBs) of the best size. `legal` is 0 or −∞ by size."""
        worth = np.tile(legal, (len(_BIASES_DB), 1))
        decided, prbs = sorted(self.corrections_db), np.arange(len(legal))
        for ue, (demands, needs) in enumerate(
            zip(self._demands, self._openings.needs, strict=True)
        ):
            corrections = [self.corrections_db[size][ue] for size in decided]
            correction_db = np.interp(prbs, decided, corrections) if decided else _FIRST_BIAS_DB
            sinr_db = self._sinrs_db[ue, : len(legal)] + correction_db
            sizes.add_worth(*demands[:2], sinr_db, _BIASES_DB, needs.buffer_bits, worth)
        return list(zip(worth.max(1).tolist(), worth.argmax(1).tolist(), strict=True))

    def correct(self, num_prbs: int, grants: Records[GrantRecord]) -> None:
        """So that each UE's estimate has the room that its grant has."""
        self.corrections_db[num_prbs] = [
            sizes.usable_sinr_db(demands, num_prbs, needs.buffer_bits, grants, ue, awgn_curves())
            - self._sinrs_db.item(ue, num_prbs)
            for ue, (demands, needs) in enumerate(
                zip(self._demands, self._openings.needs, strict=True)
            )
        ]


class Variant(NamedTuple, Generic[_Result]):
    merit: float  # its worth, with each UE's bits as they are expected to decode
    worth: float
    precoding: Precoding
    num_prbs: int
    result: _Result


class Shaper(Generic[_Result]):
    """Call `proposals` and `tell` in turns, until there are no more. `best` is then the choice."""

    def __init__(self, group: OpenGroup, receiver: ReceiverLaw) -> None:
        whole, openings, self.resends, self.codebooks = group
        self._whole, self.openings = whole, openings
        self._decided: list[Variant[_Result]] = []
        self._is_sized, widest = len(openings.sizes) > 1, openings.sizes[-1]
        self._legal = np.full(widest + 1, -np.inf)
        self._legal[openings.sizes] = -_PRB_BITS * np.array(openings.sizes)
        self._must_fit = any(own.buffer_bits < math.inf or own.resend for own in openings.needs)
        self._rounds = _ROUNDS_TO_FIT if self._must_fit else _ROUNDS - self.codebooks.has_choice
        self._least_gain = 0.0 if self._must_fit else _LEAST_GAIN * len(openings.needs) ** 1.5
        self._width = _VARIANTS_A_ROUND * (
            2 if len(openings.needs) == 2 and not self._is_sized else 1
        )
        if self._is_sized and self.codebooks.has_choice:
            self._width = _VARIANTS_BESIDE_CODEBOOK if len(openings.needs) == 1 else 1
        ports = None
        if self._is_sized or self.codebooks.has_choice:
            channel, pilots = whole.estimate.channel, whole.request.pilots
            ports = PortChannel.of(channel, pilots, receiver, self.codebooks.ports)
        self._lines, self._next = self._first_variants(ports, widest)
        if self.codebooks.has_choice and (likely := self._next[0][1]) < _NARROW_SHARE * widest:
            self._lines, self._next = self._first_variants(ports, likely)

    def _first_variants(
        self, ports: PortChannel | None, near_prbs: int
    ) -> tuple[list[_Line], list[tuple[_Line, int]]]:
        precodings = self.codebooks.shortlist(ports, near_prbs)[: self._width]
        lines = [
            _Line(self, ports if self._is_sized else None, one, near_prbs) for one in precodings
        ]
        if not self._is_sized:
            return lines, [(line, near_prbs) for line in lines]
        return lines, [(line, line.best_sizes(self._legal)[0][1]) for line in lines]

    @property
    def best(self) -> Variant[_Result]:
        return max(self._decided, key=lambda one: one.merit)

    def proposals(self) -> list[Group]:
        return [
            variant_of(self._whole, self.openings, line.constraints, line.precoding, num_prbs)
            for line, num_prbs in self._next
        ]

    def tell(self, decided: Sequence[tuple[Records[GrantRecord], _Result]]) -> None:
        """The grants of each proposal, and whatever the caller wants back if that one wins."""
        for (line, num_prbs), (grants, result) in zip(self._next, decided, strict=True):
            merit, worth = self._worth(grants, num_prbs)
            self._decided.append(Variant(merit, worth, line.precoding, num_prbs, result))
            if self._is_sized:
                line.correct(num_prbs, grants)
        self._rounds -= 1
        self._next = self._next_variants() if self._is_sized and self._rounds else []

    def _next_variants(self) -> list[tuple[_Line, int]]:
        to_beat = self.best.worth + self._least_gain * (self.best.worth % MET_BITS)
        hopeful: dict[tuple[_Line, int], tuple[int, float]] = {}
        for line in self._lines:
            legal = self._legal.copy()
            legal[list(line.corrections_db)] = -np.inf
            for bias, (worth, num_prbs) in enumerate(line.best_sizes(legal)):
                if worth > to_beat:
                    hopeful.setdefault((line, num_prbs), (bias > 0, -worth))
        if not hopeful and self.best.worth < MET_BITS * (len(self.openings.needs) - 0.5):
            return self._far_variants()
        if not hopeful and self._must_fit:
            return self._one_size_fewer()
        return sorted(hopeful, key=hopeful.__getitem__)[: self._width]

    def _one_size_fewer(self) -> list[tuple[_Line, int]]:
        """Only a decision shows that the best size is the fewest."""
        best, legal = self.best, self.openings.sizes
        line = next(one for one in self._lines if one.precoding is best.precoding)
        fewer = legal[max(legal.index(best.num_prbs) - 1, 0)]
        return [] if fewer in line.corrections_db else [(line, fewer)]

    def _far_variants(self) -> list[tuple[_Line, int]]:
        """At the edge of coverage the estimates are poor, and only a few sizes work."""
        line, legal = self._lines[0], np.array(self.openings.sizes)
        distances = abs(np.log(legal[:, None] / list(line.corrections_db))).min(1)
        is_far = distances.max() > math.log(_UNKNOWN_RATIO)
        return [(line, legal.item(distances.argmax()))] if is_far else []

    def _worth(self, grants: Records[GrantRecord], num_prbs: int) -> tuple[float, float]:
        """The merit and the worth of `Variant`."""
        merit = worth = -_PRB_BITS * num_prbs
        columns = (grants[name].tolist() for name in ("tbs_bits", "mendable_bler", "target_met"))
        for needs, tbs_bits, bler, is_met in zip(self.openings.needs, *columns, strict=True):
            bits = min(tbs_bits, needs.buffer_bits)
            is_done = is_met and (needs.resend is not None or tbs_bits >= needs.buffer_bits)
            merit += is_met * MET_BITS + (bits if is_done else bits * (1 - bler))
            worth += is_met * (MET_BITS + bits)
        return merit, worth
