"""What the shadow's grants would have delivered, over what the logged ones did."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.diagnosis.puschs import block_sizes
from linkadapt.replay.decoding_model import DecodingModel, fit_decoding
from linkadapt.replay.sample import Replayed

_LEAST_BLOCKS = 100
_LEAST_CRCS = 10  # of each kind, among the blocks that have an SINR
_NARROW = 0.01  # Bounds this close need no model.
_WIDEST_INTERVAL = 0.3  # of the estimate
_DRAWS = 100
_SEED = 0
_STDS_FOR_95_PERCENT = 1.96
# The model is only roughly right. So this share of the bits that only it vouches for, or only it
# denies, is taken as one more deviation. With it, the interval covers in OCUDU's tuning traces.
_MODEL_ERROR = 0.015


class Gain(NamedTuple):
    """Our first rounds' bits over theirs."""

    estimate: float | None = None  # None if the log cannot tell
    interval: tuple[float, float] | None = None  # of 95%, or with no estimate the certain bounds
    why_not: str = ""  # there is no estimate
    our_bler: float | None = None
    receiver_loss_db: float | None = None  # as in `DecodingModel`


class _OurBlocks(NamedTuple):
    """Each array has an entry for each logged block."""

    mcs_indices: Ints
    shares: Real  # its TBS, over all the bits that the logged ones delivered
    more_db: Real  # its threshold, over the logged one's
    surely_decodes: Flags  # these two by the logged one's CRC alone
    may_decode: Flags

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self.shares @ self.surely_decodes), float(self.shares @ self.may_decode)


def estimate_gain(replayed: Replayed, configuration: Configuration, period_slots: int) -> Gain:
    """Where the shadow had no grant, the logged one stands."""
    replayed = replayed.where(replayed.puschs["mcs_index"] != NONE)
    blocks = replayed.puschs
    is_granted = replayed.our_mcs != NONE
    if (count := np.count_nonzero(is_granted)) < _LEAST_BLOCKS:
        return Gain(why_not=f"only {count} new blocks came after an SINR of their UE")
    if not blocks["ack"].any():
        return Gain(why_not="no first round decoded")
    our_mcs = np.where(is_granted, replayed.our_mcs, blocks["mcs_index"])
    their_bits, their_db = block_sizes(blocks, blocks["mcs_index"], configuration)
    our_bits, our_db = block_sizes(blocks, our_mcs, configuration)
    ours = _OurBlocks(
        mcs_indices=our_mcs,
        shares=our_bits / (their_bits @ blocks["ack"]),
        more_db=our_db - their_db,
        surely_decodes=blocks["ack"] & (our_db <= their_db),
        may_decode=(blocks["ack"] | (our_db < their_db)) & ~blocks["is_missed"],
    )
    bounds = ours.bounds

    is_judged = ~np.isnan(blocks["sinr_db"]) & ~blocks["is_missed"]
    acks = blocks["ack"][is_judged]
    if min(acks.sum(), (~acks).sum()) < _LEAST_CRCS:
        if bounds[1] - bounds[0] <= _NARROW:
            return Gain(sum(bounds) / 2, bounds)
        return Gain(None, bounds, _too_few(int(acks.sum()), int((~acks).sum())))
    ues = replayed.where(is_judged).ue_numbers()
    models = fit_decoding(blocks[is_judged], their_db[is_judged], ues, period_slots)
    by_model = [_by_model(model, ours, is_judged) for model in models]
    ends = [end for gain in by_model for end in gain.interval or ()]
    if max(ends) - min(ends) > _WIDEST_INTERVAL * max(ends):
        return Gain(None, bounds, "its CRCs say too little of the MCS that we would have chosen")
    return by_model[0]._replace(interval=(min(ends), max(ends)))


def _by_model(model: DecodingModel, ours: _OurBlocks, is_judged: Flags) -> Gain:
    """A block that the model does not judge, and that is in doubt, may go either way."""
    chance_by = partial(model.chance_at, ours.mcs_indices[is_judged], ours.more_db[is_judged])
    chances = (ours.surely_decodes.astype(float) + ours.may_decode) / 2
    chances[is_judged] = chance_by(model.weights)
    estimate = float(ours.shares @ chances)
    least, most = ours.bounds
    std = math.hypot(
        np.std([ours.shares[is_judged] @ chance_by(weights) for weights in _draws_of(model)]),
        math.sqrt(ours.shares**2 @ (chances * (1 - chances))),
        _MODEL_ERROR * (most - least),
    )
    is_open = ours.may_decode & ~ours.surely_decodes & ~is_judged
    half = _STDS_FOR_95_PERCENT * std + float(ours.shares @ is_open) / 2
    interval = max(estimate - half, least), min(estimate + half, most)
    return Gain(estimate, interval, "", 1 - float(chances.mean()), model.loss_db)


def _too_few(acks: int, failures: int) -> str:
    if failures >= _LEAST_CRCS:
        return f"only {acks} first rounds decoded"
    how_many = f"only {failures} first rounds" if failures else "no first round"
    return f"{how_many} failed with a signal, so it does not show how much higher an MCS could go"


def _draws_of(model: DecodingModel) -> Real:
    """Of the weights that the CRCs leave open, [draws, weights]."""
    rng = np.random.default_rng(_SEED)
    return rng.multivariate_normal(model.weights, model.covariance, _DRAWS, check_valid="ignore")
