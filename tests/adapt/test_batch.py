"""The ways to a decision that must agree: one group or many, one kernel or ONNX Runtime."""

from dataclasses import replace

import numpy as np
import onnx
import pytest

from helpers import rayleigh
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, Ue
from linkadapt.adapt import grants
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.decide import Plan, decide_all
from linkadapt.channel.linalg import gram_matrix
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


def test_the_fused_search_grants_what_the_one_through_onnx_runtime_does(bundle):
    plan = Catalogue(bundle, list(bundle.detectors), {}, {}).plan(
        Allocation(11), UES, (), 1.0, None
    )
    assert all(receiver.native for receiver in plan.receivers)
    stepwise = Plan.of(plan.ladders, *(replace(one, native=None) for one in plan.receivers))
    steered = np.random.default_rng(0).random(plan.no_steering(60).shape) * [0.01, -2, 1, 1]
    fast, slow = (decide_all(one, gram_matrix(H), steered).tables for one in (plan, stepwise))
    assert (fast[..., grants.MCS_INDEX] == slow[..., grants.MCS_INDEX]).all()
    np.testing.assert_allclose(fast, slow, atol=1e-3)


def test_a_graph_that_is_no_plain_relu_network_is_left_to_onnx_runtime(bundle):
    (network,) = bundle.detectors["lmmse"].entry.networks
    model = onnx.load(bundle.folder / network.file)
    next(node for node in model.graph.node if node.op_type == "Relu").op_type = "Softplus"
    assert Predictor(model.SerializeToString(), "linear", network).native is None


def test_a_network_cannot_name_a_file_of_weights(bundle, tmp_path, monkeypatch):
    (network,) = bundle.detectors["lmmse"].entry.networks
    monkeypatch.chdir(tmp_path)
    model = onnx.load(bundle.folder / network.file)
    onnx.save(model, "net.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    with pytest.raises(ValueError, match="external data"):
        Predictor((tmp_path / "net.onnx").read_bytes(), "linear", network)
