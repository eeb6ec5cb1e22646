"""Redundancy versions, and a soft buffer that combines them (TS 38.212 clause 5.4.2)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Flags, Ints, Real
from linkadapt.nr.rate_matching import CircularBuffer
from linkadapt.nr.segmentation import Code, TransportBlock
from linkadapt.offline.link.transport import TransportCoder, scrambling_sequence


class Round(NamedTuple):
    """One transmission of a transport block."""

    codes: Sequence[Code]  # as `segmentation.resegment` gives them for its resources
    rv: int


def buffer_places(code: Code, rv: int) -> Ints:
    """The place in the circular buffer of each coded bit, in the order of transmission."""
    buffer = CircularBuffer.of(code)
    selected = (buffer.starts[rv] + np.arange(code.coded_bits)) % buffer.size
    return selected.reshape(code.modulation_order, -1).T.ravel()  # the interleaver


class HarqProcess:
    """Many transport blocks of one size, from their first transmissions on. It serves one thread.

    A coder of the whole circular buffers does the rest.
    """

    def __init__(self, block: TransportBlock, payloads: Bits) -> None:
        self._size, count = CircularBuffer.of(block.codes[0]).size, len(block.codes)
        whole = replace(block.codes[0], coded_bits=self._size, modulation_order=1)
        self._coder = TransportCoder(TransportBlock(block.tbs_bits, (whole,) * count), rnti=1)
        self._payloads = payloads
        self._buffers = self._coder.encode(payloads) ^ self._coder.scrambling
        self._soft = np.zeros(self._buffers.shape, np.float32)

    def bits(self, sent: Round) -> Bits:
        """[blocks, coded bits], scrambled."""
        places = self._places(sent)
        return np.asarray(self._buffers[:, places] ^ _scrambling(len(places)))

    def receive(self, sent: Round, llrs: Real) -> None:
        """Adds log p(1)/p(0) of those `bits` to the soft buffers."""
        places = self._places(sent)
        for soft, own in zip(self._soft, llrs * (1 - 2.0 * _scrambling(len(places))), strict=True):
            soft += np.bincount(places, own, len(soft))

    def decodes(self) -> Flags:
        """From all that has been received, [blocks]."""
        decoded, crc_holds = self._coder.decode(
            np.where(self._coder.scrambling, -1, 1) * self._soft
        )
        return np.asarray(crc_holds & (decoded == self._payloads).all(axis=1))

    def _places(self, sent: Round) -> Ints:
        return np.concatenate(
            [
                block * self._size + buffer_places(code, sent.rv)
                for block, code in enumerate(sent.codes)
            ]
        )


def _scrambling(length: int) -> Bits:
    return scrambling_sequence(length, start=1 << 15)
