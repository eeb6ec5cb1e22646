"""A transport block's bits: CRC, segmentation, coding and scrambling (TS 38.212 clause 6.2)."""

from itertools import groupby

import numpy as np

from linkadapt.arrays import Bits, Flags, Real
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.nr.segmentation import TransportBlock, transport_crc_bits
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.link.ldpc_encoder import encode

# Clause 5.1: (length, the polynomial without its leading term)
CRC16, CRC24A, CRC24B = (16, 0x1021), (24, 0x864CFB), (24, 0x800063)


@generic_kernel
def crc(bits: Bits, kind: tuple[int, int]) -> Bits:
    """The parity bits of each row. They are all 0 for a row that ends in its own."""
    length, polynomial = kind
    registers = np.zeros(len(bits), np.int64)
    for column in range(bits.shape[1]):
        for row in range(len(bits)):
            feedback = ((registers[row] >> (length - 1)) ^ bits[row, column]) & 1
            registers[row] = (registers[row] << 1) ^ (-feedback & polynomial)
    parity = np.empty((len(bits), length), np.uint8)
    for row in range(len(bits)):
        for bit in range(length):
            parity[row, bit] = (registers[row] >> (length - 1 - bit)) & 1
    return parity


@generic_kernel
def scrambling_sequence(length: int, start: int) -> Bits:
    """The Gold sequence of TS 38.211 clause 5.2.1, with c_init = `start`."""
    sequence = np.empty(length, np.uint8)
    first, second = 1, start
    for index in range(-1600, length):
        if index >= 0:
            sequence[index] = (first ^ second) & 1
        first = first >> 1 | ((first >> 3 ^ first) & 1) << 30
        second = second >> 1 | ((second >> 3 ^ second >> 2 ^ second >> 1 ^ second) & 1) << 30
    return sequence


class TransportCoder:
    """Codes and decodes many transport blocks of one size. It serves one thread."""

    def __init__(self, block: TransportBlock, rnti: int, scrambling_id: int = 1) -> None:
        self.block = block
        self._crc = CRC24A if transport_crc_bits(block.tbs_bits) == 24 else CRC16
        self._runs = [(Decoder(code), len(list(run))) for code, run in groupby(block.codes)]
        coded_bits = sum(code.coded_bits for code in block.codes)
        self.scrambling = scrambling_sequence(coded_bits, (rnti << 15) + scrambling_id)
        self._signs = 1 - 2 * self.scrambling.astype(np.float32)

    def encode(self, payloads: Bits) -> Bits:
        """[blocks, TBS] to [blocks, coded bits]."""
        count, per_block = len(payloads), len(self.block.codes)
        bits = np.hstack([payloads, crc(payloads, self._crc)]).reshape(count * per_block, -1)
        if per_block > 1:
            bits = np.hstack([bits, crc(bits, CRC24B)])
        info, coded, first = bits.reshape(count, per_block, -1), [], 0
        for decoder, length in self._runs:
            run = info[:, first : first + length].reshape(count * length, -1)
            coded.append(encode(decoder.code, run).reshape(count, -1))
            first += length
        return np.hstack(coded) ^ self.scrambling

    def decode(self, llrs: Real) -> tuple[Bits, Flags]:
        """log p(1)/p(0) [blocks, coded bits] to the payloads, and whether each one's CRC holds."""
        count, llrs, decoded, first = len(llrs), llrs * self._signs, [], 0
        for decoder, length in self._runs:
            end = first + length * decoder.code.coded_bits
            info = decoder.decode(llrs[:, first:end].reshape(count * length, -1))
            decoded.append(info.reshape(count, length, -1))
            first = end
        info = np.concatenate(decoded, axis=1)
        bits = np.ascontiguousarray(info[..., :-24] if info.shape[1] > 1 else info).reshape(
            count, -1
        )
        return bits[:, : self.block.tbs_bits], np.asarray(~crc(bits, self._crc).any(axis=1))
