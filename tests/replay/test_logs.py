"""The stacks' logs, as they come."""

import gzip
import re
import tracemalloc
from copy import copy
from datetime import datetime

import numpy as np
import pytest

from linkadapt.replay.logs.content import Content
from linkadapt.replay.logs.formats import find_format
from linkadapt.replay.logs.logged import Log, SlotCounter
from replaying import refusal, replay
from stack_logs import CELLS, oai_log, ocudu_log, read_trace, tbs_bits, write_log

ROWS = read_trace(CELLS / "bursty_8ue_10Hz.csv.gz")
FEW = ROWS[:500]
WRITERS = [ocudu_log, oai_log]


def changed(rows, **fields):
    """Each field is a value, or a function of the row so far."""
    rows = list(map(copy, rows))
    for row in rows:
        for name, value in fields.items():
            setattr(row, name, value(row) if callable(value) else value)
    return rows


def text_of(pairs):
    return "".join(line for line, _ in pairs)


def read(tmp_path, content):
    (path := tmp_path / "gnb.log").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    with path.open("rb") as file:
        found = find_format(Content(file, lambda *_: None).lines())
        return list(found.read(None, log := Log())), log


def facts(puschs):
    return [
        (one.slot - puschs[0].slot, one.num_prbs, one.harq_round, one.outcome, one.tbs_bits)
        for one in puschs
    ]


def true_facts(rows):
    return [
        (row.slot - rows[0].slot, row.num_prbs, row.round, ("nack", "ack")[row.crc], row.tbs_bits)
        for row in rows
    ]


@pytest.mark.parametrize("write", WRITERS)
def test_a_log_gives_its_transmissions_across_a_wrap_of_the_frames(tmp_path, write):
    rows = changed(ROWS, slot=lambda row: row.slot + 15_000)
    puschs, log = read(tmp_path, text_of(write(rows)))
    assert facts(puschs) == true_facts(rows)
    assert (log.passed_over, log.num_restarts) == ({}, 0)
    for pusch, row in zip(puschs, rows, strict=True):
        assert pusch.slot % 20 == row.slot % 20
        assert pusch.sinr_db == pytest.approx(row.sinr_db, abs=0.26)
        assert row.round or tbs_bits(row, pusch.mcs_index) == row.tbs_bits


@pytest.mark.parametrize("seed", range(8))
def test_the_mcs_follows_from_the_size_whatever_the_setup(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = changed(
        FEW,
        table=str(rng.choice(["qam64", "qam256", "qam64_low_se"])),
        layers=int(rng.choice([1, 2, 4])),
        dmrs_res_per_prb=int(rng.choice([12, 24, 36])),
        num_symbols=int(rng.integers(10, 15)),
        num_prbs=lambda _: int(rng.integers(8, 200)),
        mcs=lambda _: int(rng.integers(28)),
        tbs_bits=tbs_bits,
        crc=1,
        round=0,
    )
    for pairs in (ocudu_log(rows), oai_log(rows, with_symbols=False)):
        found = [
            (one.mcs_table, one.mcs_index, one.num_layers, one.num_symbols)
            == (row.table, row.mcs, row.layers, row.num_symbols)
            for one, row in zip(read(tmp_path, text_of(pairs))[0], rows, strict=True)
        ]
        assert np.mean(found[100:]) >= 0.98


@pytest.mark.parametrize(
    "change",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("[PHY     ]", "[UL-PHY1 ]").replace("harq_id", "h_id"),
        lambda text: text.replace("sinr=", "snr="),
        lambda text: text.replace(" mod=", " oack=2 ocsi1=4 part2=entries=[] mod="),
        lambda text: text.replace("us\n", "us\n    0000: 3d 00 ff 41\n  rnti=0x4601\n  h_id=0\n"),
        lambda text: "".join(f"gnb-1 | \x1b[32m{line}\x1b[0m\n" for line in text.splitlines()),
        lambda text: b"\xff\xd8 junk " * 100_000 + b"\n" + text.encode(),
        lambda text: re.sub(r"(?m)^\S+ ", "", text),  # no time of day
        lambda text: text.rstrip(),
    ],
)
def test_other_forms_of_ocudus_log_read_as_the_plain_one(tmp_path, change):
    puschs, log = read(tmp_path, change(text_of(ocudu_log(FEW, with_headroom=False))))
    assert facts(puschs) == true_facts(FEW)
    assert not log.passed_over


def test_odd_sinrs_and_a_pusch_with_only_uci(tmp_path):
    line = (
        "[PHY] [I] [ 1.{}] PUSCH: rnti=0x4601 h_id={} prb=[3, 6) symb=[0, 14) mod=QPSK {} t=9us\n"
    )
    ends = ["crc=OK sinr=na", "crc=KO sinr=infdB", "crc=KO sinr=-nandB", "crc=OK sinr=infdB"]
    text = "".join(line.format(n, n, f"rv=0 tbs=11 {end}") for n, end in enumerate(ends))
    puschs, log = read(tmp_path, text + line.format(9, 0, "ack=1 sinr=9.0dB"))
    results = [(one.outcome, one.sinr_db) for one in puschs]
    assert results == [("ack", None), ("dtx", None), ("nack", None), ("ack", 100)]
    assert not log.passed_over


def test_a_headroom_counts_once_the_scheduler_has_it(tmp_path):
    rows = changed(FEW[:1] * 3, ph_db=None)
    for row, later in zip(rows, (0, 9, 10), strict=True):
        row.slot += later
    first, *others = (line for line, _ in ocudu_log(rows))
    report = "[MAC     ] [I] [ 5.7] UL rnti={} ue=0 subPDUs: [SE_PHR: ph=[-4..-3)dB]\n"
    text = first + report.format(re.search(r"0x\w+", first)[0]) + "".join(others)
    headrooms = [one.power_headroom for one in read(tmp_path, text)[0]]
    assert [one and (one.db, one.num_prbs) for one in headrooms] == [
        None,
        None,
        (-3.5, rows[0].num_prbs),
    ]


@pytest.mark.parametrize("write", WRITERS)
def test_a_log_that_is_cut_anywhere_reads_up_to_there(tmp_path, write):
    pairs = list(write(FEW[:40]))
    text, whole = text_of(pairs), read(tmp_path, text_of(pairs))[0]
    for missing in range(1, 300):
        puschs, _ = read(tmp_path, text[:-missing])
        assert len(puschs) >= len(whole) - 3
        assert puschs == whole[: len(puschs)]


def test_a_cut_gzip_file_says_so(tmp_path):
    write_log(path := tmp_path / "gnb.log.gz", ocudu_log(FEW))
    path.write_bytes(path.read_bytes()[:-500])
    outputs = replay(path)
    assert 400 < outputs.json["transmissions"] < 500
    assert "cut short" in outputs.verdict


@pytest.mark.parametrize("write", WRITERS)
def test_cells_are_kept_apart(tmp_path, write):
    own = changed(FEW, cell=1)
    other = changed(ROWS[500:1000], cell=2, ue=lambda row: row.ue + 8)
    other = changed(other, slot=lambda row: row.slot - other[0].slot // 10 * 10 + 100)
    write_log(path := tmp_path / "gnb.log", write(own))
    alone = replay(path)
    write_log(path, write(sorted(own + other, key=lambda row: row.slot)))
    both = replay(path)
    assert {cell["cell"] for cell in both.json["cells"]} == {"1", "2"}
    assert [int(one["mcs_index"]) for one in both.grants if one["cell"] == "1"] == alone.mcs


@pytest.mark.parametrize(
    ("write", "between", "start"),
    [
        (ocudu_log, "", {"start": datetime(2025, 1, 1, 10, 5)}),
        (ocudu_log, "", {"start": datetime(2025, 1, 1, 9)}),
        (ocudu_log, "[GNB     ] [I] Built in Release mode using commit 1 on branch dev\n", {}),
        (oai_log, 'CMDLINE: "nr-softmodem"\n', {}),
    ],
)
def test_after_a_restart_an_rnti_is_another_ue(tmp_path, write, between, start):
    puschs, log = read(tmp_path, text_of(write(FEW)) + between + text_of(write(FEW, **start)))
    before, after = puschs[: len(FEW)], puschs[len(FEW) :]
    assert log.num_restarts == 1
    assert facts(before) == facts(after)
    assert after[0].slot > before[-1].slot
    assert not {one.ue_id for one in before} & {one.ue_id for one in after}


@pytest.mark.parametrize("seconds", [0.3, 2.9])
def test_a_simulated_radio_need_not_keep_to_the_time_of_day(seconds):
    counter = SlotCounter(20)
    slots = [counter.count(150 * n % 1024, 7, n * seconds) for n in range(20)]
    assert (set(np.diff(slots)), counter.restarts) == ({3000}, 0)


def test_a_pause_of_several_wraps_is_no_restart(tmp_path):
    rows = FEW[:20] + changed(ROWS[20:40], slot=lambda row: row.slot + 3 * 20_480 + 500, round=0)
    puschs, log = read(tmp_path, text_of(ocudu_log(rows)))
    assert [one[0] for one in facts(puschs)] == [one[0] for one in true_facts(rows)]
    assert log.num_restarts == 0


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"2025-01-01T10:00:00.0 [MAC     ] [I] [ 1.2] UL rnti=0x4601\n", "`phy_level: info`"),
        (b"\x1b[0mUE 4a2b: ulsch_rounds 528/2/0/0, ulsch_errors 0\n", "NR_MAC to debug"),
        (b"[PHY] [I] [ 1.2] PUSCH: rnti=0x4601 prb=[4, ", "no whole transmission. For OCUDU"),
        (b"UE RNTI 4a2b CU-UE-ID 1 in-sync PH 28 dB\nFrame Slot MCS\n", "NR_MAC to debug"),
        (b"Dear diary,\n", "A CSV file needs the columns slot, ue"),
        (bytes(range(256)) * 100, "has no line of a PUSCH"),
        (b"PK\3\4", "save it as CSV"),
        (b"", "is empty"),
    ],
)
def test_a_file_without_the_needed_lines_says_what_to_set(tmp_path, content, named):
    (path := tmp_path / "gnb.log").write_bytes(content)
    message = refusal(path)
    assert named in message
    assert str(path) in message


def test_no_output_replaces_the_log(tmp_path):
    write_log(path := tmp_path / "gnb.log", ocudu_log(FEW))
    assert "--settings: is the same file as FILE" in refusal(path, "--settings", path)


@pytest.mark.parametrize("write", WRITERS)
def test_damaged_lines_cost_only_themselves(tmp_path, write):
    rng, lines = np.random.default_rng(0), [line for line, _ in write(ROWS[:2000])]
    for place in rng.choice(len(lines), 300, replace=False):
        at = rng.integers(len(lines[place]) - 1)
        junk = rng.choice(["", "9", "999999999999999999999", "-", "=", "[", " ", "é", "\0"])
        lines[place] = lines[place][:at] + junk + lines[place][at + 1 :]
    (path := tmp_path / "gnb.log").write_text("".join(lines))
    assert replay(path).json["transmissions"] > 1700


def test_a_line_of_any_length_takes_little_memory(tmp_path):
    content = gzip.compress(b"x" * (64 << 20) + b"\n" + text_of(ocudu_log(FEW[:5])).encode(), 1)
    tracemalloc.start()
    puschs, _ = read(tmp_path, content)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert puschs[0].line == 2
    assert peak_bytes < 4 << 20
