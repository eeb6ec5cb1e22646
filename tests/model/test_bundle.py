import hashlib
import json
from pathlib import Path

import numpy as np
import onnx
import pytest

from helpers import LFS_POINTER, rayleigh
from linkadapt import BundleError
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.model.features.common import column_of
from linkadapt.model.features.kinds import WIDTHS, features
from linkadapt.model.predictor.allocation_bmdr import Calibration, summarise
from linkadapt.model.predictor.network import Predictor, SampleBmdr
from linkadapt.model.predictor.onnx_file import has_external_data
from linkadapt.offline.link.bmdr import monte_carlo_bmdr
from linkadapt.offline.link.detectors import find_detector

FORMAT_1_KINDS = ["linear", "tree", "tree-by-norm"]
FILES = ["manifest.json", "table.json", "kbest32.4.onnx"]


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", ["cut", "empty", "missing", "link out"])
def test_a_damaged_file_is_named(bundle_copy, name, damage):
    path = bundle_copy / name
    moved = path.rename(bundle_copy.parent / name)
    if damage == "link out":
        path.symlink_to(moved)
    elif damage != "missing":
        path.write_bytes(moved.read_bytes()[: 100 * (damage == "cut")])
    with pytest.raises(BundleError, match=name):
        load_bundle(bundle_copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=4), "format_version is 4, and this release reads"),
        (lambda m: m["table"].update(file="../table.json"), "table.file"),
        (lambda m: m["detectors"]["ep"].update(cost=-1), "detectors.ep.cost"),
        (lambda m: m["detectors"]["ep"].update(features="linear"), "does not fit"),
    ],
)
def test_a_wrong_manifest_is_named(bundle_copy, change, message):
    edit_manifest(bundle_copy, change)
    with pytest.raises(BundleError, match=f"manifest.json: .*{message}"):
        load_bundle(bundle_copy)


def test_a_file_with_the_right_hash_must_still_be_a_predictor(bundle_copy):
    (bundle_copy / "ep.4.onnx").write_bytes(content := (bundle_copy / "lmmse.16.onnx").read_bytes())
    digest = hashlib.sha256(content).hexdigest()
    edit_manifest(bundle_copy, lambda m: m["detectors"]["ep"]["networks"][0].update(sha256=digest))
    with pytest.raises(BundleError, match=r"ep\.4\.onnx: not a usable predictor"):
        load_bundle(bundle_copy)


@pytest.mark.parametrize("name", FILES)
def test_a_git_lfs_pointer_is_named(bundle_copy, name):
    (bundle_copy / name).write_bytes(LFS_POINTER)
    with pytest.raises(BundleError, match=f"{name}: is a Git LFS pointer"):
        load_bundle(bundle_copy)


def test_the_shipped_bundle_records_how_it_was_made(bundle):
    assert set(bundle.detectors) == {"lmmse", "zf", "kbest32", "kbest32-plain", "ep", "ml"}
    assert bundle.table.stored.provenance.command.startswith("linkadapt tables build")
    for name, entry in bundle.manifest.detectors.items():
        assert f"train --detector {name} " in entry.provenance.command
        assert entry.provenance.seed is not None


@pytest.mark.parametrize("kind", FORMAT_1_KINDS)
def test_features_follow_their_layers_and_start_with_the_closed_forms(kind):
    gram, orders = gram_matrix(rayleigh(0, 5, 6, 5, 8)), np.array([2, 8, 4, 6, 4])
    rows = features(kind, gram[None], orders[None])
    assert rows.shape == (5, 5, WIDTHS[kind])
    for layer, order in enumerate(orders):
        for column, sinr in (
            (column_of("lmmse_bmdr"), lmmse_sinr(gram)[:, layer]),
            (column_of("interference_free_bmdr"), gram[:, layer, layer].real),
        ):
            np.testing.assert_allclose(
                rows[:, layer, column], awgn_bmdr(order, 10 * np.log10(sinr)), atol=1e-5
            )
    shuffle = np.array([3, 0, 4, 1, 2])
    shuffled = features(
        kind, np.ascontiguousarray(gram[None, :, shuffle][..., shuffle]), orders[shuffle][None]
    )
    np.testing.assert_allclose(shuffled, rows[:, shuffle], atol=1e-3)


def test_zero_forcing_has_the_linear_features_of_separate_channels():
    gram, orders = gram_matrix(rayleigh(0, 5, 6, 5, 8)), np.array([[2, 8, 4, 6, 4]])
    separate = np.eye(5) / np.linalg.inv(gram)
    expected = features("linear", separate[None], orders)
    np.testing.assert_allclose(features("zero-forcing", gram[None], orders), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "antennas", "orders", "snr_db"),
    [
        (name, *group)
        for name in ("lmmse", "zf", "kbest32", "kbest32-plain", "ep")
        for group in ((4, [4, 4, 6, 2], 8), (16, [4, 6] * 4, 3))
    ]
    + [("ml", 2, [4, 4], 8), ("ml", 2, [2, 6], 10)],
)
def test_a_predictor_agrees_with_its_detector(bundle, name, antennas, orders, snr_db):
    h, orders = rayleigh(1, 24, antennas, len(orders), snr_db), np.array(orders)
    predictor = bundle.detectors[name].predictor(len(orders))
    predicted, _ = predictor.each_group(gram_matrix(h)[None], orders[None])
    measured = monte_carlo_bmdr(
        find_detector(name).detect, h, orders, 1024, np.random.default_rng(0)
    )
    np.testing.assert_allclose(predicted.bmdr[0].mean(0), measured.mean(0), atol=0.02)


@pytest.mark.parametrize("kind", FORMAT_1_KINDS)
def test_features_stay_what_stored_predictors_were_trained_on(kind):
    """The vectors come from a scalar, double-precision computation of format 1's features."""
    stored = np.load(Path(__file__).with_name("format1_features.npz"))
    gram = np.tile(stored["gram"], (7, 1, 1))  # more samples than SIMD lanes
    sets = stored["orders"][:, 0]
    rows = features(kind, np.array([gram] * len(sets)), sets).reshape(
        len(sets), len(gram), -1, WIDTHS[kind]
    )
    np.testing.assert_allclose(rows, np.tile(stored[kind], (1, 7, 1, 1)), atol=1e-3)


def test_errors_average_out_only_over_many_different_samples():
    def deviation(values):
        bmdr = np.array(values, float).reshape(1, -1, 1)
        predicted = SampleBmdr(bmdr, np.full_like(bmdr, 0.01))
        summaries, _ = summarise(predicted, np.arange(2), Calibration(1.0, 0.2, 0.01))
        return summaries["std"].item()

    assert deviation([0.5] * 24) == pytest.approx(0.01)
    assert deviation([0.2, 0.8] * 12) == pytest.approx(0.002)
    assert deviation([0.2, 0.8]) == pytest.approx(0.01 / np.sqrt(2), rel=0.05)


def test_a_network_cannot_name_a_file_of_weights(bundle, tmp_path, monkeypatch):
    (network,) = bundle.detectors["lmmse"].entry.networks
    monkeypatch.chdir(tmp_path)
    model = onnx.load(bundle.folder / network.file)
    onnx.save(model, "net.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    with pytest.raises(ValueError, match="external data"):
        Predictor((tmp_path / "net.onnx").read_bytes(), "linear", network)


@pytest.mark.parametrize("where", ["constant", "subgraph", "function"])
def test_external_data_is_found_wherever_a_tensor_may_stand(bundle, where):
    model = onnx.load(bundle.folder / "lmmse.16.onnx")
    tensor = onnx.TensorProto(external_data=[{"key": "location", "value": "weights"}])
    constant = onnx.helper.make_node("Constant", [], ["c"], value=tensor)
    assert not has_external_data(model.SerializeToString())
    if where == "function":
        model.functions.add(node=[constant])
    elif where == "subgraph":
        model.graph.node.add(attribute=[{"g": {"node": [constant]}}])
    else:
        model.graph.node.append(constant)
    assert has_external_data(model.SerializeToString())


def test_a_network_may_speak_of_allocations_and_locations(bundle):
    (network,) = bundle.detectors["lmmse"].entry.networks
    model = onnx.load(bundle.folder / network.file)
    model.doc_string = "The BMDR of an allocation"
    model.metadata_props.add(key="location", value="lab")
    gram, orders = gram_matrix(rayleigh(0, 3, 4, 2, 5))[None], np.array([[2, 4]])
    described, shipped = (
        one.each_group(gram, orders)[0].bmdr
        for one in (
            Predictor(model.SerializeToString(), "linear", network),
            bundle.detectors["lmmse"].predictor(2),
        )
    )
    assert (described == shipped).all()
