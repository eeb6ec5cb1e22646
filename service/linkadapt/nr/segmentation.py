"""From a transport block to LDPC code blocks (TS 38.212 clauses 5.2.2, 5.4.2.1 and 6.2)."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

from linkadapt.nr.mcs import Mcs
from linkadapt.nr.tbs import Allocation, transport_block_size

MAX_INFO_BITS = {1: 8448, 2: 3840}
_MAX_BITS_BY_GRAPH = tuple(MAX_INFO_BITS.values())
# A UE may skip decoding above this rate (TS 38.214 clause 5.1.3).
MAX_EFFECTIVE_RATE = 0.95

# Table 5.3.2-1: each lifting size, with the index of its set.
LIFTING_SETS = {
    base << shift: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for shift in range(8)
    if base << shift <= 384
}
_LIFTING_SIZES = sorted(LIFTING_SETS)


@dataclass(frozen=True, slots=True)
class Code:
    """One rate-matched code block."""

    base_graph: int
    info_bits: int  # K', with CRC bits and without filler bits
    coded_bits: int  # E
    modulation_order: int

    @property
    def rate(self) -> float:
        return self.info_bits / self.coded_bits

    @property
    def lifting_size(self) -> int:
        """Z of clause 5.2.2."""
        if self.base_graph == 1:
            columns = 22
        else:
            bits = self.info_bits
            columns = 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
        return _LIFTING_SIZES[bisect_left(_LIFTING_SIZES, self.info_bits / columns)]


@dataclass(frozen=True, slots=True)
class TransportBlock:
    """A payload and the code blocks that carry it, the shorter ones first."""

    tbs_bits: int
    codes: tuple[Code, ...]

    @property
    def effective_rate(self) -> float:
        """Payload and CRC bits over coded bits."""
        return len(self.codes) * self.codes[0].info_bits / sum(c.coded_bits for c in self.codes)


def base_graph(tbs_bits: int, code_rate: float) -> int:
    """Clause 6.2.2. `code_rate` is the MCS table's."""
    small = tbs_bits <= 292 or (tbs_bits <= 3824 and code_rate <= 0.67)
    return 2 if small or code_rate <= 0.25 else 1


def transport_crc_bits(tbs_bits: int) -> int:
    """Clause 6.2.1."""
    return 24 if tbs_bits > 3824 else 16


def count_code_blocks(tbs_bits: int, graph: int) -> tuple[int, int]:
    """C and K' of clause 5.2.2."""
    bits = tbs_bits + transport_crc_bits(tbs_bits)
    most = _MAX_BITS_BY_GRAPH[graph - 1]
    if bits <= most:
        return 1, bits
    count = math.ceil(bits / (most - 24))
    return count, math.ceil(bits / count) + 24


def segment(tbs_bits: int, mcs: Mcs, data_res: int, num_layers: int) -> TransportBlock:
    """Splits a payload into code blocks and shares `data_res` resource elements among them."""
    graph = base_graph(tbs_bits, mcs.code_rate)
    count, info_bits = count_code_blocks(tbs_bits, graph)
    return _rate_matched(
        tbs_bits, Code(graph, info_bits, 0, mcs.modulation_order), count, data_res, num_layers
    )


def resegment(first: TransportBlock, order: int, data_res: int, num_layers: int) -> TransportBlock:
    """The code blocks of a retransmission, which has its own modulation and resources."""
    code = replace(first.codes[0], modulation_order=order)
    return _rate_matched(first.tbs_bits, code, len(first.codes), data_res, num_layers)


def _rate_matched(
    tbs_bits: int, code: Code, count: int, data_res: int, layers: int
) -> TransportBlock:
    """Clause 5.4.2.1, for `count` code blocks like `code`."""
    (res, num_long) = divmod(data_res, count)
    order = code.modulation_order
    short = Code(code.base_graph, code.info_bits, res * order * layers, order)
    long = Code(code.base_graph, code.info_bits, (res + 1) * order * layers, order)
    return TransportBlock(tbs_bits, (short,) * (count - num_long) + (long,) * num_long)


def transport_block(
    allocation: Allocation, mcs: Mcs, num_layers: int, reserved_res: int = 0
) -> TransportBlock:
    """The transport block that a grant of `mcs` on `allocation` carries. UCI and PT-RS take
    `reserved_res` from its coded bits, and nothing from its size (clause 6.3.2.4)."""
    tbs_bits = transport_block_size(allocation, mcs, num_layers)
    return segment(tbs_bits, mcs, allocation.data_res - reserved_res, num_layers)


def code_block_target(target_bler: float, num_code_blocks: int) -> float:
    """The error rate each code block may have if the transport block is to meet `target_bler`."""
    return -math.expm1(math.log1p(-target_bler) / num_code_blocks)


# Kernels compile these too.
SCALAR_FUNCTIONS = (base_graph, transport_crc_bits, count_code_blocks, code_block_target)
