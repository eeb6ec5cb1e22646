"""UEs with HARQ in a closed loop with our link: an estimating receiver, soft combining and LDPC."""

import itertools
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt import Allocation, Feedback, Grant, Retransmission, SrsReport, Ue
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import TransportBlock, resegment, transport_block
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.estimators import wiener
from linkadapt.offline.link.harq import HarqProcess, Round
from linkadapt.offline.link.receivers import PuschReceiver
from linkadapt.offline.link.slot import by_resource_element, re_map
from linkadapt.offline.link.sounding import measure_srs

TABLE = STANDARD_TABLES["qam64"]
SLOT_STEP = 5  # DDDSU
LAG = 2  # uplink slots, after which a grant knows a CRC, its SINR and an SRS
SRS_PERIOD = 4  # uplink slots
CELL_IDS = itertools.count(2**45)


@dataclass
class Block:
    first: Grant
    sizes: TransportBlock
    process: HarqProcess
    rounds: int = 0
    spent_prbs: int = 0
    decision_id: int = 0
    is_decoded: bool = False


class Tally(NamedTuple):
    blocks: int
    first_bler: float
    rounds: float
    expected_rounds: float
    residual_bler: float
    expected_residual: float
    bits_per_prb: float

    @classmethod
    def of(cls, blocks):
        rows = [
            (
                block.rounds > 1 or not block.is_decoded,
                block.rounds,
                block.first.expected_rounds,
                not block.is_decoded,
                block.first.residual_bler,
            )
            for block in blocks
        ]
        bits = sum(block.first.tbs_bits for block in blocks if block.is_decoded)
        spent_prbs = sum(block.spent_prbs for block in blocks)
        return cls(len(blocks), *np.mean(rows, axis=0).tolist(), bits / spent_prbs)


def run(adapter, h, detector, harq, rng):
    """`h` is [uplink slots, subcarriers, antennas, UEs] at unit noise. The UEs are one group, and
    a lone one's retransmissions are resized if `harq` says so. Returns the blocks that ended."""
    num_ues, whole = h.shape[-1], Allocation(h.shape[1] // 12)
    cell_id, unheard, ended = next(CELL_IDS), deque(), []
    failed = [deque() for _ in range(num_ues)]
    for index in range(LAG, len(h)):
        if (known := index - LAG) % SRS_PERIOD == 0:
            adapter.store_srs(_reports(h[known], SLOT_STEP * known, rng), cell_id=cell_id)
        if len(unheard) == LAG:
            feedback, blocks = unheard.popleft()
            adapter.report_feedback(feedback, cell_id=cell_id)
            for waiting, block in zip(failed, blocks, strict=True):
                is_over = block.is_decoded or block.rounds == harq.max_rounds
                (ended if is_over else waiting).append(block)
                if is_over:
                    block.process = None  # Its decoder takes megabytes.
        blocks = [waiting.popleft() if waiting else None for waiting in failed]
        ues = [
            Ue(ue, harq=harq, retransmission=block and _next_round(block, harq))
            for ue, block in enumerate(blocks)
        ]
        decision = adapter.select_mcs(
            None,
            whole,
            ues,
            detectors=[detector],
            cell_id=cell_id,
            slot=SLOT_STEP * index,
            min_prbs=1 if harq.resizable and all(blocks) else None,
        )
        blocks = [
            block or _new_block(grant, whole, rng)
            for block, grant in zip(blocks, decision.grants, strict=True)
        ]
        sinrs_db = _transmit(h[index], decision, blocks, harq, rng)
        feedback = [
            Feedback(
                decision.decision_id,
                ue,
                "ack" if block.is_decoded else "nack",
                block.rounds - 1,
                sinr_db=sinrs_db[ue],
            )
            for ue, block in enumerate(blocks)
        ]
        unheard.append((feedback, blocks))
    return ended


def _reports(h, slot, rng):
    srs, snrs_db = measure_srs(h, 1, rng), 10 * np.log10(np.mean(abs(h) ** 2, axis=(0, 1)))
    return [
        SrsReport.of(srs[..., ue, None], slot, ue_id=ue, snr_db=float(snr_db))
        for ue, snr_db in enumerate(snrs_db)
    ]


def _next_round(block, harq):
    return Retransmission(block.decision_id, _rv_of(block, harq))


def _rv_of(block, harq):
    return harq.rv_sequence[block.rounds % len(harq.rv_sequence)]


def _new_block(grant, allocation, rng):
    sizes = transport_block(allocation, TABLE[grant.mcs_index], 1)
    payload = rng.integers(2, size=(1, sizes.tbs_bits), dtype=np.uint8)
    return Block(grant, sizes, HarqProcess(sizes, payload))


def _transmit(h, decision, blocks, harq, rng):
    """Adds a round to each block. Returns the SINRs of the mean LMMSE error that are reported."""
    allocation = Allocation(decision.num_prbs)
    orders = np.array([grant.modulation_order for grant in decision.grants])
    rounds = [
        Round(resegment(block.sizes, order, allocation.data_res, 1).codes, _rv_of(block, harq))
        for block, order in zip(blocks, orders.tolist(), strict=True)
    ]
    symbols = np.concatenate(
        [
            modulate(block.process.bits(sent).reshape(1, -1, 1, order))
            for block, sent, order in zip(blocks, rounds, orders, strict=True)
        ],
        axis=2,
    )
    receiver = PuschReceiver(h[: 12 * decision.num_prbs], allocation.dmrs_pattern, wiener)
    mapping, reception = re_map(allocation, len(receiver.h)), receiver.start_slots(1, rng)
    on_air = symbols.take(mapping.members, axis=1).transpose(1, 3, 0, 2)
    llrs = reception.llrs(find_detector(decision.detector).detect, on_air, orders, rng)
    by_ue = np.split(llrs, np.cumsum(orders)[:-1], axis=1)
    for block, sent, own in zip(blocks, rounds, by_ue, strict=True):
        block.process.receive(sent, by_resource_element(own, mapping))
        block.is_decoded = bool(block.process.decodes()[0])
        block.rounds += 1
        block.spent_prbs += decision.num_prbs
        block.decision_id = decision.decision_id
    errors = 1 / (1 + lmmse_sinr(gram_matrix(reception.assumed)))
    return (10 * np.log10(1 / errors.mean(0) - 1)).tolist()
