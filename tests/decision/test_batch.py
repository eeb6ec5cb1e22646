"""The ways to a decision that must agree: one group or many, our network kernel or ONNX Runtime."""

import numpy as np
import onnx
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, LinkAdapter, Ue
from linkadapt.model.predictor import dense
from linkadapt.model.predictor.network import Predictor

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


def test_our_kernel_gives_what_onnx_runtime_does(bundle):
    rng = np.random.default_rng(0)
    for predictor in (one for model in bundle.detectors.values() for one in model.predictors):
        assert predictor.run != predictor.run_in_onnx_runtime
        for count in (1, 6, 101):
            rows = rng.uniform(
                predictor.network.input_low,
                predictor.network.input_high,
                (count, len(predictor.network.input_low)),
            )
            rows = rows.astype(np.float32)
            np.testing.assert_allclose(
                predictor.run(rows), predictor.run_in_onnx_runtime(rows), rtol=1e-4, atol=1e-3
            )


def test_the_search_grants_the_same_through_onnx_runtime(adapter, monkeypatch):
    monkeypatch.setattr(dense, "faster_twin", lambda *_: None)
    ours, theirs = (
        one.select_batch(H, Allocation(11), UES)
        for one in (adapter, LinkAdapter(detectors=adapter.detectors))
    )
    assert (ours.detector, ours.mcs_index.tolist()) == (theirs.detector, theirs.mcs_index.tolist())
    np.testing.assert_allclose(ours.bmdr, theirs.bmdr, atol=1e-5)


def test_a_graph_that_is_no_plain_relu_network_is_left_to_onnx_runtime(bundle):
    (network,) = bundle.detectors["lmmse"].entry.networks
    model = onnx.load(bundle.folder / network.file)
    next(node for node in model.graph.node if node.op_type == "Relu").op_type = "Softplus"
    predictor = Predictor(model.SerializeToString(), "linear", network)
    assert predictor.run == predictor.run_in_onnx_runtime


def test_a_network_cannot_name_a_file_of_weights(bundle, tmp_path, monkeypatch):
    (network,) = bundle.detectors["lmmse"].entry.networks
    monkeypatch.chdir(tmp_path)
    model = onnx.load(bundle.folder / network.file)
    onnx.save(model, "net.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    with pytest.raises(ValueError, match="external data"):
        Predictor((tmp_path / "net.onnx").read_bytes(), "linear", network)
