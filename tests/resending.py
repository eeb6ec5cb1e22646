"""A transport block's rounds through a real receiver with soft combining, and as predicted."""

import numpy as np

from linkadapt import Retransmission, Transmission, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import resegment, transport_block
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.harq import HarqProcess, Round
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.slot import by_resource_element, re_map

TABLE = STANDARD_TABLES["qam256"]


def decoded_bler(receiver_for, mcs_index, rounds, blocks, rng):
    """After the last of the `rounds`, each an (allocation, rv), of those that failed before it.
    `receiver_for` takes an allocation."""
    mcs = TABLE[mcs_index]
    block, order = transport_block(rounds[0][0], mcs, 1), mcs.modulation_order
    process = HarqProcess(block, rng.integers(2, size=(blocks, block.tbs_bits), dtype=np.uint8))
    for index, (allocation, rv) in enumerate(rounds, 1):
        if index == len(rounds):
            had_failed = ~process.decodes()
        sent, receiver = (
            Round(resegment(block, order, allocation.data_res, 1).codes, rv),
            receiver_for(allocation),
        )
        mapping = re_map(allocation, len(receiver.h))
        symbols = modulate(process.bits(sent).reshape(blocks, -1, 1, order))
        on_air = symbols.take(mapping.members, axis=1).transpose(1, 3, 0, 2)
        llrs = receiver.start_slots(blocks, rng).llrs(detect_lmmse, on_air, np.array([order]), rng)
        process.receive(sent, by_resource_element(llrs, mapping))
    return np.sum(had_failed & ~process.decodes()) / max(had_failed.sum(), 1)


def predicted_bler(adapter, channel_for, mcs_index, rounds):
    """As `decoded_bler`, by `predict_link`. `channel_for` takes an allocation."""
    earlier = []
    for allocation, rv in rounds:
        resent = Retransmission(rv=rv, earlier=tuple(earlier)) if earlier else None
        ue = Ue(0, mcs_table="qam256", fixed_mcs=mcs_index, retransmission=resent)
        (link,) = adapter.predict_link(channel_for(allocation), allocation, [ue], detector="lmmse")
        earlier.append(Transmission(mcs_index, link.effective_sinr_db, rv, allocation))
    return link.bler


def ten_percent_point_db(bler_at, low_db, high_db, steps):
    for _ in range(steps):
        middle_db = (low_db + high_db) / 2
        low_db, high_db = (middle_db, high_db) if bler_at(middle_db) > 0.1 else (low_db, middle_db)
    return (low_db + high_db) / 2
