from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from linkadapt import LinkAdapter
from random_receivers import RandomReceiver, play

pytestmark = pytest.mark.long
SEEDS = range(8)


@cache
def settled(seed):
    return play(LinkAdapter(detectors=["lmmse"]), RandomReceiver.draw(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_each_gets_nine_tenths_of_the_best_mcs_for_its_slots(seed):
    assert settled(seed).share >= 0.9


@pytest.mark.parametrize("seed", SEEDS)
def test_none_collapses_or_misses_its_target(seed):
    assert settled(seed).share >= 0.8
    assert settled(seed).bler <= 0.1


SLOW = pytest.mark.xfail(
    strict=True, reason="The loss makes a probe's CRC unsure, so they are rare."
)


@pytest.mark.parametrize("lost_share", [0, pytest.param(0.15, marks=SLOW)])
def test_good_slots_are_found_beside_bad_ones_that_were_there_from_the_start(lost_share):
    """Only a probe of the good slots can show them."""
    rng, slots = np.random.default_rng(0), np.add.outer(10 * np.arange(800), [48, 49]).ravel()
    receiver = replace(
        RandomReceiver.draw(0),
        slots=slots,
        snr_db=np.where(slots % 10 == 8, 7.5, 15.0),
        is_lost=rng.random(len(slots)) < lost_share,
        estimate_db=8.0,
        sinr_bias_db=None,
    )
    assert play(LinkAdapter(detectors=["lmmse"]), receiver).share >= 0.9
