"""What users stored with a release opens whole. write_stored.py had the releases write these."""

import json
import lzma
import shutil
import tomllib

import numpy as np
import pytest

from linkadapt.model.bundle.loading import load_bundle
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.runner import Runner, read_result
from linkadapt.offline.study.scenario import load_scenario
from linkadapt.offline.training.labels import LabelSpec, label_shard
from linkadapt.offline.training.stimulus import ReturnedLlrs
from linkadapt.offline.training.stimulus_index import read_index
from linkadapt.server.settings import load_settings
from release.checkout import STORED
from replaying import replay


@pytest.mark.parametrize("version", [1, 2])
def test_a_bundle(bundle, bundle_copy, version):
    written = (STORED / f"format{version}_manifest.json").read_text()
    table = lzma.decompress((STORED / f"format{version}_table.json.xz").read_bytes())
    (bundle_copy / "manifest.json").write_text(written)
    (bundle_copy / "table.json").write_bytes(table)
    manifest, stored = (opened := load_bundle(bundle_copy)).manifest, opened.table.stored
    assert manifest.format_version == version
    assert manifest.model_dump(mode="json", exclude_unset=True) == json.loads(written)
    assert stored.model_dump(mode="json", exclude_unset=True) == json.loads(table)
    networks = [one for entry in manifest.detectors.values() for one in entry.networks]
    has_normal_errors = {one.uncertainty.tail for one in networks} == {0}
    assert has_normal_errors == (version == 1)
    assert opened.tuning == bundle.tuning


@pytest.mark.parametrize(
    ("name", "load"), [("settings", load_settings), ("scenario", lambda at: load_scenario(at, {}))]
)
def test_settings_and_a_scenario(name, load):
    written = tomllib.loads((path := STORED / f"format1_{name}.toml").read_text())
    assert len(written) > 3
    assert load(path).model_dump(mode="json", include=set(written)) == written


def test_a_recording(tmp_path):
    outputs = replay(shutil.copy(STORED / "format1.recording.gz", tmp_path / "stored.gz"))
    counts = outputs.json["recording"]
    assert (counts["messages"], counts["grants"], counts["is_cut"]) == (126, 200, False)
    assert outputs.json["transmissions"] == 192
    assert all(grant["mcs_index"] for grant in outputs.grants)


def answer(path, detector):
    """Writes the LLRs of a stimulus file, as docs/own-detector.md tells a user to."""
    with path.open("rb") as stimulus, path.with_suffix(".llr").open("wb") as out:
        while (header := np.fromfile(stimulus, "<u4", 5)).size:
            _, samples, draws, antennas, layers = header.tolist()
            orders = np.fromfile(stimulus, "<u4", layers).astype(int)
            h = np.fromfile(stimulus, "<c8", samples * antennas * layers)
            y = np.fromfile(stimulus, "<c8", samples * draws * antennas)
            received = y.reshape(samples, draws, antennas).swapaxes(1, 2)
            llrs = detector.detect(received, h.reshape(samples, antennas, layers), orders)
            out.write(llrs.swapaxes(1, 2).astype("<f4").tobytes())


def test_labels_and_a_stimulus(tmp_path):
    shutil.unpack_archive(STORED / "format1_job.zip", tmp_path)
    (stored,) = (tmp_path / "work" / "labels").iterdir()
    (plan,) = read_index(folder := tmp_path / "stimulus").plans()
    (shard,) = plan.shards["labels"]
    answer(next(folder.glob("labels-*.stim")), find_detector("lmmse"))
    with Runner(tmp_path / "work", workers=0) as runner:
        assert runner.map("labels", label_shard, [LabelSpec("lmmse", shard)]) == [stored]
        (returned,) = ReturnedLlrs(folder, "float32", 1.0).labels(runner, [shard])
    released, imported = read_result(stored), read_result(returned)
    assert released.keys() == imported.keys()
    np.testing.assert_array_equal(released["orders"], imported["orders"])
    assert released["bmdr"].shape == imported["bmdr"].shape
    assert imported["bmdr"].mean() == pytest.approx(released["bmdr"].mean(), abs=0.03)
