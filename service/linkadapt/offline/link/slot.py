"""A whole uplink slot: every UE's transport block through the channel, a detector and LDPC."""

from collections.abc import Sequence

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.kernels.simd import LANES
from linkadapt.nr.mcs import Mcs
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation
from linkadapt.offline.link.bmdr import Detect, receive
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.transport import TransportCoder

_RES_AT_ONCE = 1 << 17


def count_block_errors(
    detect: Detect,
    h: Complex,
    allocation: Allocation,
    grants: Sequence[tuple[Mcs, int]],
    slots: int,
    rng: np.random.Generator,
) -> Ints:
    """Each UE's transport block errors in `slots` slots, with new payloads and noise in each.

    `h` is whitened, [samples, antennas, layers], and `grants` holds each UE's (MCS, layers).
    """
    coders = [
        TransportCoder(transport_block(allocation, mcs, layers), rnti=1 + ue)
        for ue, (mcs, layers) in enumerate(grants)
    ]
    orders = np.array([mcs.modulation_order for mcs, layers in grants for _ in range(layers)])
    bit_starts = np.cumsum([0, *(mcs.modulation_order * layers for mcs, layers in grants)])
    members, sample_of, place_of = re_map(allocation, len(h))
    errors = np.zeros(len(grants), np.int64)
    step = int(np.clip(_RES_AT_ONCE // allocation.data_res, 1, LANES))
    for start in range(0, slots, step):
        count = min(step, slots - start)
        payloads = [rng.integers(2, size=(count, c.block.tbs_bits), dtype=np.uint8) for c in coders]
        # [slots, REs, layers]: a UE's symbols go to its layers in turn (TS 38.211 clause 6.3.1.3).
        symbols = np.concatenate(
            [
                modulate(coder.encode(payload).reshape(count, -1, layers, mcs.modulation_order))
                for coder, payload, (mcs, layers) in zip(coders, payloads, grants, strict=True)
            ],
            axis=2,
        )
        sent = symbols.take(members, axis=1).transpose(1, 3, 0, 2).reshape(len(h), len(orders), -1)
        llrs = detect(receive(h, sent, rng), h, orders).reshape(len(h), bit_starts[-1], count, -1)
        for ue, (coder, payload) in enumerate(zip(coders, payloads, strict=True)):
            own = llrs[:, bit_starts[ue] : bit_starts[ue + 1]].transpose(2, 0, 3, 1)
            by_re = own.reshape(count, members.size, -1).take(
                sample_of * members.shape[1] + place_of, axis=1
            )
            decoded, crc_holds = coder.decode(by_re.reshape(count, -1))
            errors[ue] += np.sum(~crc_holds | (decoded != payload).any(axis=1))
    return errors


def re_map(allocation: Allocation, samples: int) -> tuple[Ints, Ints, Ints]:
    """Symbols fill the subcarriers first. Returns each sample's REs, padded with RE 0, and each
    RE's sample and place among them."""
    subcarriers = allocation.num_prbs * SUBCARRIERS_PER_PRB
    res = np.arange(allocation.data_res)
    sample_of = (2 * (res % subcarriers) + 1) * samples // (2 * subcarriers)
    counts = np.bincount(sample_of, minlength=samples)
    place_of = np.empty_like(res)
    place_of[sample_of.argsort(kind="stable")] = res - np.repeat(np.cumsum(counts) - counts, counts)
    members = np.zeros((samples, counts.max()), np.int64)
    members[sample_of, place_of] = res
    return members, sample_of, place_of
