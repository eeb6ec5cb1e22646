import numpy as np
import pytest
from scipy.special import ndtr

from helpers import run_cli
from linkadapt import Allocation, ChannelEstimate, InvalidInputError, LinkAdapter, Ue
from linkadapt.files.measured_curves import read_points
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import transport_block

CLEAN = "mcs,block_size,snr_db,bler\n2,1032,-4.5,0.25\n2,1032,-4,0.005\n"
SAVED = {
    "bom and crlf": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "german": (
        "sep=;\nMessung für März\n;;;\nMCS;TBS;SNR [dB];BLER\n"
        "2;1.032;-4,5;0,25\n\n2;1.032;-4;5,0E-03\n;;;"
    ).encode("cp1252"),
    "quoted": (
        b'"Note","BLER (%)"," MCS Index","Block size (bits)","SINR"\n'
        b'"a, b",25,2,"1,032",-4.5\n,0.5,2.0,1032,-4\n'
    ),
    "typed": "mcs tbs  snr bler\n2 1032 \u22124.5dB 25%\n# 2nd\n2 1032 -4 0.5%\n".encode(),
    "units row": b"```\nmcs,tbs,snr,bler\n-,bits,dB,%\n2,1032,-4.5,25\n2,1032,-4,0.5\n```",
    "counts": b"mcs,tbs,snr,errors,trials\n2,1032,-4.5,100,400\n2,1032,-4,50,10 000\n",
}  # fmt: skip


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, form):
    (path := tmp_path / "curves.csv").write_bytes(SAVED[form])
    points = [(p.mcs, p.size_bits, p.snr_db, p.bler) for p in read_points(path)]
    assert points == [(2, 1032, -4.5, 0.25), (2, 1032, -4, 0.005)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column for mcs"),
        ("mcs,tbs,ebn0,bler\n1,100,1,0.1", "no column for snr_db"),
        ("mcs,tbs,snr,bler\n", "no rows"),
        ("mcs,tbs,snr,sinr,bler\n", "'snr' and 'sinr'"),
        (CLEAN + "2,1032,-4,25\n", "line 4, column 'bler': '25' is outside 0 to 1"),
        (CLEAN + "2,1032,x,0.1\n", "line 4, column 'snr_db': 'x' is not a number"),
        (CLEAN + ",1032,1,0.1\n", "line 4, column 'mcs': '' is empty"),
        (CLEAN + "2,1032,1,nan\n", "not a finite number"),
        (CLEAN + "2,1032,-4,5,0,1\n", "line 4: has more cells"),
        ("mcs,tbs,snr,errors,trials\n2,1032,1.5,9,8", "more than the 8 trials"),
        ("mcs,tbs,snr,errors,trials\n2,1032,1.5,1,1.000", "ambiguous"),
        ("PK\3\4", "save a workbook as CSV"),
    ],
)
def test_a_bad_file_gets_its_cause(tmp_path, text, message):
    (path := tmp_path / "curves.csv").write_text(text)
    with pytest.raises(InvalidInputError, match=message):
        read_points(path)


def write_curves(path, table, extra_db_by_mcs):
    """The table's own curves for 24 PRBs, moved along the SNR axis."""
    lines, codes = ["mcs,tbs,coded_bits,snr_db,bler"], {}
    for index, extra_db in extra_db_by_mcs.items():
        block = transport_block(Allocation(24), STANDARD_TABLES["qam64"][index], 1)
        codes[index], coded = block.codes[0], sum(code.coded_bits for code in block.codes)
        for z, snr_db in list(zip(PROBITS, table.snr_nodes_db(codes[index]), strict=True))[2:6]:
            bler = 1 - ndtr(z) ** len(block.codes)
            lines.append(f"{index},{block.tbs_bits},{coded},{snr_db + extra_db},{bler}")
    path.write_text("\n".join(lines))
    return codes


def test_imported_curves_move_the_table_and_the_grants(bundle, tmp_path):
    extra = {2: 0.5, 12: 1.0, 14: 1.5, 27: 2.5}
    codes = write_curves(csv := tmp_path / "curves.csv", bundle.table, extra)
    for _ in range(2):  # a second import replaces the first
        assert run_cli("tables", "import", csv, "--out", tmp_path / "mine") == 0
    table = load_bundle(tmp_path / "mine").table

    def moved(code):
        return table.snr_db(code, 0.01) - bundle.table.snr_db(code, 0.01)

    assert {index: moved(code) for index, code in codes.items()} == pytest.approx(extra, abs=0.02)
    assert (
        1.1 < moved(transport_block(Allocation(24), STANDARD_TABLES["qam64"][13], 1).codes[0]) < 1.4
    )
    given = ChannelEstimate(np.full((1, 1, 1), 2.6), 1.0), Allocation(24), [Ue(0)]
    shipped, mine = (LinkAdapter(models).select_mcs(*given) for models in (None, tmp_path / "mine"))
    assert mine.grants[0].mcs_index < shipped.grants[0].mcs_index
    assert mine.model_version != shipped.model_version


def test_implausible_curves_write_nothing(bundle, tmp_path, capsys):
    write_curves(csv := tmp_path / "curves.csv", bundle.table, {12: 0})
    assert (
        run_cli("tables", "import", csv, "--out", tmp_path / "mine", "--mcs-table", "qam256") == 2
    )
    assert "Check --mcs-table" in capsys.readouterr().err
    assert not (tmp_path / "mine").exists()


def test_too_many_curves_are_refused(tmp_path, capsys):
    rows = "".join(f"2,{bits},-4,0.1\n" for bits in range(100, 2200))
    (csv := tmp_path / "curves.csv").write_text("mcs,tbs,snr,bler\n" + rows)
    assert run_cli("tables", "import", csv, "--out", tmp_path / "mine") == 2
    assert "limit of 2000 curves" in capsys.readouterr().err
