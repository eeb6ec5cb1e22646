from functools import cache

import pytest

from linkadapt import LinkAdapter
from random_receivers import RandomReceiver, play

pytestmark = pytest.mark.long
SEEDS = range(8)
# From CRCs alone, with every other slot 7 dB worse and a loss too, its good slots stay 1.5 dB low.
TOO_CAUTIOUS = pytest.param(2, marks=pytest.mark.xfail(reason="it gets 0.84", strict=True))


@cache
def settled(seed):
    return play(LinkAdapter(detectors=["lmmse"]), RandomReceiver.draw(seed))


@pytest.mark.parametrize("seed", [TOO_CAUTIOUS if seed == 2 else seed for seed in SEEDS])
def test_each_gets_nine_tenths_of_the_best_mcs_for_its_slots(seed):
    assert settled(seed).share >= 0.9


@pytest.mark.parametrize("seed", SEEDS)
def test_none_collapses_or_misses_its_target(seed):
    assert settled(seed).share >= 0.8
    assert settled(seed).bler <= 0.1
