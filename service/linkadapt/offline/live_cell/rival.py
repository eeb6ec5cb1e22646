"""The rule to beat: the SRS's LMMSE SINR, plus the measured bias, plus a stepping offset, less a
back-off for each further layer. It pairs by the same SINR."""

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import error_covariance, gram_matrix
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.offline.live_cell.air import NUM_PRBS, NUM_UES, SUBBAND_PRBS, Air
from linkadapt.offline.live_cell.pairing import Pairing, Worth, pair_greedily
from linkadapt.offline.live_cell.receiver import TABLE, waterfalls
from linkadapt.offline.live_cell.run import (
    Demand,
    GroupGrant,
    Outcome,
    Sent,
    UeGrant,
    geometric_mean_bits,
    run,
)


class RivalSettings(NamedTuple):
    target_bler: float = 0.085
    step_db: float = 0.2  # of the offset, for a NACK
    bias_weight: float = 0.05  # of the newest measurement
    layer_back_off_db: float = 0.0


_CHOICES = {
    "layer_back_off_db": (-0.5, 0.0, 0.5, 1.0),
    "bias_weight": (0.01, 0.05, 0.2),
    "step_db": (0.05, 0.2, 0.5),
    "target_bler": (0.085, 0.09, 0.095, 0.1),
}
_BOLD_TARGETS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4)


class Rival:
    def __init__(self, air: Air, settings: RivalSettings) -> None:
        self._air = air
        self._settings = settings
        self._srs = np.zeros((NUM_PRBS, air.drop.antennas, NUM_UES), np.complex64)
        self._bias_db = [0.0] * NUM_UES
        self._offset_db = [0.0] * NUM_UES
        self._needed_db = waterfalls(SUBBAND_PRBS).needed_db(0.1).tolist()
        self._tbs_bits = waterfalls(SUBBAND_PRBS).tbs_bits.tolist()

    def sound(self, index: int, ue: int) -> None:
        self._srs[..., ue] = (
            self._air.srs(index, ue) * self._air.power_gain(SUBBAND_PRBS)[ue] ** 0.5
        )

    def hear(self, results: Sequence[Sent]) -> None:
        settings = self._settings
        for sent in results:
            ue = sent.grant.ue
            assert isinstance(sent.group.token, dict)
            bias_db = sent.reported_db - sent.group.token[ue]
            self._bias_db[ue] += settings.bias_weight * (bias_db - self._bias_db[ue])
            limit = len(TABLE) - 1 if sent.ack else 0
            if sent.harq_round == 0 and sent.grant.mcs_index != limit:
                self._offset_db[ue] += settings.step_db * (settings.target_bler - (not sent.ack))

    def grant(self, demand: Demand) -> list[GroupGrant]:
        gram = gram_matrix(self._srs)

        def sinrs_db(group: Pairing) -> dict[int, float]:
            by_srs_db = _mean_sinr_db(gram[group.start_prb :][:SUBBAND_PRBS], np.array(group.ues))
            back_off_db = self._settings.layer_back_off_db * (len(group.ues) - 1)
            return dict(zip(group.ues, (by_srs_db - back_off_db).tolist(), strict=True))

        def worth(group: Pairing) -> float:
            return sum(
                demand.weights[ue]
                * min(self._tbs_bits[self._mcs_index(ue, sinr_db)], demand.buffer_bits[ue])
                for ue, sinr_db in sinrs_db(group).items()
            )

        granted = []
        for group in self.pair(demand, lambda groups: list(map(worth, groups)), gram):
            by_ue = sinrs_db(group)
            grants = [
                UeGrant(ue, self._mcs_index(ue, sinr_db), self._settings.target_bler)
                for ue, sinr_db in by_ue.items()
            ]
            granted.append(GroupGrant(group.start_prb, SUBBAND_PRBS, grants, by_ue))
        return granted

    def pair(self, demand: Demand, worth_of: Worth, gram: Complex) -> list[Pairing]:
        """`gram` is of the latest SRS, [PRBs, UEs, UEs]."""
        return pair_greedily(demand, worth_of)

    def _mcs_index(self, ue: int, sinr_db: float) -> int:
        expected_db = sinr_db + self._bias_db[ue] + self._offset_db[ue]
        return max(bisect(self._needed_db, expected_db) - 1, 0)


@generic_kernel
def _mean_sinr_db(gram: Complex, ues: Ints) -> Real:
    """Of these UEs together, from the Gram matrices of all: the SINR of their mean capacity."""
    n = len(ues)
    of_group = np.empty((n, n), np.complex128)
    covariance = np.empty((n, n), np.complex128)
    nats = np.zeros(n)
    for sample in range(len(gram)):
        for i in range(n):
            for j in range(n):
                of_group[i, j] = gram[sample, ues[i], ues[j]]
        error_covariance(of_group, n, covariance)
        for i in range(n):
            nats[i] -= np.log(covariance[i, i].real) / len(gram)
    return 10 * np.log10(np.expm1(nats) + 1e-9)


def tuned_settings(airs: Sequence[Air], most_bler: float = 0.1) -> RivalSettings:
    """The best on these very drops within a BLER, by a search along one setting after another."""
    merits: dict[RivalSettings, tuple[float, float]] = {}

    def merit(settings: RivalSettings) -> tuple[float, float]:
        if settings not in merits:
            outcomes = [Outcome.of(air, run(air, Rival(air, settings))) for air in airs]
            bler = float(np.mean([outcome.bler for outcome in outcomes]))
            merits[settings] = -max(bler, most_bler), geometric_mean_bits(outcomes)
        return merits[settings]

    best = RivalSettings()
    steps = list(_CHOICES.items())
    if most_bler > max(_CHOICES["target_bler"]):
        steps = [("target_bler", _BOLD_TARGETS), *steps[:-1], ("target_bler", _BOLD_TARGETS)]
    for name, values in steps:
        best = max((best._replace(**{name: value}) for value in values), key=merit)
    return best
