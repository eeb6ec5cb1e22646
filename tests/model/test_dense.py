"""Our network kernel, against ONNX Runtime."""

from itertools import pairwise

import numpy as np
import onnx
import onnxruntime
import pytest

from helpers import rayleigh
from linkadapt import Allocation, LinkAdapter, Ue
from linkadapt.model.features.rows import rows_of
from linkadapt.model.predictor import network as network_module
from linkadapt.model.predictor.dense import as_dense, run_dense
from linkadapt.model.predictor.network import INPUT, Predictor
from linkadapt.offline.training.onnx_export import export_onnx


def test_each_shipped_network_gives_what_onnx_runtime_does(bundle):
    rng = np.random.default_rng(0)
    for predictor in (one for model in bundle.detectors.values() for one in model.predictors):
        described = predictor.network
        session = onnxruntime.InferenceSession(bundle.folder / described.file)
        for count in (1, 8, 101):
            size = count, len(described.input_low)
            rows = rng.uniform(described.input_low, described.input_high, size).astype("f4")
            (expected,) = session.run(None, {INPUT: rows})
            np.testing.assert_allclose(
                run_dense(predictor.in_kernel.network, rows_of(rows)),
                expected,
                rtol=1e-4,
                atol=1e-3,
            )


def test_the_search_grants_the_same_through_onnx_runtime(monkeypatch):
    h, ues = rayleigh(0, 40 * 11, 4, 3, 14).reshape(40, 11, 4, 3), [Ue(1), Ue(2, num_layers=2)]
    ours = LinkAdapter().select_batch(h, Allocation(11), ues)
    monkeypatch.setattr(network_module, "as_dense", lambda *_: None)
    theirs = LinkAdapter().select_batch(h, Allocation(11), ues)
    assert (ours.detector, ours.mcs_index.tolist()) == (theirs.detector, theirs.mcs_index.tolist())
    np.testing.assert_allclose(ours.bmdr, theirs.bmdr, atol=1e-5)


@pytest.mark.parametrize("change", ["operator", "attribute"])
def test_any_other_graph_is_left_to_onnx_runtime(bundle, change):
    (network,) = bundle.detectors["lmmse"].entry.networks
    model = onnx.load(bundle.folder / network.file)
    if change == "operator":
        model.graph.node[1].op_type = "Softplus"
    else:
        model.graph.node[0].attribute.append(onnx.helper.make_attribute("alpha", 1.00001))
    assert Predictor(model.SerializeToString(), "linear", network).in_kernel is None


@pytest.mark.parametrize("widths", [(5, 2), (5, 1, 2), (17, 70, 33, 16, 2)])
def test_any_widths_and_silent_layers_give_the_plain_product(widths):
    rng, fit = np.random.default_rng(0), {}
    rows = expected = rng.standard_normal((43, widths[0]), "f4")
    rows[8:24] = 0  # with the negative biases, whole sets of rows then have no hidden output
    for index, shape in enumerate(pairwise(widths)):
        weights, biases = rng.standard_normal(shape, "f4"), -rng.random(shape[1], "f4")
        fit |= {f"weight{index}": weights, f"bias{index}": biases}
        expected = (expected.clip(0) if index else expected) @ weights + biases
    dense = as_dense(export_onnx(fit), rows, expected)
    np.testing.assert_allclose(run_dense(dense, rows_of(rows)), expected, rtol=1e-4, atol=1e-3)
