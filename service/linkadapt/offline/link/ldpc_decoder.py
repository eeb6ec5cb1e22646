"""Layered sum-product LDPC decoding, one codeword in each SIMD lane.

Beliefs are likelihood ratios p(0)/p(1) and check messages are soft bits p(0) − p(1). The exact
rule then needs only products and quotients, with no tanh and no min-sum approximation.
"""

import numpy as np

from linkadapt.arrays import Bits, Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.kernels.simd import LANES, load, store
from linkadapt.nr.base_graphs import CORE_ROWS
from linkadapt.nr.segmentation import Code
from linkadapt.offline.link.ldpc_graph import graph_of

# A layered iteration does the work of about two flooding ones.
ITERATIONS = 10
MAX_CHANNEL_LLR = 20.0
_CERTAIN = 1e30
# Keeps a message finite when float32 rounds a product of soft bits to ±1.
_ALMOST_ONE = 1 - 2.0**-23


class Decoder:
    """Decodes one code. It owns its work space, so it serves one thread."""

    def __init__(self, code: Code, iterations: int = ITERATIONS) -> None:
        self.code = code
        self.graph = graph_of(code)
        self._iterations = iterations
        self.llrs = _aligned(self.graph.num_bits)  # [codeword bits, LANES], for `run`
        self._messages = _aligned(len(self.graph.columns) * self.graph.lifting_size)

    def decode(self, llrs: Real) -> Bits:
        """log p(1)/p(0) [blocks, coded bits], in the order of transmission, to the info bits."""
        llrs = np.ascontiguousarray(llrs, np.float32)
        info = np.empty((len(llrs), self.code.info_bits), np.uint8)
        for start in range(0, len(llrs), LANES):
            batch = llrs[start : start + LANES]
            _combine(batch, self.graph.sent, self.llrs)
            info[start : start + LANES] = (self.run() < 1).T[: len(batch)]
        return info

    def run(self) -> Real:
        """Consumes `self.llrs`. Returns the info bits' p(0)/p(1), [info bits, LANES]."""
        graph, info_bits = self.graph, self.code.info_bits
        _to_ratios(self.llrs)
        self.llrs[info_bits : graph.info_columns * graph.lifting_size] = _CERTAIN
        self._messages.fill(0)
        for _ in range(self._iterations):
            if not _iterate(
                self.llrs,
                self._messages,
                graph.row_starts,
                graph.columns,
                graph.shifts,
                graph.lifting_size,
            ):
                break
        return self.llrs[:info_bits]


@generic_kernel
def _aligned(rows: int) -> Real:
    """[rows, LANES] float32 with no row across two cache lines."""
    raw = np.zeros((rows + 1) * LANES, np.float32)
    skip = -np.int64(raw.ctypes.data // 4) % LANES
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)


@generic_kernel
def _combine(received: Real, sent: Ints, llrs: Real) -> None:
    """Undoes interleaving and rate matching. Spare lanes repeat the last block."""
    llrs[:] = 0
    last = len(received) - 1
    for bit in range(len(sent)):
        position = np.uint64(sent[bit])
        for lane in range(LANES):
            llrs[position, lane] += received[np.uint64(min(lane, last)), bit]


@generic_kernel
def _to_ratios(llrs: Real) -> None:
    for at in range(0, llrs.size, LANES):
        store(llrs, at, simd.exp(0 - simd.clip(load(llrs, at), -MAX_CHANNEL_LLR, MAX_CHANNEL_LLR)))


@generic_kernel
def _iterate(
    beliefs: Real,
    messages: Real,
    row_starts: Ints,
    columns: Ints,
    shifts: Ints,
    size: int,
) -> bool:
    """One pass over the checks. False once every lane is settled.

    The core rows cover every info bit. A lane is settled when each of their checks was likely
    to hold on the evidence of the other checks alone.
    """
    places = np.empty(32, np.int64)
    scratch = _aligned(32 * 4)
    agreement = simd.full(1.0)
    for row in range(len(row_starts) - 1):
        first, degree = row_starts[row], row_starts[row + 1] - row_starts[row]
        for check in range(size):
            own = (first * size + check * degree) * LANES
            product = simd.full(_ALMOST_ONE)
            for i in range(degree):
                edge = np.uint64(first + i)
                bit = check + shifts[edge]
                place = (columns[edge] * size + (bit - size if bit >= size else bit)) * LANES
                places[np.uint64(i)] = place
                old = load(messages, own + i * LANES)
                zero, one = load(beliefs, place) * (1 - old), 1 + old
                soft_bit = (zero - one) / (zero + one)
                store(scratch, 4 * i * LANES, zero)
                store(scratch, (4 * i + 1) * LANES, one)
                store(scratch, (4 * i + 2) * LANES, soft_bit)
                store(scratch, (4 * i + 3) * LANES, product)
                product *= soft_bit
            if row < CORE_ROWS:
                agreement = simd.minimum(agreement, product)
            product = simd.full(1.0)
            for i in range(degree - 1, -1, -1):
                new = product * load(scratch, (4 * i + 3) * LANES)
                product *= load(scratch, (4 * i + 2) * LANES)
                store(messages, own + i * LANES, new)
                zero = load(scratch, 4 * i * LANES) * (1 + new)
                belief = zero / (load(scratch, (4 * i + 1) * LANES) * (1 - new))
                store(beliefs, places[np.uint64(i)], simd.clip(belief, 1 / _CERTAIN, _CERTAIN))
    return bool(simd.least(agreement) < 0.8)
