"""A group's channel from every port that its UEs may use, for the cheap estimates."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import ComplexDoubles3D, Doubles1D, Records
from linkadapt.channel.estimation_error import Pilots, ReceiverLaw, floor_share, pilot_noise
from linkadapt.channel.precoders import each_port_alone
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.receiver import Receiver
from linkadapt.channel.receiving import before_losses
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.rows import GroupRequest, UeRequest
from linkadapt.variants.rows import Variant, rows_of

_KNOWS_THE_CHANNEL = Receiver("ideal")


class PortChannel(NamedTuple):
    """A UE with a codebook has a column for each port, and any other one for each layer."""

    gram: ComplexDoubles3D  # HᴴH at unit noise and full power, [samples, columns, columns]
    ends: Doubles1D  # of the samples, in PRBs
    num_antennas: int
    qualities: Records[LayerQuality]  # [columns]
    receiver: ReceiverLaw
    pilots: Pilots

    @classmethod
    def of(
        cls, requested: SlotColumns, group: GroupRequest, receiver: ReceiverLaw
    ) -> "PortChannel":
        precoders = [
            each_port_alone(num_columns_of(ue)) if ue.codebook_places else NONE for ue in group.ues
        ]
        groups, ues = rows_of(
            requested, [Variant(group.request, group.requested_prbs, tuple(precoders))]
        )
        ues["full_power_prbs"] = math.inf
        received = before_losses(groups, ues, requested.sources)
        return cls(
            gram=received.gram,
            ends=np.rint(received.weight.cumsum() * (group.requested_prbs * 1e6)) / 1e6,
            num_antennas=group.num_antennas,
            qualities=received.qualities[0, :],
            receiver=receiver
            if group.has_losses
            else ReceiverLaw.of(_KNOWS_THE_CHANNEL, receiver.estimates),
            pilots=Pilots(group.requested_prbs, group.pilot_noise_per_prb, group.cover_prbs),
        )


def num_columns_of(ue: UeRequest) -> int:
    return ue.soundings.num_ports if ue.codebook_places and ue.soundings else ue.num_layers


@helper
def behind_receiver(
    ports: PortChannel, column: int, num_prbs: int, layers: int, snr: float
) -> tuple[float, float]:
    """Roughly what `channel.losses` does to a group of so many layers, each with this `snr` at one
    antenna: a layer's SINR s becomes 1 / (noise / s + distortion). Returns those two."""
    law = ports.receiver
    selectivity = ports.qualities[column].selectivity
    pilots = Pilots(num_prbs, ports.pilots.noise_per_prb, ports.pilots.cover_prbs)
    floor = floor_share(law, pilots, selectivity, layers)
    estimate_noise = law.noise_rise * pilot_noise(law, pilots, snr, selectivity)
    noise = law.noise_rise + layers * (estimate_noise + floor * snr)
    return noise + estimate_noise / max(snr, 1e-9), floor + law.distortion
