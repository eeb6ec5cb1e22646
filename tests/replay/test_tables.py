"""CSV files of transmissions, as spreadsheets save them."""

import gzip
import re

import pytest

from replaying import refusal, replay
from stack_logs import CELLS

LINES = gzip.decompress((CELLS / "bursty_8ue_10Hz.csv.gz").read_bytes()).decode().splitlines()[:401]
HEADER = LINES[0].split(",")
TEXT = "\n".join(LINES) + "\n"


def with_columns(**columns):
    """Each is a function of a row's cells, or None to leave that column out."""
    names = [name for name in dict.fromkeys([*HEADER, *columns]) if columns.get(name, True)]
    lines = [",".join(names)]
    for line in LINES[1:]:
        row = dict(zip(HEADER, line.split(","), strict=True))
        lines.append(",".join(str(columns[n](row)) if n in columns else row[n] for n in names))
    return "\n".join(lines) + "\n"


def saved(tmp_path, content):
    (path := tmp_path / "cell.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return path


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return replay(saved(tmp_path_factory.mktemp("plain"), TEXT))


FORMS = {
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": TEXT.replace("\n", "\r"),
    "title": "\ufeffsep=,\nÜbertragungen, Zelle 1\n\n" + TEXT.replace("\n", "\n,,,\n"),
    "code page": ("Übertragungen\n" + TEXT).encode("cp1252"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', TEXT),
    "headings": TEXT.replace("sinr_db", "SINR (dB)").replace("num_prbs", " Num PRBs"),
    "minus sign": TEXT.replace("-", "\u2212"),
    "words": with_columns(crc=lambda row: ("FALSE", "TRUE")[int(row["crc"])]),
    "decimals": with_columns(mcs=lambda row: row["mcs"] + ".00", crc=lambda row: row["crc"] + ".0"),
    "thousands": with_columns(tbs_bits=lambda row: f'"{int(row["tbs_bits"]):,}"'),
    "harq ids": with_columns(round=None),
    "frames": with_columns(
        frame=lambda row: (int(row["slot"]) // 20 + 1000) % 1024,
        slot=lambda row: int(row["slot"]) % 20,
    ),
    "no truth": with_columns(top_mcs=None),
    "cut": TEXT + LINES[-1][:20],
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_reads_as_the_plain_one(tmp_path, plain, form):
    outputs = replay(saved(tmp_path, FORMS[form]))
    assert outputs.json["transmissions"] == 400
    assert outputs.mcs == plain.mcs
    assert outputs.json["estimated_gain"] == pytest.approx(plain.json["estimated_gain"])


def test_a_grant_names_its_line(tmp_path):
    grants = replay(saved(tmp_path, "A title\n\n" + TEXT)).grants
    rounds = [line.split(",")[HEADER.index("round")] for line in LINES[1:]]
    assert [int(one["line"]) for one in grants] == [n for n, r in enumerate(rounds, 4) if r == "0"]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (with_columns(sinr_db=None, crc=None), "has no column for crc, sinr_db"),
        (with_columns(sinr_db=lambda _: "high"), "line 2, column 'sinr_db': 'high' is not a"),
        (with_columns(mcs=lambda _: 32), "line 2, column 'mcs': '32' must be"),
        (with_columns(num_prbs=lambda _: 0), "line 2, column 'num_prbs'"),
        (with_columns(num_prbs=lambda _: 2.5), "is not a whole number"),
        (with_columns(crc=lambda _: "maybe"), "line 2, column 'crc'"),
        (with_columns(ue=lambda _: ""), "line 2, column 'ue'"),
        (with_columns(table=lambda _: "qam8"), "line 2, column 'table'"),
        (with_columns(rnti=lambda _: 1), "the columns 'ue' and 'rnti' are both the ue"),
        (with_columns(slot=lambda row: int(row["slot"]) % 20), "add a column `frame`"),
        (TEXT.replace(".", ","), "is a comma both separator and decimal mark"),
        (LINES[0], "a header but no rows"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_names_its_cause(tmp_path, content, named):
    assert named in refusal(saved(tmp_path, content))


def test_its_text_stays_text(tmp_path, capsys):
    names = with_columns(ue=lambda row: f"=<script>{row['ue']}", cell=lambda _: "<img src=x>&")
    path = saved(tmp_path, names).rename(tmp_path / "<b>.csv")
    outputs = replay(path)
    assert not re.search("<script|<img|<b>", outputs.report)
    assert "&lt;img src=x&gt;&amp;" in outputs.report
    assert all(grant["ue"].startswith("'=<script>") for grant in outputs.grants)
