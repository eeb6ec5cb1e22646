"""The gain of the turns with maps over those of the scheduler's own rule, as measured.

Each UE is compared with itself. With r for its resource elements on both sides, and e for its
delivered bits for each on one side,

    gain = Σ r × e_maps / Σ r × e_host.

Turns are drawn independently, so their scatter around e gives the interval.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.columns import HOST_SIDE, MAP_SIDE, NONE
from linkadapt.diagnosis.puschs import Totals, delivered_bits, spent_res
from linkadapt.maps.turns import turn_of
from linkadapt.replay.gain import Gain
from linkadapt.replay.sample import Replayed

_LEAST_TURNS = 2  # of a UE on each side, so that they show a scatter
_LEAST_DEGREES = 6  # of freedom, on each side


class AbTest(NamedTuple):
    maps: Totals
    host: Totals
    first_rounds: Gain
    all_rounds: Gain


def compare_sides(replayed: Replayed) -> AbTest:
    puschs = replayed.puschs
    return AbTest(
        maps=Totals.of(puschs[puschs["side"] == MAP_SIDE]),
        host=Totals.of(puschs[puschs["side"] == HOST_SIDE]),
        first_rounds=_gain(replayed.where(puschs["harq_round"] == 0)),
        all_rounds=_gain(replayed),
    )


def _gain(replayed: Replayed) -> Gain:
    sides = replayed.puschs["side"]
    has_side = (sides == MAP_SIDE) | (sides == HOST_SIDE)
    in_turns = replayed.where(has_side & (replayed.puschs["slot"] != NONE))
    puschs = in_turns.puschs
    ues = in_turns.ue_numbers()
    turns = turn_of(puschs["ue_id"].astype(np.int64), puschs["slot"])
    # An arm is one UE on one side: 2 × the UE, and 1 more with maps.
    arms = 2 * ues + (puschs["side"] == MAP_SIDE)
    distinct, places = np.unique(np.stack([arms, turns], axis=1), axis=0, return_inverse=True)
    arm_of_turn = distinct[:, 0]
    bits = np.bincount(places.ravel(), delivered_bits(puschs))
    res = np.bincount(places.ravel(), spent_res(puschs))

    num_arms = 2 * (int(ues.max(initial=0)) + 1)
    num_turns = np.bincount(arm_of_turn, minlength=num_arms).reshape(-1, 2)
    arm_res = np.bincount(arm_of_turn, res, num_arms).clip(min=1)
    efficiency = np.bincount(arm_of_turn, bits, num_arms) / arm_res
    residual_bits = bits - efficiency[arm_of_turn] * res
    variance = np.bincount(arm_of_turn, residual_bits**2, num_arms) / arm_res**2

    is_compared = num_turns.min(axis=1) >= _LEAST_TURNS
    num_turns = num_turns[is_compared]
    ue_res = arm_res.reshape(-1, 2)[is_compared].sum(axis=1, keepdims=True)
    side_bits = (ue_res * efficiency.reshape(-1, 2)[is_compared]).sum(axis=0)
    if (num_turns - 1).sum(axis=0).min() < _LEAST_DEGREES or side_bits.min() == 0:
        return Gain(why_not="too few UEs have had several turns on each side")
    unbiased = variance.reshape(-1, 2)[is_compared] * num_turns / (num_turns - 1)
    parts = ue_res**2 * unbiased / side_bits**2  # of the variance of the gain's logarithm
    # Welch and Satterthwaite's degrees of freedom, and a series for Student's 97.5% point.
    degrees = max(parts.sum() ** 2 / max((parts**2 / (num_turns - 1)).sum(), 1e-300), 1)
    half = (1.96 + 2.37 / degrees + 3.2 / degrees**2) * math.sqrt(parts.sum())
    gain = float(side_bits[1] / side_bits[0])
    return Gain(gain, (gain * math.exp(-half), gain * math.exp(half)))
