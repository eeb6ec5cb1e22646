"""Many groups of one shape in one call."""

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, Ue

UES = [Ue(0, 2, "qam256"), Ue(1, target_bler=0.01, bmdr_offset=0.02), Ue(2, max_mcs=20)]
H = np.array([rayleigh(seed, 11, 5, 4, seed % 25 - 3) for seed in range(60)])


@pytest.mark.parametrize("search", ["joint", "algorithm2"])
def test_a_batch_gets_what_its_groups_get_alone(adapter, search):
    noise = np.where(np.arange(60) == 55, 1e-12, np.linspace(0.5, 2, 60))
    batch = adapter.select_batch(H, Allocation(11), UES, noise_power=noise, search=search)
    assert np.flatnonzero(batch.out_of_range).tolist() == [55]
    assert len(set(batch.detector)) > 1
    for group, h in enumerate(H):
        one = adapter.select_mcs(
            ChannelEstimate(h, noise[group]), Allocation(11), UES, search=search
        )
        assert batch.detector[group] == one.detector
        for name in ("mcs_index", "tbs_bits", "bmdr", "predicted_bler", "target_met"):
            own = [getattr(grant, name) for grant in one.grants]
            np.testing.assert_allclose(getattr(batch, name)[group], own, atol=1e-4)


def test_a_batch_names_a_wrong_shape(adapter):
    with pytest.raises(InvalidInputError, match="h: has 4 layers"):
        adapter.select_batch(H, Allocation(11), UES[:2])
