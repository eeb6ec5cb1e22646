"""What a replay grants, and what it says that this would have delivered."""

from copy import copy

import numpy as np
import pytest

from linkadapt.replay import sample
from linkadapt.server.settings import load_settings
from replaying import replay
from scripted_logs import Script
from stack_logs import CELLS, oai_log, ocudu_log, read_trace, tbs_bits, true_gain, write_log

ROWS = read_trace(CELLS / "full-buffer_4ue_10Hz.csv.gz")


@pytest.mark.parametrize("trace", sorted(CELLS.glob("*.csv.gz")), ids=lambda path: path.stem)
def test_the_estimate_is_near_the_truth(tmp_path, trace):
    rows = read_trace(trace)
    by_line = write_log(path := tmp_path / "gnb.log", ocudu_log(rows))
    outputs = replay(path)
    gain, bler = true_gain(by_line, outputs.grants)
    low, high = outputs.json["gain_interval"]
    assert outputs.json["transmissions"] == len(rows)
    acks = [row.crc for row in rows if row.round == 0]
    assert outputs.json["first_bler"] == pytest.approx(1 - np.mean(acks))
    assert len(outputs.grants) == len(acks)
    assert outputs.json["estimated_gain"] == pytest.approx(gain, abs=0.03)
    assert low <= gain <= high < low + 0.1
    assert gain > 1.05
    assert bler < 0.1
    assert outputs.json["cells"][0]["findings"] == []
    assert outputs.report.count("<svg") == 9


def test_the_interval_covers_the_truth_behind_random_receivers(tmp_path):
    covered = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        by_line = write_log(path := tmp_path / "gnb.log", oai_log(Script.draw(rng).rows(rng)))
        if (outputs := replay(path)).json["estimated_gain"]:
            low, high = outputs.json["gain_interval"]
            covered.append(low - 1e-9 <= true_gain(by_line, outputs.grants)[0] <= high + 1e-9)
    assert len(covered) >= 15
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("write", [ocudu_log, oai_log])
@pytest.mark.parametrize("seed", range(3))
def test_a_grant_knows_only_what_its_scheduler_did(tmp_path, write, seed):
    rows, from_slot = list(map(copy, ROWS[:600])), ROWS[300 + 37 * seed].slot
    by_line = write_log(path := tmp_path / "gnb.log", write(rows))
    before = replay(path)
    for row in rows:
        row.sinr_db -= 6 * (row.slot >= from_slot)
    write_log(path, write(rows))
    slots = [
        by_line[int(old["line"])].slot
        for old, new in zip(before.grants, replay(path).grants, strict=True)
        if old != new
    ]
    assert from_slot + 10 <= min(slots) < from_slot + 40


def test_a_log_in_which_nothing_failed_cannot_tell(tmp_path):
    rows = [copy(row) for row in ROWS if row.round == 0 and row.top_mcs >= 0]
    for row in rows:
        row.mcs, row.crc = min(row.top_mcs, 3), 1
        row.tbs_bits = tbs_bits(row)
    by_line = write_log(path := tmp_path / "gnb.log", ocudu_log(rows))
    outputs = replay(path)
    low, high = outputs.json["gain_interval"]
    assert (outputs.json["first_bler"], outputs.json["estimated_gain"]) == (0, None)
    assert (
        "cannot tell what linkadapt would have delivered: no first round failed" in outputs.report
    )
    assert low <= true_gain(by_line, outputs.grants)[0] <= high


@pytest.mark.parametrize("count", [1, 2, 30])
def test_a_short_log_cannot_tell(tmp_path, count):
    write_log(path := tmp_path / "gnb.log", ocudu_log(ROWS[:count]))
    outputs = replay(path)
    assert (outputs.json["transmissions"], outputs.json["estimated_gain"]) == (count, None)
    assert "cannot tell" in outputs.verdict


def test_the_settings_fit_the_receiver(tmp_path):
    losses_db = []
    for bias_db in (0, 3):
        rows = list(map(copy, ROWS))
        for row in rows:
            row.sinr_db += bias_db
        write_log(path := tmp_path / "gnb.log", ocudu_log(rows))
        replay(path, "--settings", written := tmp_path / "fitted.toml")
        settings = load_settings(written)
        assert (settings.preset, settings.tdd_period_slots) == ("ocudu", 10)
        assert settings.adapter().detectors == ("zf",)
        losses_db.append(settings.receiver.noise_rise_db)
    assert losses_db[1] - losses_db[0] == pytest.approx(3, abs=0.2)


def test_of_a_long_log_only_a_sample_is_kept(tmp_path, monkeypatch):
    write_log(path := tmp_path / "gnb.log", ocudu_log(read_trace(CELLS / "bursty_8ue_10Hz.csv.gz")))
    whole = replay(path)
    monkeypatch.setattr(sample, "MAX_PUSCHS", 2000)
    monkeypatch.setattr(sample, "_JOINED_EVERY", 500)
    thinned = replay(path)
    assert "are of a random" in thinned.verdict
    assert thinned.grants == whole.grants
    assert thinned.json["first_bler"] == whole.json["first_bler"]
    assert thinned.json["estimated_gain"] == pytest.approx(whole.json["estimated_gain"], abs=0.04)
