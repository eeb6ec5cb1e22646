"""First grants behind our link's least squares, on UMa, with LMMSE and with K-best. They fit what
the floor of a fixed filter leaves uncertain."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.cell.cells import Cells
from linkadapt.cell.quota import StateLimits
from linkadapt.channel.estimation_error import EstimateLaw
from linkadapt.channel.receiver import Receiver
from linkadapt.channel.receiving import receive
from linkadapt.configuration import Configuration
from linkadapt.decision.search.trial import layer_std_db
from linkadapt.engine import Engine, Slot
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.awgn import snr_db_at
from linkadapt.model.curves.table import probit
from linkadapt.offline.link.bmdr import measured_bmdr, random_bits_and_symbols
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.tuning.first_grants import as_columns, draw_channels, sounded_group
from linkadapt.offline.tuning.start import untuned
from linkadapt.offline.verification.judge import Judge
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.groups import read_group
from linkadapt.values import Group

_JUDGE = Judge("ls")
_DETECTORS = ("lmmse", "kbest32")
_BATCHES = 56  # each array at each width
_SLOTS = 2
_SYMBOLS = 8  # on each subcarrier of each slot
_TELLING_BMDRS = (0.1, 0.97)  # Outside them, a BMDR hardly tells the SINR.
_TARGET_BLER = 0.1
_HALF_STEP_DB = 0.4  # from one MCS to the next: the room that a grant has on average
_WATERFALL_DB = 0.3  # the deviation of a block's threshold


@cache
def _configuration() -> Configuration:
    """With the shipped predictors, since a user's bundle may have no K-best."""
    return Configuration(untuned(load_bundle()), _DETECTORS, {}, {}, receiver=Receiver("filter"))


@dataclass(frozen=True)
class _BatchSpec:
    index: int
    seed: int


def _draw(spec: _BatchSpec) -> Result:
    """`srs` and `snr_db` as in `first_grants`, and the rest as [groups, detectors, UEs]."""
    rng = generator(spec.seed, "floor", spec.index)
    channels, snr_db = draw_channels(spec.index, rng)
    srs = np.stack([measure_srs(h, 1, rng) for h in channels])
    effective_db = np.array(
        [
            [_expected_and_true_db(h, sounded_group(*sounded), name, rng) for name in _DETECTORS]
            for h, *sounded in zip(channels, srs, snr_db, strict=True)
        ]
    )
    return {
        "srs": srs,
        "snr_db": snr_db,
        "expected_db": effective_db[:, :, 0],
        "true_db": effective_db[:, :, 1],
    }


def _expected_and_true_db(
    h: Complex, group: Group, detector: str, rng: np.random.Generator
) -> tuple[Real, Real]:
    """Each UE's effective SINR at the modulation that it is granted. NaN where none tells."""
    configuration = _configuration()
    request = read_group(Group(group.allocation, group.ues, detectors=[detector]), configuration)
    slot = Slot(0, groups=[request], dry_run=True)
    decided = Engine(configuration, Cells(StateLimits())).run(slot).only_group()
    grants = decided.as_decision("").grants
    orders = np.array([grant.modulation_order for grant in grants])
    true_bmdrs = _true_bmdrs(h, group, detector, orders, rng)
    least, most = _TELLING_BMDRS
    true_db = [
        snr_db_at(grant.modulation_order, max(bmdr, least)) if least < grant.bmdr < most else np.nan
        for grant, bmdr in zip(grants, true_bmdrs.tolist(), strict=True)
    ]
    return np.array([grant.effective_sinr_db for grant in grants]), np.array(true_db)


def _true_bmdrs(
    h: Complex, group: Group, detector: str, orders: Ints, rng: np.random.Generator
) -> Real:
    subcarriers, _, layers = h.shape
    reception = _JUDGE.receiver(h, group.allocation, False).start_slots(_SLOTS, rng)
    bits, symbols = random_bits_and_symbols(subcarriers, orders, _SLOTS * _SYMBOLS, rng)
    by_slot = symbols.reshape(subcarriers, layers, _SLOTS, _SYMBOLS)
    llrs = reception.llrs(find_detector(detector).detect, by_slot, orders, rng)
    return np.asarray(measured_bmdr(llrs.reshape(bits.shape), bits, orders).mean(0))


class FloorErrors(NamedTuple):
    batches: list[SlotColumns]
    expected_db: Real  # [detectors, UEs]
    true_db: Real

    @classmethod
    def draw(cls, runner: Runner, size: float, seed: int) -> "FloorErrors":
        specs = [_BatchSpec(index, seed) for index in range(max(round(_BATCHES * size), 1))]
        results = runner.results("floors", _draw, specs)
        by_detector = [
            np.hstack([np.hstack(list(result[name])) for result in results])
            for name in ("expected_db", "true_db")
        ]
        return cls([as_columns(result, _configuration()) for result in results], *by_detector)

    def merit(self, numbers: dict[str, float]) -> float:
        """Less the distance of each detector's BLER from the target, as a share of that."""
        receiver = _configuration().receiver._replace(estimates=EstimateLaw.of(numbers))
        losses = np.concatenate(
            [
                receive(batch.groups, batch.ues, batch.sources, receiver).losses
                for batch in self.batches
            ],
            axis=None,
        )
        joint_db = (self.expected_db - self.expected_db[0]).clip(min=0)
        std_db = np.vectorize(layer_std_db)(
            losses["std_db"], losses["floor_variance"], joint_db, numbers["floor.joint_share"]
        )
        spare_db = self.true_db - self.expected_db + probit(_TARGET_BLER) * std_db + _HALF_STEP_DB
        blers = np.nanmean(ndtr(-spare_db / _WATERFALL_DB), axis=1)
        return -float(abs(blers / _TARGET_BLER - 1).sum())
