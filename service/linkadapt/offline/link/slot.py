"""A whole uplink slot: every UE's transport block through the channel, a detector and LDPC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.kernels.simd import LANES
from linkadapt.nr.mcs import Mcs
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation
from linkadapt.offline.link.bmdr import Detect
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.receivers import IdealReceiver, Receiver
from linkadapt.offline.link.transport import TransportCoder

_RES_AT_ONCE = 1 << 17


class ReMap(NamedTuple):
    """Which sample of the channel each resource element of an allocation meets."""

    members: Ints  # each sample's resource elements, padded with the first: [samples, draws]
    draw_of: Ints  # each resource element's flat index in `members`


def count_block_errors(
    detect: Detect,
    receiver: Receiver | Complex,
    allocation: Allocation,
    grants: Sequence[tuple[Mcs, int]],
    slots: int,
    rng: np.random.Generator,
) -> Ints:
    """Each UE's transport block errors in `slots` slots, with new payloads and noise in each.

    A whitened channel [samples, antennas, layers] stands for an ideal receiver on it. `grants`
    holds each UE's (MCS, layers).
    """
    if isinstance(receiver, np.ndarray):
        receiver = IdealReceiver(receiver)
    coders = [
        TransportCoder(transport_block(allocation, mcs, layers), rnti=1 + ue)
        for ue, (mcs, layers) in enumerate(grants)
    ]
    orders = np.array([mcs.modulation_order for mcs, layers in grants for _ in range(layers)])
    bit_starts = np.cumsum([0, *(mcs.modulation_order * layers for mcs, layers in grants)])
    mapping = re_map(allocation, len(receiver.h))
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
        sent = symbols.take(mapping.members, axis=1).transpose(1, 3, 0, 2)
        llrs = receiver.start_slots(count, rng).llrs(detect, sent, orders, rng)
        for ue, (coder, payload) in enumerate(zip(coders, payloads, strict=True)):
            own = llrs[:, bit_starts[ue] : bit_starts[ue + 1]]
            decoded, crc_holds = coder.decode(by_resource_element(own, mapping))
            errors[ue] += np.sum(~crc_holds | (decoded != payload).any(axis=1))
    return errors


def by_resource_element(llrs: Real, mapping: ReMap) -> Real:
    """From [samples, one UE's bits, slots, draws] to [slots, coded bits]."""
    slots = llrs.shape[2]
    by_draw = llrs.transpose(2, 0, 3, 1).reshape(slots, mapping.members.size, -1)
    return by_draw.take(mapping.draw_of, axis=1).reshape(slots, -1)


def re_map(allocation: Allocation, samples: int) -> ReMap:
    """Symbols fill the subcarriers first (TS 38.211 clause 6.3.1.6)."""
    subcarriers = allocation.num_prbs * SUBCARRIERS_PER_PRB
    res = np.arange(allocation.data_res)
    sample_of = (2 * (res % subcarriers) + 1) * samples // (2 * subcarriers)
    counts = np.bincount(sample_of, minlength=samples)
    position = np.empty_like(res)
    position[sample_of.argsort(kind="stable")] = res - np.repeat(np.cumsum(counts) - counts, counts)
    members = np.zeros((samples, counts.max()), np.int64)
    members[sample_of, position] = res
    return ReMap(members, sample_of * members.shape[1] + position)
