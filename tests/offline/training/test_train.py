import json
import re

import numpy as np
import pytest

import own_detectors
from helpers import rayleigh, run_cli
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, LinkAdapter, Ue
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.offline.link.bmdr import monte_carlo_bmdr, random_transmission
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.training.llr_scale import DetectedBits, find_llr_scales
from release.varied import as_first_released

QUICK = ("--size", "quick", "--max-layers", 2)


@pytest.fixture
def channels(tmp_path):
    np.save(path := tmp_path / "h.npy", rayleigh(0, 200, 2, 2).reshape(50, 4, 2, 2))
    return "--channels", path


def assert_predicts_zero_forcing(folder, name):
    """Its BMDR has a closed form, which lies well below LMMSE's here."""
    h, ues = rayleigh(1, 48, 2, 2, 4), [Ue(0, fixed_mcs=5), Ue(1, fixed_mcs=5)]
    adapter = LinkAdapter(folder, ["lmmse", name])
    linear, own = adapter.select_mcs(ChannelEstimate(h, 1.0), Allocation(48), ues).candidates
    sinr = 1 / np.einsum("sii->si", np.linalg.inv(h.conj().swapaxes(1, 2) @ h)).real
    expected = awgn_bmdr(2, 10 * np.log10(sinr)).mean(0)
    assert [grant.bmdr for grant in own.grants] == pytest.approx(expected, abs=0.03)
    assert linear.grants[0].bmdr > expected[0] + 0.08


def assert_reports_scales(printed, units):
    """Max-log LLRs are within a few percent of true ones."""
    (line,) = re.findall(r"the scale from its LLRs .* is (.*)", printed)
    scales = [float(part.split()[1]) for part in line.split(",")]
    assert np.multiply(scales, list(units.values())) == pytest.approx([1] * 4, abs=0.1)


def test_a_users_callable_is_trained_served_and_verified(tmp_path, here, channels, capsys):
    source, out = "own_detectors:badly_scaled", tmp_path / "mine"
    assert run_cli("train", "--detector", source, "--out", out, *QUICK, *channels, *here) == 0
    assert_reports_scales(capsys.readouterr().err, own_detectors.UNITS)
    assert_predicts_zero_forcing(out, "badly_scaled")
    np.save(unseen := tmp_path / "unseen.npy", rayleigh(2, 24, 2, 2).reshape(6, 4, 2, 2))
    verify = ("verify", "--models", out, "--channels", unseen, "--snr-db", 12, "--targets", 0.1)
    assert run_cli(*verify, "--detectors", "badly_scaled", *here) == 2
    assert f"give {source}" in capsys.readouterr().err  # a bundle alone runs no code
    assert run_cli(*verify, "--detector", source, "--slots", 32, "--json", *here) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["detector"], row["blocks"]) == ("badly_scaled", 6 * 2 * 32)
    assert row["delivered_bits_per_re"] > 2
    evaluate = ("models", "evaluate", *verify[1:-2], "--detector", source, "--draws", 2048)
    assert run_cli(*evaluate, "--json", *here) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["mean_error"] < 0.03
    recalibrate = ("models", "calibrate", "--detector", source, "--out", out, "--size", "quick")
    assert run_cli(*recalibrate, *here) == 0
    (network,) = load_bundle(out).manifest.detectors["badly_scaled"].networks
    assert network.held_out["selective"].mean < 0.03


def test_calibrating_again_gives_a_format_1_bundle_its_tails(bundle_copy, here):
    as_first_released(bundle_copy)
    before = load_bundle(bundle_copy).manifest.detectors["ep"]
    assert run_cli("models", "calibrate", "--detector", "zf", "--out", bundle_copy, *here) == 2
    options = ("--detector", "ep", "--out", bundle_copy, "--size", "quick", *here)
    assert run_cli("models", "calibrate", *options) == 0
    after = load_bundle(bundle_copy).manifest
    assert after.format_version == 3
    assert "models calibrate" in after.detectors["ep"].calibration_provenance.command
    for old, new in zip(before.networks, after.detectors["ep"].networks, strict=True):
        assert (new.sha256, new.link) == (old.sha256, old.link)
        assert new.uncertainty.tail > old.uncertainty.tail == 0


def test_k_is_a_parameter_and_the_seed_fixes_the_result(tmp_path):
    def weights(name, seed):
        job = ("--seed", seed, "--workers", 0, "--work-dir", tmp_path / f"{name}-work")
        assert run_cli("train", "--detector", "kbest4", "--out", tmp_path / name, *QUICK, *job) == 0
        entry = load_bundle(tmp_path / name).manifest.detectors["kbest4"]
        assert (entry.max_layers, entry.provenance.seed) == (2, seed)
        return entry.networks

    assert weights("a", 5) == weights("b", 5) != weights("c", 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["own_detectors:inverted"], "LLR sign is inverted"),
        (["own_detectors:reordered"], "order of layers and bits"),
        (["own_detectors:misshapen"], "returned shape"),
        (["own_detectors:not_a_number"], "NaN"),
        (["own_detectors:absent"], "cannot import"),
        (["own_detectors:zero_forcing", "--name", "lmmse"], "means a built-in detector"),
        (["own_detectors:zero_forcing", "--name", "../x"], "--name"),
        (["kbest999"], "K must be"),
        (["sphere"], "module:name"),
        (["ep", "--max-layers", 9], "at most 8"),
    ],
)
def test_a_wrong_detector_is_named_before_any_work(tmp_path, here, capsys, options, message):
    assert run_cli("train", "--out", tmp_path / "mine", *here, "--detector", *options) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_scale_of_exact_llrs_is_found_and_bad_ones_are_refused():
    def scales(change):
        detected = []
        for order in (2, 4, 6, 8):
            h, orders = rayleigh(order, 400, 4, 1, 3 * order - 10), np.array([order])
            bits, y = random_transmission(h, orders, 32, np.random.default_rng(order))
            llrs = find_detector("lmmse").detect(y, h, orders)
            detected.append(DetectedBits(h, orders, bits, change(llrs, order)))
        return find_llr_scales("mine", detected)

    found = scales(lambda llrs, order: llrs * 10.0**order)
    assert found == pytest.approx({order: 10.0**-order for order in (2, 4, 6, 8)}, rel=0.04)
    with pytest.raises(InvalidInputError, match="mine: no scale makes the LLRs of 64QAM"):
        scales(lambda llrs, order: -llrs if order == 6 else llrs)
    with pytest.raises(InvalidInputError, match="256QAM are all NaN or 0"):
        scales(lambda llrs, order: llrs * (order < 8))


def test_a_nan_on_an_extreme_channel_counts_as_no_information():
    h, rng = np.array([[[1e3]], [[10]]], np.complex64), np.random.default_rng(0)
    detect = find_detector("own_detectors:overflowing").detect
    assert monte_carlo_bmdr(detect, h, np.array([2]), 32, rng)[:, 0] == pytest.approx(
        [0, 1], abs=1e-4
    )


STEPS = {2: 2, 4: 4, 6: 8, 8: 6}  # of `answer`, in a nat


def answer(path):
    """A receiver that knows only the layout in docs/own-detector.md. Its LLRs are int8."""
    with path.open("rb") as stimulus, path.with_suffix(".llr").open("wb") as out:
        while (header := np.fromfile(stimulus, "<u4", 5)).size:
            version, samples, draws, antennas, layers = header.tolist()
            assert (version, antennas) == (1, 2)
            orders = np.fromfile(stimulus, "<u4", layers).tolist()
            h = np.fromfile(stimulus, "<c8", samples * antennas * layers).reshape(
                -1, antennas, layers
            )
            y = np.fromfile(stimulus, "<c8", samples * draws * antennas).reshape(-1, antennas)
            llrs = own_detectors.zero_forcing(y, h.repeat(draws, axis=0), orders)
            steps = np.repeat([STEPS[order] for order in orders], orders)
            out.write((steps * llrs).round().clip(-127, 127).astype("i1").tobytes())


def test_stimulus_goes_out_and_llrs_come_back(tmp_path, here, channels, capsys):
    folder, out = tmp_path / "stimulus", tmp_path / "mine"
    assert run_cli("stimulus", "export", folder, *QUICK, *channels, *here) == 0
    import_ = ("stimulus", "import", folder, "--name", "fpga", "--cost", 0.5, "--out", out, *here)
    assert run_cli(*import_) == 2
    assert ".llr: is missing" in capsys.readouterr().err
    for path in folder.glob("*.stim"):
        answer(path)
    assert run_cli(*import_) == 2
    assert "float32 LLRs" in capsys.readouterr().err
    assert run_cli(*import_, "--llr-type", "int8", "--llr-scale", -0.25) == 2
    assert "LLR sign is inverted" in capsys.readouterr().err
    assert not out.exists()
    assert run_cli(*import_, "--llr-type", "int8") == 0
    assert_reports_scales(capsys.readouterr().err, STEPS)
    assert_predicts_zero_forcing(out, "fpga")
