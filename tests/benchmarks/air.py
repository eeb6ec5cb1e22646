"""What the closed-loop benchmarks share: moving UEs, and a real receiver for many slots at once."""

from collections import defaultdict

import numpy as np
import torch
from sionna.phy import channel, config

from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import transport_block_size
from linkadapt.offline.link.any_codeword import AnyCodeword
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.estimators import wiener
from linkadapt.offline.link.receivers import PuschReceiver
from linkadapt.offline.sites import CARRIER_HZ, PRB_HZ, panel

TABLE, SLOT_SECONDS = STANDARD_TABLES["qam256"], 500e-6


def moving_ues(scenario, ues, prbs, speed_kmh, slots, seed):
    """[slots, subcarriers, 16 antennas, UEs] with no line of sight, each at a mean power of 1."""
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
    frequencies = torch.arange(12 * prbs) * PRB_HZ / 12
    turn = torch.exp(-2j * torch.pi * delays[:, 0, 0, :, None] * frequencies)
    h = torch.einsum("uakt,ukf->tfau", gains[:, 0, :, 0, 0], turn).numpy()
    return np.ascontiguousarray(h / np.sqrt(np.mean(abs(h) ** 2, axis=(0, 1, 2))))


class Air:
    """A receiver with the Wiener estimator. The blocks of one MCS share the decoder's lanes."""

    def __init__(self, allocation, rng):
        self.allocation, self.rng = allocation, rng
        self.codewords = AnyCodeword(allocation, 12 * allocation.num_prbs, rng)

    def new_slot(self, h):
        """On the whitened channel [subcarriers, antennas, UEs]. Several schemes may share it."""
        return PuschReceiver(h, self.allocation.dmrs_pattern, wiener).start_slots(1, self.rng)

    def send(self, transmissions):
        """Each is (detector, a `new_slot`, each UE's MCS). Returns each UE's delivered bits."""
        waiting, delivered = defaultdict(list), []
        for detector, slot, indices in transmissions:
            orders = [TABLE[index].modulation_order for index in indices]
            llrs = self.codewords.detect(find_detector(detector).detect, slot, 1, orders)
            delivered.append(np.zeros(len(indices), int))
            for ue, own in enumerate(llrs):
                waiting[indices[ue]].append((delivered[-1], ue, own))
        for index, blocks in waiting.items():
            acks = self.codewords.decodes(TABLE[index], np.concatenate([own for *_, own in blocks]))
            for (row, ue, _), ack in zip(blocks, acks, strict=True):
                row[ue] = ack * transport_block_size(self.allocation, TABLE[index], 1)
        return delivered


def measured_sinr_db(slot):
    """What the receiver of a `new_slot` reports for each UE: the SINR of the mean LMMSE error,
    by its own estimate of the channel and the noise."""
    errors = 1 / (1 + lmmse_sinr(gram_matrix(slot.assumed)))
    return 10 * np.log10(1 / errors.mean(0) - 1)
