"""The map between BMDR and code block error rate, for any code."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Doubles1D,
    Doubles2D,
    Doubles4D,
    Ints,
    Ints1D,
    Real,
    Record,
    Records,
    from_columns,
)
from linkadapt.kernels.compiler import generic_kernel, helper, inline
from linkadapt.model.curves.awgn import (
    BPSK_GAIN_DB,
    MIN_SNR_DB,
    SNR_GRID_DB,
    STEP_DB,
    awgn_snr_db,
    curves,
)
from linkadapt.model.curves.table_format import PROBITS, Correction, Curve, TableFile
from linkadapt.nr.mcs import PI2_BPSK
from linkadapt.nr.segmentation import Code

OnWaterfall = Annotated[Real, (np.float64, (len(PROBITS),))]
_LEAST_STEP = 1e-9  # in BMDR, from node to node, so that a curve can be read both ways
_MAX_SNR_DB = float(SNR_GRID_DB[-1])
_OUT_OF_REACH_BMDR = 2.0
_AWGN_BMDR = curves()[0]  # in double precision, [order / 2 − 1, SNR_GRID_DB]
# About as far as a measured curve's correction carries, in each direction.
_REACH_IN_ORDER = 2.0
_REACH_IN_RATE = 0.15
_REACH_IN_LOG_BITS = 2.0


@helper
def probit(cer: float) -> float:
    """The z for which Q(z) = cer: Abramowitz and Stegun 26.2.23, refined by a Taylor series."""
    tail = max(min(cer, 1 - cer), 1e-16 if cer > 0.5 else 1e-300)
    root = math.sqrt(-2 * math.log(tail))
    above = 2.515517 + root * (0.802853 + root * 0.010328)
    z = root - above / (1 + root * (1.432788 + root * (0.189269 + root * 0.001308)))
    density = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    step = (0.5 * math.erfc(z / math.sqrt(2)) - tail) / density
    z += step * (1 + step * (z / 2 + step * (1 + 2 * z * z) / 6))
    return z if cer < 0.5 else -z if cer > 0.5 else 0.0


class _Sheet(NamedTuple):
    """One base graph's curves, as their gap in dB to the BICM capacity of their rate.

    The gap changes slowly with the rate and almost linearly with 1/√(info bits).
    """

    rates: Doubles1D
    lengths: Doubles1D  # −1/√(info bits)
    gaps_db: Doubles4D  # [order / 2 − 1, rates, lengths, PROBITS]

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> "_Sheet":
        rates = sorted({curve.grid_rate for curve in curves})
        lengths = sorted({curve.grid_info_bits for curve in curves})
        gaps_db = np.empty((4, len(rates), len(lengths), len(PROBITS)))
        for curve in curves:
            order = curve.modulation_order
            cell = order // 2 - 1, rates.index(curve.grid_rate), lengths.index(curve.grid_info_bits)
            capacity_db = awgn_snr_db(order, curve.info_bits / curve.coded_bits)
            gaps_db[cell] = np.array(curve.snr_db) - capacity_db
        return cls(np.array(rates, np.float64), -1 / np.sqrt(lengths), gaps_db)


class _Correction(Record):
    """As in `Correction`."""

    modulation_order: int
    code_rate: float
    log_info_bits: float
    extra_snr_db: OnWaterfall


class Waterfalls(NamedTuple):
    """A table, for kernels."""

    sheets: tuple[_Sheet, _Sheet]  # by base graph
    short_keys: Ints1D  # the rising `_key`s of the codes that stand for themselves
    short_nodes_db: Doubles2D  # [those, PROBITS]
    corrections: Records[_Correction]


class CerTable:
    def __init__(self, stored: TableFile) -> None:
        first, second = ([c for c in stored.curves if c.base_graph == graph] for graph in (1, 2))
        short = {
            _key(
                short_code.base_graph,
                short_code.info_bits,
                short_code.coded_bits,
                short_code.modulation_order,
            ): short_code.snr_db
            for short_code in stored.short_codes
            if max(short_code.info_bits, short_code.coded_bits) < _KEY_BITS_LIMIT
        }
        self.stored = stored
        self.waterfalls = Waterfalls(
            sheets=(_Sheet.of(first), _Sheet.of(second)),
            short_keys=np.array(sorted(short), np.int64),
            short_nodes_db=np.array([short[key] for key in sorted(short)]).reshape(
                -1, len(PROBITS)
            ),
            corrections=_corrections(stored.corrections),
        )

    def uncorrected(self) -> "CerTable":
        """The table of the simulated decoder, without a user's measured curves."""
        plain = {"corrections": (), "corrections_provenance": None}
        return CerTable(self.stored.model_copy(update=plain))

    def snr_nodes_db(self, code: Code) -> Real:
        """The AWGN SNR at which `code` reaches each of `PROBITS`."""
        return self._nodes(code)[0]  # type: ignore[no-any-return]

    def snr_db(self, code: Code, cer: float) -> float:
        """The AWGN SNR at which `code` has this error rate."""
        return float(np.interp(probit(cer), PROBITS, self.snr_nodes_db(code)))

    def bmdr_nodes(self, code: Code) -> tuple[Real, Real]:
        """The BMDR at which `code` reaches each of `PROBITS`, and the BMDR that one dB adds there.

        A node that no SNR reaches lies above 1.
        """
        _, bmdr, bmdr_per_db = self._nodes(code)
        return bmdr, bmdr_per_db

    def _nodes(self, code: Code) -> Real:
        sizes = code.base_graph, code.info_bits, code.coded_bits, code.modulation_order
        return _all_nodes(self.waterfalls, *map(int, sizes))


def _corrections(fixes: Sequence[Correction]) -> Records[_Correction]:
    return from_columns(
        _Correction,
        len(fixes),
        modulation_order=[fix.modulation_order for fix in fixes],
        code_rate=[fix.code_rate for fix in fixes],
        log_info_bits=[math.log(fix.info_bits) for fix in fixes],
        extra_snr_db=np.reshape([fix.extra_snr_db for fix in fixes], (-1, len(PROBITS))),
    )


_KEY_BITS_LIMIT = 1 << 24  # above the coded bits of any allocation


@inline
def _key(base_graph: int, info_bits: int, coded_bits: int, order: int) -> int:
    return ((base_graph * 16 + order) * _KEY_BITS_LIMIT + info_bits) * _KEY_BITS_LIMIT + coded_bits


@generic_kernel
def _all_nodes(table: Waterfalls, graph: int, info_bits: int, coded_bits: int, order: int) -> Real:
    nodes = np.empty((3, len(PROBITS)))
    find_snr_nodes(table, graph, info_bits, coded_bits, order, nodes[0])
    for node in range(len(PROBITS)):
        nodes[1, node] = node_bmdr(order, nodes[0], node)
        nodes[2, node] = bmdr_per_db(order, nodes[0, node])
    return nodes


@helper
def find_snr_nodes(
    table: Waterfalls, graph: int, info_bits: int, coded_bits: int, order: int, nodes_db: Real
) -> None:
    """Fills `nodes_db` as `CerTable.snr_nodes_db` gives them, for a `Code` with these fields."""
    order, gain_db = (2, BPSK_GAIN_DB) if order == PI2_BPSK else (order, 0.0)
    key = _key(graph, info_bits, coded_bits, order)
    rate = info_bits / coded_bits
    place = _count_below(table.short_keys, key)
    if place < len(table.short_keys) and table.short_keys[place] == key:
        for node in range(len(nodes_db)):
            nodes_db[node] = table.short_nodes_db[place, node]
    else:
        _interpolate(table.sheets[graph - 1], order, rate, info_bits, nodes_db)
    _correct(table.corrections, order, rate, info_bits, nodes_db)
    highest_db = -math.inf
    for node in range(len(nodes_db)):
        nodes_db[node] = highest_db = max(nodes_db[node] - gain_db, highest_db)


@inline
def node_bmdr(order: int, nodes_db: Real, node: int) -> float:
    """The AWGN BMDR at one of a waterfall's SNRs. It rises from node to node."""
    is_reached = nodes_db[node] < _MAX_SNR_DB
    bmdr = _on_curve(order, nodes_db[node]) * (1 - 1e-6) if is_reached else _OUT_OF_REACH_BMDR
    return bmdr + _LEAST_STEP * node


@helper
def bmdr_per_db(order: int, snr_db: float) -> float:
    """The slope of the AWGN curve."""
    return _on_curve(order, snr_db + 0.5) - _on_curve(order, snr_db - 0.5)


@inline
def _interpolate(sheet: _Sheet, order: int, rate: float, info_bits: int, nodes_db: Real) -> None:
    """The SNR at which the BMDR equals the rate, plus the gap between the four nearest curves."""
    point, share = _between(_AWGN_BMDR[order // 2 - 1], min(rate, 1 - 1e-9))
    capacity_db = MIN_SNR_DB + STEP_DB * (point + share)
    gaps_db = sheet.gaps_db[order // 2 - 1]
    row, of_next_row = _between(sheet.rates, rate)
    column, of_next_column = _between(sheet.lengths, -1 / math.sqrt(info_bits))
    for node in range(len(nodes_db)):
        nodes_db[node] = capacity_db
        for at, weight in ((row, 1 - of_next_row), (row + 1, of_next_row)):
            low = gaps_db[at, column, node]
            high = gaps_db[at, column + 1, node]
            nodes_db[node] += weight * (low + of_next_column * (high - low))


@inline
def _correct(
    fixes: Records[_Correction], order: int, rate: float, info_bits: int, nodes_db: Real
) -> None:
    """With inverse-distance weights: exact on a measured curve, and local between them."""
    log_info_bits = math.log(info_bits)
    total = 0.0
    for index in range(len(fixes)):
        total += _nearness(fixes[index], order, rate, log_info_bits)
    for index in range(len(fixes)):
        weight = _nearness(fixes[index], order, rate, log_info_bits) / total
        for node in range(len(nodes_db)):
            nodes_db[node] += weight * fixes[index].extra_snr_db[node]


@inline
def _nearness(fix: _Correction, order: int, rate: float, log_info_bits: float) -> float:
    square = ((fix.modulation_order - order) / _REACH_IN_ORDER) ** 2
    square += ((fix.code_rate - rate) / _REACH_IN_RATE) ** 2
    square += ((fix.log_info_bits - log_info_bits) / _REACH_IN_LOG_BITS) ** 2
    return 1 / (square + 1e-6) ** 2


@inline
def _on_curve(order: int, snr_db: float) -> float:
    if order == PI2_BPSK:
        snr_db += BPSK_GAIN_DB
    curve = _AWGN_BMDR[max(order // 2 - 1, 0)]
    point = min(max((snr_db - MIN_SNR_DB) * (1 / STEP_DB), 0.0), len(curve) - 1.0)
    below = min(int(point), len(curve) - 2)
    return float(curve[below] + (point - below) * (curve[below + 1] - curve[below]))


@inline
def _between(axis: Real, value: float) -> tuple[int, float]:
    """The entry below `value` on a rising axis, and how far it is from there to the next."""
    index = min(max(_count_below(axis, value) - 1, 0), len(axis) - 2)
    return index, min(max((value - axis[index]) / (axis[index + 1] - axis[index]), 0.0), 1.0)


@inline
def _count_below(rising: Real | Ints, value: float) -> int:
    low = 0
    high = len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low
