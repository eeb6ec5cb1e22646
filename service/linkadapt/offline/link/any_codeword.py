"""Real decoding of LLRs that were detected before the MCS was known.

The bits on the air are uniformly random, and the scrambler is whatever turns a codeword into
them. So one detection serves every MCS of its modulation, and the blocks of one MCS can share the
decoder's lanes whichever slot they come from.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Flags, Real
from linkadapt.nr.mcs import Mcs
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import Allocation
from linkadapt.offline.link.bmdr import Detect, random_bits_and_symbols
from linkadapt.offline.link.receivers import Reception
from linkadapt.offline.link.slot import by_resource_element, re_map
from linkadapt.offline.link.transport import TransportCoder


class _Block(NamedTuple):
    coder: TransportCoder
    payload: Bits
    signs: Real  # of its coded bits


class AnyCodeword:
    """For UEs of one layer, on a channel of so many samples. It serves one thread."""

    def __init__(self, allocation: Allocation, samples: int, rng: np.random.Generator) -> None:
        self._allocation, self._rng, self._block = allocation, rng, cache(self._new_block)
        self._map = re_map(allocation, samples)

    def detect(
        self, detect: Detect, reception: Reception, slots: int, orders: Sequence[int]
    ) -> list[Real]:
        """For each UE, [slots, coded bits]: the LLRs that speak against the bits that were sent."""
        (samples, draws), by_layer = self._map.members.shape, np.array(orders)
        bits, symbols = random_bits_and_symbols(samples, by_layer, slots * draws, self._rng)
        llrs = reception.llrs(
            detect, symbols.reshape(samples, -1, slots, draws), by_layer, self._rng
        )
        against = np.where(bits.reshape(llrs.shape), -llrs, llrs)
        ues = np.split(against, by_layer.cumsum()[:-1], axis=1)
        return [by_resource_element(own, self._map) for own in ues]

    def decodes(self, mcs: Mcs, llrs: Real) -> Flags:
        """Whether each row of one UE's LLRs would have carried a block of this MCS."""
        coder, payload, signs = self._block(mcs)
        decoded, crc_holds = coder.decode(llrs * signs)
        return np.asarray(crc_holds & (decoded == payload).all(axis=1))

    def _new_block(self, mcs: Mcs) -> _Block:
        coder = TransportCoder(transport_block(self._allocation, mcs, 1), rnti=1)
        payload = self._rng.integers(2, size=(1, coder.block.tbs_bits), dtype=np.uint8)
        return _Block(coder, payload, 1 - 2 * coder.encode(payload).astype(np.float32))
