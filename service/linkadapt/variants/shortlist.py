"""A shortlist of ranks and precoders for a group, to be decided in full."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from linkadapt.arrays import Ints, from_rows
from linkadapt.channel.precoders import STANDARD_RANKS, each_port_alone
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.rows import GroupRequest
from linkadapt.variants.ports import PortChannel, num_columns_of
from linkadapt.variants.precoder_search import HEADROOM_BITS, PortGroup, PortUe, search_codebooks

Precoders = tuple[int, ...]  # as in `Variant`
# These were tuned on UMa, against an exhaustive search.
# The samples that stand for an allocation: with one UE that has a codebook, two, and more.
_SAMPLES = (12, 12, 4)
# Under these shares of the best score a precoder does not make the list. Ranks compare less surely.
_OTHER_RANK_SHARE = 0.85
_SAME_RANK_SHARE = 0.96


class Codebooks:
    """A group's UEs, each with the precoders that it may put on its columns of the `PortChannel`.
    One with no codebook has only the identity."""

    def __init__(
        self,
        requested: SlotColumns,
        group: GroupRequest,
        ports: PortChannel,
        configuration: Configuration,
    ) -> None:
        self._group = group
        self._options = [
            ue.codebook_places or (each_port_alone(ue.num_layers),) for ue in group.ues
        ]
        self._max_layers = min(
            configuration.max_layers(group.detectors),
            group.num_antennas,
            group.allocation.pattern.num_ports,
            group.max_layers or group.num_antennas,
        )
        rows = []
        first_column = 0
        first_option = 0
        for ue, options in zip(group.ues, self._options, strict=True):
            row = PortUe(
                first_column=first_column,
                num_columns=num_columns_of(ue),
                first_option=first_option,
                num_options=len(options),
                full_power_prbs=ue.full_power_prbs,
                least_bits=ue.limits.least_efficiency,
                most_bits=ue.limits.most_efficiency,
                sample_ceiling=2 ** (ue.limits.most_efficiency + HEADROOM_BITS),
            )
            rows.append(row)
            first_column += row.num_columns
            first_option += row.num_options
        places = np.array([place for options in self._options for place in options])
        self.ports = PortGroup(ports, from_rows(PortUe, rows), places, requested.sources.precoders)

    def shortlist(self, num_prbs: int, most: int) -> list[Precoders]:
        """The best first."""
        num_open = sum(len(options) > 1 for options in self._options)
        if num_open == 0:
            return [(NONE,) * len(self._options)]
        num_samples = _SAMPLES[min(num_open, len(_SAMPLES)) - 1]
        chosen, shares = search_codebooks(self.ports, num_prbs, num_samples, self._max_layers)
        best = [options[at] for options, at in zip(self._options, chosen.tolist(), strict=True)]
        others = self._runners_up(best, shares.tolist()) if most > 1 else []
        return [
            tuple(
                p if ue.codebook_places else NONE
                for p, ue in zip(places, self._group.ues, strict=True)
            )
            for places in (best, *others[: most - 1])
        ]

    def best_of_each_rank(self) -> list[int]:
        """For a lone UE with a codebook, on all its PRBs. By rising rank."""
        (options,) = self._options
        num_prbs = self._group.num_prbs
        _, shares = search_codebooks(self.ports, num_prbs, _SAMPLES[0], self._max_layers)
        best: dict[int, int] = {}
        for _, place in sorted(
            zip(shares.tolist(), options, strict=True), key=itemgetter(0), reverse=True
        ):
            if STANDARD_RANKS[place] <= self._max_layers:
                best.setdefault(STANDARD_RANKS[place], place)
        return [best[rank] for rank in sorted(best)]

    def on_ports(self, precoders: Precoders) -> Ints:
        """Each UE's place among all precoders, with the identity for NONE."""
        pairs = zip(precoders, self._options, strict=True)
        return np.array([options[0] if place == NONE else place for place, options in pairs])

    def _runners_up(self, best: list[int], shares: Sequence[float]) -> list[list[int]]:
        """Each has another precoder for one UE. The nearest to the best come first."""
        spare_layers = max(self._max_layers - sum(STANDARD_RANKS[place] for place in best), 0)
        found = []
        first_option = 0
        for ue, options in enumerate(self._options):
            scored = zip(options, shares[first_option:], strict=False)
            first_option += len(options)
            best_rank = STANDARD_RANKS[best[ue]]
            ranks_taken = set[int]()
            for place, share in sorted(scored, key=lambda pair: -pair[1]):
                rank = STANDARD_RANKS[place]
                lag = (1 - share) / (
                    1 - (_SAME_RANK_SHARE if rank == best_rank else _OTHER_RANK_SHARE)
                )
                if (
                    place == best[ue]
                    or lag >= 1
                    or rank in ranks_taken
                    or rank > best_rank + spare_layers
                ):
                    continue
                found.append((lag, [*best[:ue], place, *best[ue + 1 :]]))
                # Partners' steps of MCS make near ties worth a look. Alone, the best crosses first.
                if rank != best_rank or len(best) == 1:
                    ranks_taken.add(rank)
        return [places for _, places in sorted(found)]
