import pytest

from linkadapt import LinkAdapter
from random_receivers import RandomReceiver, play


@pytest.fixture(scope="module")
def lmmse():
    return LinkAdapter(detectors=["lmmse"])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_each_gets_nine_tenths_of_the_best_mcs_for_its_slots(lmmse, seed):
    settled = play(lmmse, RandomReceiver.draw(seed))
    assert settled.share >= 0.9
    assert settled.bler <= 0.1
