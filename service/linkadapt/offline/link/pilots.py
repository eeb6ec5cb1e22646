"""The DMRS symbols of a PUSCH (TS 38.211 clause 6.4.1.1), as sent and as received.

Layer l takes port l.
"""

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.errors import InvalidInputError
from linkadapt.nr.dmrs import Dmrs, pilot_pairs, port_of
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB
from linkadapt.offline.link.estimators import Pilots
from linkadapt.offline.link.transport import scrambling_sequence

# Tables 6.4.1.1.3-3 and -4, for mapping type A on 14 symbols, by the number of DMRS symbols.
_SINGLE_SYMBOLS = {1: (2,), 2: (2, 11), 3: (2, 7, 11), 4: (2, 5, 8, 11)}
_DOUBLE_SYMBOLS = {2: (2, 3), 4: (2, 3, 10, 11)}
_CELL_ID = 1


def dmrs_symbols(dmrs: Dmrs, layers: int) -> tuple[int, ...]:
    """Their places in the slot. They come in pairs only if the layers need that."""
    single_ports = 2 * dmrs.num_cdm_groups
    if min(layers, single_ports) <= 2 * dmrs.cdm_groups_without_data:
        if layers <= single_ports:
            return _SINGLE_SYMBOLS[dmrs.num_symbols]
        if layers <= 2 * single_ports and dmrs.num_symbols in _DOUBLE_SYMBOLS:
            return _DOUBLE_SYMBOLS[dmrs.num_symbols]
    raise InvalidInputError("--receiver", f"the DMRS has too few ports for {layers} layers")


def dmrs_grid(dmrs: Dmrs, num_prbs: int, layers: int) -> Complex:
    """[subcarriers, layers, DMRS symbols]: √boost × w_f × w_t × r, in slot 0."""
    symbols = dmrs_symbols(dmrs, layers)
    grid = np.zeros((SUBCARRIERS_PER_PRB * num_prbs, layers, len(symbols)), np.complex64)
    for index, symbol in enumerate(symbols):
        start = (2**17 * (symbol + 1) * (2 * _CELL_ID + 1) + 2 * _CELL_ID) % 2**31
        signs = 1 - 2.0 * scrambling_sequence(2 * dmrs.pilots_per_prb * num_prbs, start)
        sequence = (signs[0::2] + 1j * signs[1::2]) * np.sqrt(dmrs.boost / 2)
        for layer in range(layers):
            port = port_of(dmrs, layer)
            first, in_time = np.array(pilot_pairs(dmrs, port, num_prbs)), port.time_sign**index
            grid[first, layer, index] = in_time * sequence[0::2]
            second = first + dmrs.cover_spacing
            grid[second, layer, index] = in_time * port.frequency_sign * sequence[1::2]
    return grid


def pilots_of(received: Complex, grid: Complex, dmrs: Dmrs, first_layer: int) -> Pilots:
    """Of the CDM group and time cover that this even layer and the next one share.

    `received` is [slots, subcarriers, antennas, DMRS symbols] at unit noise. The first layer's
    sequence is taken off, and the symbols are averaged.
    """
    width, layers, _ = grid.shape
    first = np.array(pilot_pairs(dmrs, port_of(dmrs, first_layer), width // SUBCARRIERS_PER_PRB))
    subcarriers = np.stack([first, first + dmrs.cover_spacing], axis=1).ravel()
    energy, sent = dmrs.num_symbols * dmrs.boost, grid[subcarriers, first_layer]
    values = np.einsum("tkas,ks->tka", received[:, subcarriers], sent.conj() / np.float32(energy))
    ports = [port_of(dmrs, layer) for layer in range(first_layer, min(first_layer + 2, layers))]
    covers = np.array([[1, port.frequency_sign] * len(first) for port in ports], np.float32)
    return Pilots(values, subcarriers, covers, 1 / energy, width)
