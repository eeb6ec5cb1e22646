"""The rounds in which a batch is decided. Each has the variants of all groups still open."""

from collections import defaultdict
from typing import Generic, TypeVar

from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.decision.grants import Choices
from linkadapt.slot.batching import SlotColumns
from linkadapt.variants.group_search import GroupSearch
from linkadapt.variants.rows import Rows, Variant, rows_of

_Result = TypeVar("_Result")


class Variants(Generic[_Result]):
    """Call `next_round` and `tell` in turns, until there are no more rows, and then `winners`."""

    def __init__(self, requested: SlotColumns, configuration: Configuration) -> None:
        self._requested = requested
        self._searches = {
            group.request: GroupSearch(requested, group, configuration)
            for group in requested.requests
            if len(group.sizes) > 1 or group.has_codebook_choice
        }
        self._results: list[_Result] = []  # of each round
        # For each request, the round of its best variant so far, and its index there.
        self._best = {request: (0, request) for request in range(len(requested.requests))}
        self._tried: list[Variant] = []

    def next_round(self) -> Rows | None:
        if not self._searches:
            return None if self._results else (self._requested.groups, self._requested.ues)
        self._tried = []
        for group in self._requested.requests:
            if search := self._searches.get(group.request):
                self._tried += search.proposals
            elif not self._results:
                self._best[group.request] = 0, len(self._tried)
                self._tried.append(Variant(group.request, group.num_prbs, (NONE,) * group.num_ues))
        return rows_of(self._requested, self._tried) if self._tried else None

    def tell(self, choices: Choices, result: _Result) -> None:
        """The round's grants, and whatever the caller wants back with its winners."""
        first_ue = 0
        for index, variant in enumerate(self._tried):
            grants = choices.chosen_grants[first_ue : first_ue + len(variant.precoders)]
            first_ue += len(variant.precoders)
            search = self._searches.get(variant.request)
            if search and search.is_best_so_far(variant, grants):
                self._best[variant.request] = len(self._results), index
        for search in self._searches.values():
            search.end_round()
        self._results.append(result)

    def winners(self) -> list[tuple[_Result, list[int]]]:
        """The result of each round that has any, and their indices in it."""
        by_round = defaultdict(list)
        for number, index in self._best.values():
            by_round[number].append(index)
        return [(self._results[number], indices) for number, indices in by_round.items()]
