"""The paper's link: codewords of one length, with no CRC and a target for each codeword."""

from collections.abc import Sequence

import numpy as np

from linkadapt.arrays import Ints, Real, Records, from_columns
from linkadapt.decision.candidates import McsCandidate, add_waterfalls
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.table import CerTable, probit
from linkadapt.nr.mcs import STANDARD_TABLES, Mcs
from linkadapt.nr.segmentation import (
    MAX_EFFECTIVE_RATE,
    MAX_INFO_BITS,
    Code,
    base_graph,
)
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation
from linkadapt.offline.link.bmdr import Detect, random_bits_and_symbols, white_noise
from linkadapt.offline.link.ldpc_decoder import Decoder
from linkadapt.offline.link.ldpc_encoder import encode
from linkadapt.offline.link.slot import re_map
from linkadapt.offline.study.estimation import SlotChannel

MCS_TABLE = "qam256"


def code_of(mcs: Mcs, codeword_bits: int) -> Code:
    bits = round(mcs.code_rate * codeword_bits)
    graph = base_graph(bits, mcs.code_rate) if bits <= MAX_INFO_BITS[2] else 1
    return Code(graph, bits, codeword_bits, mcs.modulation_order)


def codeword_candidates(
    table: CerTable,
    allocation: Allocation,
    codeword_bits: int,
    target_cer: float,
    mcs_table: str,
    layers: int,
) -> Records[McsCandidate]:
    """The server's MCS candidates of one UE, by MCS index, with a slot's codewords in place of a
    transport block, and a target for each of those."""
    rows = STANDARD_TABLES[mcs_table]
    codes = [code_of(mcs, codeword_bits) for mcs in rows]
    orders, info_bits = np.array([(code.modulation_order, code.info_bits) for code in codes]).T
    counts = allocation.data_res * orders * layers // codeword_bits
    target_blers = -np.expm1(counts * np.log1p(-target_cer))
    candidates = from_columns(
        McsCandidate,
        len(rows),
        mcs_index=range(len(rows)),
        modulation_order=orders,
        code_rate=[mcs.code_rate for mcs in rows],
        tbs_bits=counts * info_bits,
        spectral_efficiency=[layers * mcs.spectral_efficiency for mcs in rows],
        num_code_blocks=counts,
        sweeps_per_block=allocation.data_res_per_prb / SUBCARRIERS_PER_PRB / counts,
        is_decodable=[code.rate <= MAX_EFFECTIVE_RATE for code in codes],
        is_most_robust=[mcs.index == 0 for mcs in rows],
        base_graph=[code.base_graph for code in codes],
        info_bits=info_bits,
        coded_bits=codeword_bits,
        target_bler=target_blers,
        target_probit=[probit(bler) for bler in target_blers],
        block_probit=probit(target_cer),
    )
    add_waterfalls(candidates, table.waterfalls)
    return candidates


class CodewordLink:
    """Detects slots, and decodes their codewords in batches of one code.

    The bits on the air are uniformly random, and the scrambler is whatever turns a codeword into
    them. So schemes that chose the same modulations can share one detection.
    """

    def __init__(
        self, allocation: Allocation, codeword_bits: int, rng: np.random.Generator
    ) -> None:
        self._codeword_bits, self._rng = codeword_bits, rng
        members, self._res = re_map(allocation, allocation.num_prbs)
        self._draws = members.shape[1]
        self._waiting: dict[Code, _Batch] = {}

    def detect(
        self, detect: Detect, channel: SlotChannel, orders: Sequence[int], layers: Sequence[int]
    ) -> list[Real]:
        """For each UE, [codewords, bits]: the LLRs that speak against the bits that were sent."""
        by_layer = np.repeat(orders, layers)
        bits, symbols = random_bits_and_symbols(
            len(channel.actual), by_layer, self._draws, self._rng
        )
        noise = white_noise(len(symbols), channel.actual.shape[1], self._draws, self._rng)
        llrs = detect(channel.actual @ symbols + channel.colour @ noise, channel.assumed, by_layer)
        against = llrs * (1 - 2 * bits.astype(np.float32))
        by_re = against.swapaxes(1, 2).reshape(-1, against.shape[1]).take(self._res, axis=0)
        ues = np.split(by_re, np.cumsum(np.multiply(orders, layers))[:-1], axis=1)
        return [own.reshape(-1, self._codeword_bits) for own in ues]

    def decode(self, mcs: Mcs, llrs: Real, errors: Ints) -> None:
        """Adds the codewords in error to `errors[0]`, by the time that `finish` returns."""
        code = code_of(mcs, self._codeword_bits)
        if code not in self._waiting:
            self._waiting[code] = _Batch(code, self._rng)
        for row in llrs:
            self._waiting[code].add(row, errors)

    def finish(self) -> None:
        for batch in self._waiting.values():
            batch.flush()


class _Batch:
    def __init__(self, code: Code, rng: np.random.Generator) -> None:
        self._decoder = Decoder(code)
        self._info = rng.integers(2, size=(LANES, code.info_bits), dtype=np.uint8)
        self._signs = 1 - 2 * encode(code, self._info).astype(np.float32)
        self._llrs = np.empty_like(self._signs)
        self._counters: list[Ints] = []

    def add(self, llrs: Real, counter: Ints) -> None:
        lane = len(self._counters)
        np.multiply(llrs, self._signs[lane], out=self._llrs[lane])
        self._counters.append(counter)
        if lane == LANES - 1:
            self.flush()

    def flush(self) -> None:
        count = len(self._counters)
        wrong = self._decoder.decode(self._llrs[:count]) != self._info[:count]
        for lane in np.flatnonzero(wrong.any(axis=1)):
            self._counters[lane][0] += 1
        self._counters.clear()
