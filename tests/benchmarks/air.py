"""What the closed-loop benchmarks share: moving UEs, and real decoding of many slots at once."""

from collections import defaultdict
from functools import cache

import numpy as np
import torch
from sionna.phy import channel, config

from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import transport_block
from linkadapt.offline.link.bmdr import fewest_antennas, random_transmission
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.slot import re_map
from linkadapt.offline.link.transport import TransportCoder
from linkadapt.offline.sites import CARRIER_HZ, PRB_HZ, panel

TABLE, SLOT_SECONDS = STANDARD_TABLES["qam256"], 500e-6


def moving_ues(scenario, ues, prbs, speed_kmh, slots, seed):
    """[slots, PRBs, 16 antennas, UEs] with no line of sight, each UE with a mean power of 1."""
    torch.set_num_threads(1)
    config.seed, speed = seed, speed_kmh / 3.6
    arrays = panel(1, 1, False, "omni"), panel(2, 8, False, "38.901")
    model = {"umi": channel.tr38901.UMi, "uma": channel.tr38901.UMa}[scenario](
        CARRIER_HZ, "low", *arrays, "uplink", enable_pathloss=False, enable_shadow_fading=False
    )
    places = channel.gen_single_sector_topology(
        ues, 1, scenario, min_ut_velocity=speed, max_ut_velocity=speed
    )
    model.set_topology(*places, los=False)
    gains, delays = model(slots, 1 / SLOT_SECONDS)
    turn = torch.exp(-2j * torch.pi * delays[:, 0, 0, :, None] * torch.arange(prbs) * PRB_HZ)
    h = torch.einsum("uakt,ukf->tfau", gains[:, 0, :, 0, 0], turn).numpy()
    return np.ascontiguousarray(h / np.sqrt(np.mean(abs(h) ** 2, axis=(0, 1, 2))))


class Air:
    """The bits on the air are random, and the scrambler is whatever turns a codeword into them.
    So the blocks of one MCS can share the decoder's lanes, whichever slot they come from."""

    def __init__(self, allocation, rng):
        self.allocation, self.rng = allocation, rng
        members, sample_of, place_of = re_map(allocation, allocation.num_prbs)
        self.draws, self.res = members.shape[1], sample_of * members.shape[1] + place_of
        self.code = cache(self._code)

    def _code(self, index):
        coder = TransportCoder(transport_block(self.allocation, TABLE[index], 1), rnti=1)
        payload = self.rng.integers(2, size=(1, coder.block.tbs_bits), dtype=np.uint8)
        return coder, payload, 1 - 2 * coder.encode(payload).astype(np.float32)

    def send(self, transmissions):
        """Each is (detector, whitened channel, each UE's MCS). Returns each UE's delivered bits."""
        waiting, delivered = defaultdict(list), []
        for detector, h, indices in transmissions:
            h, orders = fewest_antennas(h), np.array([TABLE[i].modulation_order for i in indices])
            bits, y = random_transmission(h, orders, self.draws, self.rng)
            against = find_detector(detector).detect(y, h, orders) * (1 - 2 * bits.astype("f4"))
            by_re = against.swapaxes(1, 2).reshape(-1, against.shape[1]).take(self.res, axis=0)
            delivered.append(np.zeros(len(indices), int))
            for ue, own in enumerate(np.split(by_re, orders.cumsum()[:-1], axis=1)):
                waiting[indices[ue]].append((delivered[-1], ue, own.ravel()))
        for index, blocks in waiting.items():
            coder, payload, signs = self.code(index)
            decoded, crc_holds = coder.decode(np.array([llrs for *_, llrs in blocks]) * signs)
            for (row, ue, _), ack in zip(
                blocks, crc_holds & (decoded == payload).all(1), strict=True
            ):
                row[ue] = ack * coder.block.tbs_bits
        return delivered
