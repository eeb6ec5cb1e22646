import base64
import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from helpers import rayleigh, run_cli
from linkadapt import InvalidInputError
from linkadapt.offline.study.estimation import observe
from linkadapt.offline.study.network import CellChannels, site_channels, stretches
from linkadapt.offline.study.scenario import Scenario, load_scenario
from linkadapt.offline.study.scheduling import Schedule, form_groups

SMALL = """
name = "<b>mine</b>"
ues_per_cell = 1
ue_antennas = 2
array_rows = 1
array_columns = 4
prbs = 6
p0_dbm = -80
codeword_bits = 1440
drops = 1
slots = 4
link_level_slots = 8
"""


def test_the_shipped_scenario_is_the_default_and_the_papers():
    scenario = load_scenario(Path(__file__).parents[2] / "examples" / "study.toml", {})
    assert scenario == Scenario()
    assert scenario.model_fields_set == set(Scenario.model_fields)
    assert (scenario.sites, scenario.ues, scenario.allocation.data_res) == (7, 210, 2880)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("slotz = 3", "slotz: is not a key"),
        ("slots = 0", "slots: "),
        ("alphas = [1, 7]", "alphas.1: "),
        ("ue_antennas = 3", "ue_antennas: "),
        ("speed_kmh = nan", "speed_kmh: "),
        ("prbs = 25", "codeword_bits: must divide"),
        ("prbs = 264\nue_antennas = 4", "prbs: .*memory"),
        ("drops = ", "not valid TOML"),
    ],
)
def test_a_bad_scenario_names_the_key(tmp_path, text, key):
    (path := tmp_path / "s.toml").write_text(text)
    with pytest.raises(InvalidInputError, match=f"s.toml: {key}"):
        load_scenario(path, {})


def test_a_long_drop_is_cut_into_stretches_of_bounded_length():
    parts = stretches(Scenario(drops=2, slots=100_000))
    assert max(part.slots for part in parts) == 512
    assert sum(part.slots for part in parts) == 200_000


def test_interpolated_channels_follow_sionnas_own():
    (stretch,) = stretches(
        Scenario(drops=1, slots=8, ues_per_cell=1, array_rows=1, array_columns=2)
    )
    exact, cell = site_channels(stretch, 0, 24, 1)[1], CellChannels.of_site(stretch, 0)[1]
    now, before = exact[16 + 1 + 6], exact[16]  # slot -1 lies one step of 16 slots in

    def distance(h):
        return np.linalg.norm(h - now) / np.linalg.norm(now)

    assert distance(cell.at(6, np.arange(21))) < 0.01 < 0.1 < distance(before)


def test_groups_hold_only_uncorrelated_ues_and_leave_none_out():
    directions = rayleigh(0, 1, 12, 16)[0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    groups = form_groups(directions, 0.3, 4)
    assert {ue for group in groups for ue in group} == set(range(12))
    assert max(map(len, groups)) == 4
    for group in groups:
        assert np.triu(abs(directions[group].conj() @ directions[group].T), 1).max() < 0.3


def test_power_control_follows_its_formula_up_to_the_limit():
    schedule = Schedule(((((0, 1),),), (((1, 2),),)), (100.0, 130.0))
    columns, amplitudes = schedule.transmitters(Scenario(ue_antennas=2), 1.0, 1, 0)
    noise_dbm = -174 + 10 * np.log10(360e3) + 5
    assert columns.tolist() == [2, 3, 0]
    expected = [23 - 10 * np.log10(24 * 2)] * 2 + [-98 + 100]
    assert 20 * np.log10(amplitudes) + noise_dbm == pytest.approx(expected)


def test_the_estimates_error_has_the_stated_covariance():
    arriving = np.concatenate([rayleigh(1, 20_000, 2, 2, -10), np.ones((20_000, 2, 1))], axis=2)
    seen = observe(arriving, np.array([0.1 * np.eye(2)] * 2), 8, np.random.default_rng(0))
    error = seen.h - seen.estimate
    np.testing.assert_allclose(
        (error @ error.conj().swapaxes(1, 2)).mean(0), seen.error[0], atol=3e-3
    )


def test_a_small_study_end_to_end(tmp_path, here):
    (scenario := tmp_path / "small.toml").write_text(SMALL)
    out = tmp_path / "out"
    assert run_cli("study", scenario, "--out", out, *here) == 0
    document = json.loads((out / "study.json").read_text())
    rows = {(row["alpha"], row["preset"], row["scheme"]): row for row in document["schemes"]}
    assert len(rows) == 14
    for name in ("LMMSE-BMDR", "32-best-BMDR", "Hybrid-BMDR"):
        full, partial = rows[1.0, "defaults", name], rows[0.7, "defaults", name]
        real = full["arithmetic_mean"]["value"]
        assert real > 2 * partial["arithmetic_mean"]["value"] > 0
        assert full["abstract_arithmetic_mean"]["value"] == pytest.approx(real, rel=0.02)
        assert full["met_pooled_cer"] < 0.01 < partial["pooled_cer"]
    with (out / "ues.csv").open() as file:
        ues = [
            row
            for row in csv.DictReader(file)
            if (row["alpha"], row["scheme"]) == ("1.0", "LMMSE-EESM")
        ]
    mean = rows[1.0, "both", "LMMSE-EESM"]["arithmetic_mean"]["value"]
    assert np.mean([float(ue["mbps"]) for ue in ues]) == pytest.approx(mean, rel=1e-4)
    page = (out / "report.html").read_text()
    assert "&lt;b&gt;mine" in page
    sources = [
        source.removeprefix("data:image/png;base64,") for source in re.findall('src="(.*?)"', page)
    ]
    assert [base64.b64decode(source)[:4] for source in sources] == [b"\x89PNG"] * 9
