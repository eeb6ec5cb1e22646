"""The PUSCH precoders (TS 38.211 clause 6.3.1.5) and their subsets (TS 38.212 clause 7.3.1.1.2)."""

import math
from functools import cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from linkadapt.arrays import Complex

Coherence = Literal["none", "partial", "full"]
PORTS = (1, 2, 4)
# By (ports, layers): how many of the first TPMIs are open to a non-coherent and to a partially
# coherent UE. Two ports are coherent fully or not at all.
_SUBSETS = {
    (1, 1): (1, 1),
    (2, 1): (2, 2),
    (2, 2): (1, 1),
    (4, 1): (4, 12),
    (4, 2): (6, 14),
    (4, 3): (1, 3),
    (4, 4): (1, 3),
}
_QUARTERS = (1, 1j, -1, -1j)
_SIGNS_FIRST = (1, -1, 1j, -1j)
_Columns = list[list[complex]]  # one precoder, as [layers][ports]


class Precoder(NamedTuple):
    tpmi: int
    matrix: Complex  # complex128, [ports, layers]


def _port(port: int, ports: int = 4) -> list[complex]:
    return [complex(port == other) for other in range(ports)]


def _one_layer(transform_precoding: bool) -> list[tuple[int, _Columns]]:
    """Tables 6.3.1.5-2 and -3. The first turns the last port round wherever its weight is real."""
    table = [[_port(port)] for port in range(4)]
    table += [[[1, 0, phase, 0]] for phase in _SIGNS_FIRST]
    table += [[[0, 1, 0, phase]] for phase in _SIGNS_FIRST]
    for a, b in product(_QUARTERS, repeat=2):
        is_turned = transform_precoding and complex(a * b).imag == 0
        table.append([[1, a, b, -a * b if is_turned else a * b]])
    return [(4, columns) for columns in table]


def _two_layers() -> list[tuple[int, _Columns]]:
    """Table 6.3.1.5-5."""
    pairs = [(a, b) for a in range(4) for b in range(a + 1, 4)]
    phases = ((1, -1j), (1, 1j), (-1j, 1), (-1j, -1), (-1, -1j), (-1, 1j), (1j, 1), (1j, -1))
    table = [(4, [_port(a), _port(b)]) for a, b in pairs]
    table += [(4, [[1, 0, a, 0], [0, 1, 0, b]]) for a, b in phases]
    return table + [
        (8, [[1, a, b, a * b], [1, a, -b, -a * b]]) for a, b in product(_QUARTERS, (1, 1j))
    ]


def _three_layers() -> list[tuple[int, _Columns]]:
    """Table 6.3.1.5-6."""
    table = [(4, [_port(0), _port(1), _port(2)])]
    table += [(4, [[1, 0, sign, 0], _port(1), _port(3)]) for sign in (1, -1)]
    return table + [
        (12, [[1, a, b, a * b], [1, -a, b, -a * b], [1, a, -b, -a * b]])
        for a, b in product((1, -1), (1, 1j))
    ]


def _four_layers() -> list[tuple[int, _Columns]]:
    """Table 6.3.1.5-7."""
    table = [(4, [_port(port) for port in range(4)])]
    table += [(8, [[1, 0, b, 0], [1, 0, -b, 0], [0, 1, 0, b], [0, 1, 0, -b]]) for b in (1, 1j)]
    return table + [
        (16, [[1, 1, b, b], [1, -1, b, -b], [1, 1, -b, -b], [1, -1, -b, b]]) for b in (1, 1j)
    ]


def _table(ports: int, layers: int, transform_precoding: bool) -> list[tuple[int, _Columns]]:
    """By TPMI: n and the columns, for a precoder of the columns over √n."""
    if ports == 1:
        return [(1, [[1]])]
    if (ports, layers) == (2, 1):  # table 6.3.1.5-1
        return [(2, [_port(port, 2)]) for port in (0, 1)] + [(2, [[1, b]]) for b in _SIGNS_FIRST]
    if ports == 2:  # table 6.3.1.5-4
        return [(2, [_port(0, 2), _port(1, 2)])] + [(4, [[1, b], [1, -b]]) for b in (1, 1j)]
    if layers == 1:
        return _one_layer(transform_precoding)
    return {2: _two_layers, 3: _three_layers, 4: _four_layers}[layers]()


@cache
def precoders(
    ports: int, layers: int, coherence: Coherence, transform_precoding: bool = False
) -> tuple[Precoder, ...]:
    """By TPMI. One that leaves ports unused radiates less than the full power."""
    table = _table(ports, layers, transform_precoding)
    none, partial = _SUBSETS[ports, layers]
    count = {"none": none, "partial": partial, "full": len(table)}[coherence]
    return tuple(
        Precoder(tpmi, np.array(columns, np.complex128).T.copy() / math.sqrt(norm))
        for tpmi, (norm, columns) in enumerate(table[:count])
    )
