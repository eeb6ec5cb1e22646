"""The requests of a load test: 4 UEs of one layer on 16 antennas and 24 PRBs, unless given."""

import numpy as np

from linkadapt import wire
from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate
from linkadapt.nr.tbs import MAX_PRBS, Allocation
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import Ue

_PATHS, _PRB_HZ, _DELAY_SPREAD_SECONDS, _ANGLE_SPREAD_RAD = 12, 360e3, 200e-9, 0.3
GRANT_DELAY_SLOTS = 4


def multipath_channels(
    groups: int, prbs: int, antennas: int, ues: int, rng: np.random.Generator
) -> Complex:
    """[groups, PRBs, antennas, UEs] on a linear array, at SNRs that reach every modulation."""
    shape = (groups, ues, _PATHS)
    angles = rng.uniform(-1, 1, (groups, ues, 1)) + rng.normal(0, _ANGLE_SPREAD_RAD, shape)
    delays = rng.exponential(_DELAY_SPREAD_SECONDS, shape)
    gains = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2 * _PATHS)
    snr_db = rng.uniform(-4, 12, (groups, 1, 1)) - 10 * np.log10(antennas / 16)
    over_band = np.exp(-2j * np.pi * delays[..., None] * _PRB_HZ * np.arange(prbs))
    over_array = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas))
    h = np.einsum("gup,gupf,gupa->gfau", gains * 10 ** (snr_db / 20), over_band, over_array)
    return np.ascontiguousarray(h, np.complex64)


def requests_for(h: Complex, detectors: list[str]) -> list[pb.SelectMcsRequest]:
    """One for each group of whitened channels, each with UEs of its own."""
    requests, (_, samples, _, layers) = [], h.shape
    for group, own in enumerate(h):
        requests.append(request := pb.SelectMcsRequest(detectors=detectors))
        ues = [Ue(group * layers + ue, mcs_table="qam256") for ue in range(layers)]
        wire.fill_group(request, ChannelEstimate(own, 1.0), Allocation(min(samples, MAX_PRBS)), ues)
    return requests


class SlotTraffic:
    """A stream's messages: the next group, newly measured, and feedback for the last grants."""

    def __init__(
        self, requests: list[pb.SelectMcsRequest], cell_id: int, rng: np.random.Generator
    ) -> None:
        self._requests, self._cell_id, self._rng, self._slot = requests, cell_id, rng, 0

    def following(self, granted: pb.SelectMcsResponse) -> pb.SlotRequest:
        self._slot += 1
        message = pb.SlotRequest(cell_id=self._cell_id, slot=self._slot + GRANT_DELAY_SLOTS)
        message.groups.append(self._requests[self._slot % len(self._requests)])
        message.groups[0].channel.slot = self._slot
        for grant in granted.grants:
            failed = self._rng.random() < 0.1
            message.feedback.add(
                decision_id=granted.decision_id,
                ue_id=grant.ue_id,
                outcome=pb.Feedback.OUTCOME_NACK if failed else pb.Feedback.OUTCOME_ACK,
            )
        return message
