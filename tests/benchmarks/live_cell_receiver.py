"""The live cell's model of its receiver, against the decoding of our link.

    python tests/benchmarks/live_cell_receiver.py

Random groups of one drop go through DMRS, the Wiener estimator, LMMSE and LDPC, on every
subcarrier. Each UE's LLRs are decoded at the five MCS nearest to the model's threshold. The offset
is the dB by which the model would have to move for as many blocks to decode as did.
"""

from collections import defaultdict

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from linkadapt import Allocation
from linkadapt.offline.link.any_codeword import AnyCodeword
from linkadapt.offline.link.estimators import wiener
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.receivers import PuschReceiver
from linkadapt.offline.live_cell.air import NUM_UES, SAMPLES_PER_PRB, SUBBAND_PRBS, Drop, draw_air
from linkadapt.offline.live_cell.receiver import (
    TABLE,
    CellReceiver,
    bmdr_of,
    headroom_stds,
    waterfalls,
)

ALLOCATION = Allocation(SUBBAND_PRBS)


def compare(drop, rng):
    """By the group's layers: each block's headroom in dB by the model, the width of its waterfall,
    and whether it decoded."""
    fine = draw_air(drop, samples_per_prb=12)
    step = 12 // SAMPLES_PER_PRB
    model = CellReceiver(fine._replace(h=fine.h[:, step // 2 :: step]))
    codewords = AnyCodeword(ALLOCATION, 12 * SUBBAND_PRBS, rng)
    widths_db = waterfalls(SUBBAND_PRBS).width_db
    blocks = defaultdict(list)
    for index in range(drop.uplink_slots):
        ues = rng.permutation(NUM_UES)[: 1 + index % 4].tolist()
        sinrs_db = model.receive(index, 0, SUBBAND_PRBS, ues).sinr_db
        h = model.whitened(
            index, 0, SUBBAND_PRBS, fine.h[index, : 12 * SUBBAND_PRBS][..., ues], ues
        )
        slot = PuschReceiver(h, ALLOCATION.dmrs_pattern, wiener).start_slots(1, rng)
        llrs = {
            order: codewords.detect(detect_lmmse, slot, 1, [order] * len(ues))
            for order in (2, 4, 6, 8)
        }
        for layer, sinr_db in enumerate(sinrs_db):
            headroom_db = widths_db * [
                headroom_stds(bmdr_of(sinr_db, mcs), mcs, SUBBAND_PRBS) for mcs in range(len(TABLE))
            ]
            for mcs in abs(headroom_db).argsort()[:5]:
                (ack,) = codewords.decodes(TABLE[mcs], llrs[TABLE[mcs].modulation_order][layer])
                blocks[len(ues)].append((headroom_db[mcs], widths_db[mcs], ack))
    return {layers: np.transpose(rows) for layers, rows in sorted(blocks.items())}


def offset_db(headroom_db, width_db, acks):
    return brentq(lambda db: ndtr((headroom_db + db) / width_db).sum() - acks.sum(), -5, 5)


if __name__ == "__main__":
    for antennas in (4, 8):
        drop = Drop(2, antennas, uplink_slots=200)
        for layers, blocks in compare(drop, np.random.default_rng(1)).items():
            agree = np.mean((blocks[0] > 0) == blocks[2])
            print(
                f"{antennas} antennas, {layers} layers: offset {offset_db(*blocks):+.2f} dB, "
                f"{agree:.1%} of {blocks.shape[1]} verdicts agree",
                flush=True,
            )
