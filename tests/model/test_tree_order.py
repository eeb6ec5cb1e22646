"""The order of detection in SIMD lanes, against the one that the simulated K-best takes."""

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.linalg import detection_order, gram_matrix
from linkadapt.model.features.tree_factors import factor


def factored(gram, by_norm):
    """Each sample's order, and its layers' SINRs with the earlier ones cancelled."""
    factors = factor(ChannelBatch.of_equal_groups(gram[None]), np.arange(1), by_norm)
    sinr = factors.levels["cancelled_sinr"].swapaxes(1, 2)
    return (one.reshape(-1, gram.shape[-1])[: len(gram)] for one in (factors.detection_order, sinr))


@pytest.mark.parametrize("by_norm", [False, True])
@pytest.mark.parametrize(("samples", "layers"), [(1, 1), (7, 2), (25, 4), (40, 8)])
def test_each_sample_has_its_own_order_and_sinrs(samples, layers, by_norm):
    gram = gram_matrix(rayleigh(0, samples, 8, layers, 10))
    orders, sinrs = factored(gram, by_norm)
    np.testing.assert_array_equal(orders, detection_order(gram, by_norm))
    gain = 1e3 if by_norm else 1.0  # a plain QR is that of a stronger channel
    for own, order, sinr in zip(gram, orders, sinrs, strict=True):
        for step in range(layers):
            left = gain * own[np.ix_(order[step:], order[step:])] + np.eye(layers - step)
            expected = (1 / np.linalg.inv(left)[0, 0].real - 1) / gain
            assert sinr[step] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("by_norm", "expected"), [(False, [3, 0, 1, 2]), (True, [2, 0, 1, 3])])
def test_equal_layers_keep_their_order(by_norm, expected):
    orders, _ = factored(np.diag([5, 5, 1, 9]).astype(complex)[None], by_norm)
    assert orders.tolist() == [expected]
