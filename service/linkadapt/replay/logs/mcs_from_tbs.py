"""Finds the MCS of a new block from its modulation, its resources and its size."""

from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, size_on_resources
from linkadapt.replay.logs.logged import LoggedPusch

_CACHED_SHAPES = 1 << 15
_MEMORY = 0.98  # of a setup's score, from one block to the next
_LEAST_SCORE = 0.5  # below which a setup is forgotten


class _Setup(NamedTuple):
    """What a UE's configuration and rank add to a TBS."""

    num_layers: int
    dmrs_res_per_prb: int
    mcs_table: str


# The likeliest first. OCUDU's default is three DMRS symbols with no data.
_SETUPS = [
    _Setup(*values) for values in product((1, 2, 3, 4), (36, 24, 12, 48, 18, 6), STANDARD_TABLES)
]


class McsFinder:
    """Several setups may give one size. Of those, a block takes the one that has fitted its UE's
    blocks for longest, and then the one that has lately fitted most blocks of all UEs."""

    def __init__(self) -> None:
        self._scores = {_SETUPS[0]: 1.0}  # of those that have lately been in use
        self._misfit_slots: dict[tuple[int, _Setup], int] = {}  # the latest, by UE and setup
        self._latest: dict[int, _Setup] = {}  # by UE

    def complete(self, pusch: LoggedPusch, modulation_order: int) -> None:
        """Fills its layers, DMRS and table, and for a new block its MCS if any setup fits."""
        if pusch.harq_round == 0 and (found := self._find(pusch, modulation_order)):
            self._latest[pusch.ue_id] = found
            pusch.mcs_index = _mcs_index(pusch, modulation_order, found)
        setup = self._latest.get(pusch.ue_id, _SETUPS[0])
        if setup.dmrs_res_per_prb < SUBCARRIERS_PER_PRB * pusch.num_symbols:
            pusch.num_layers, pusch.dmrs_res_per_prb, pusch.mcs_table = setup

    def _find(self, pusch: LoggedPusch, modulation_order: int) -> _Setup | None:
        def fits(setup: _Setup) -> bool:
            return _mcs_index(pusch, modulation_order, setup) is not None

        def merit(setup: _Setup) -> tuple[int, float]:
            return -self._misfit_slots.get((pusch.ue_id, setup), 0), self._scores.get(setup, 0.0)

        fitting = list(filter(fits, self._scores)) or list(islice(filter(fits, _SETUPS), 1))
        for setup in self._scores.keys() - fitting:
            self._misfit_slots[pusch.ue_id, setup] = pusch.slot
        best = max(fitting, key=merit, default=None)
        self._scores = {
            setup: _MEMORY * score + (setup in fitting)
            for setup, score in (dict.fromkeys(fitting, 0.0) | self._scores).items()
            if score > _LEAST_SCORE or setup in fitting
        }
        return best


def _mcs_index(pusch: LoggedPusch, modulation_order: int, setup: _Setup) -> int | None:
    by_size = _mcs_by_size(setup, pusch.num_prbs, pusch.num_symbols, modulation_order)
    return by_size.get(pusch.tbs_bits)


@lru_cache(_CACHED_SHAPES)
def _mcs_by_size(setup: _Setup, num_prbs: int, num_symbols: int, order: int) -> dict[int, int]:
    """Of two with the same size, the lower."""
    res_per_prb = SUBCARRIERS_PER_PRB * num_symbols - setup.dmrs_res_per_prb
    return {
        size_on_resources(num_prbs, res_per_prb, mcs.code_rate, order, setup.num_layers): mcs.index
        for mcs in reversed(STANDARD_TABLES[setup.mcs_table])
        if mcs.modulation_order == order and res_per_prb > 0
    }
