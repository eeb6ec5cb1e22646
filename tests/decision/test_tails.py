"""The heavy-tailed law of a predictor's error."""

import json

import numpy as np
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, LinkAdapter, Ue
from linkadapt.offline.training.calibration import _fit_student


def test_a_tail_raises_rare_error_rates_and_leaves_common_ones(bundle_copy):
    def blers(tail):
        manifest = json.loads((path := bundle_copy / "manifest.json").read_text())
        manifest["detectors"]["kbest32"]["networks"][0]["uncertainty"]["tail"] = tail
        path.write_text(json.dumps(manifest))
        adapter, ues = (
            LinkAdapter(bundle_copy, ["kbest32"]),
            [Ue(i, fixed_mcs=14) for i in range(4)],
        )
        channels = [ChannelEstimate(rayleigh(0, 3, 4, 4, db), 1.0) for db in np.arange(4, 14, 0.1)]
        return np.array(
            [[one.bler for one in adapter.predict_link(h, Allocation(3), ues)] for h in channels]
        )

    normal, heavy = blers(0.0), blers(0.2)
    common, rare = normal > 0.2, (normal > 1e-6) & (normal < 1e-4)
    assert min(common.sum(), rare.sum()) > 5
    assert heavy[common] == pytest.approx(normal[common], rel=0.06)
    assert np.median(heavy[rare] / normal[rare]) > 5


@pytest.mark.parametrize(("freedom", "tail"), [(7, 1 / 7), (1e6, 0)])
@pytest.mark.long
def test_the_fit_finds_the_tail_under_the_labels_noise(freedom, tail):
    rng, count = np.random.default_rng(0), 8000
    std = rng.uniform(0.002, 0.01, count)
    error = 1.5 * std * rng.standard_t(freedom, count) + rng.normal(0, 0.002, count)
    found = _fit_student(abs(error), std, np.full(count, 0.002**2))
    assert found == pytest.approx((1.5, tail), abs=0.05)
