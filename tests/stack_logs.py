"""Writes transmissions as the stacks log them.

    python tests/stack_logs.py    # writes examples/ocudu_sample.log.gz

A row has the columns of benchmarks/ocudu/cells, as numbers or None, and may have a `cell`.
"""

import csv
import gzip
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import Allocation, transport_block_size

ROOT = Path(__file__).parents[1]
CELLS = ROOT / "tests/benchmarks/ocudu/cells"
SLOTS_IN_FRAME, FIRST_RNTI = 20, 0x4601
MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
SAMPLE_LABEL = """\
# A sample, and not a base station's own log. OCUDU's scheduler and receiver ran together on
# simulated channels, and tests/stack_logs.py wrote their transmissions in the form of its log.
# OCUDU is by Software Radio Systems and its contributors.
"""


def read_trace(path):
    with gzip.open(path, "rt") as file:
        return [
            SimpleNamespace(
                **{k: (float if k == "sinr_db" else int)(v) if v else None for k, v in row.items()}
            )
            for row in csv.DictReader(file)
        ]


def mcs_of(row, index=None):
    return STANDARD_TABLES[getattr(row, "table", "qam64")][row.mcs if index is None else index]


def tbs_bits(row, index=None):
    allocation = Allocation(row.num_prbs, row.num_symbols, row.dmrs_res_per_prb)
    return transport_block_size(allocation, mcs_of(row, index), row.layers)


def frame_and_slot(slot):
    return slot // SLOTS_IN_FRAME % 1024, slot % SLOTS_IN_FRAME


def ocudu_line(layer, slot, text, start=datetime(2025, 1, 1, 10)):
    time = (start + timedelta(milliseconds=slot / 2)).isoformat(timespec="microseconds")
    stamp = "{}.{}".format(*frame_and_slot(slot))
    return f"{time} [{layer:8}] [I] [{stamp:>8}] {text}\n"


def ocudu_log(rows, with_headroom=True, **start):
    """Pairs of a line and its row, or None. A headroom follows the PUSCH that last decoded before
    a row knew of it."""
    after = {}
    if with_headroom:
        decoded, known = {}, {}
        for row in rows:
            headroom = row.ph_db, row.ph_prbs
            if row.ph_db is not None and known.get(row.ue) != headroom:
                known[row.ue] = headroom
                earlier = [one for one in decoded.get(row.ue, ()) if one.slot <= row.slot - 10]
                if carriers := [one for one in earlier if one.num_prbs == row.ph_prbs]:
                    after[id(carriers[-1])] = row.ph_db
            if row.crc:
                decoded[row.ue] = [*decoded.get(row.ue, ())[-30:], row]
    for row in rows:
        rnti = f"rnti={FIRST_RNTI + row.ue:#x}"
        if hasattr(row, "cell"):
            text = (
                f"Slot decisions pci={row.cell} t=9us (0 PDSCHs, 1 PUSCH): UL: ue={row.ue} {rnti}"
            )
            yield ocudu_line("SCHED", row.slot - row.k2, text, **start), None
        end_prb = row.start_prb + row.num_prbs
        text = (
            f"PUSCH: {rnti} harq_id={row.harq} prb=[{row.start_prb}, {end_prb})"
            f" symb=[0, {row.num_symbols}) mod={MODULATIONS[mcs_of(row).modulation_order]}"
            f" rv={row.rv} tbs={row.tbs_bits // 8} crc={'OK' if row.crc else 'KO'} iter=2.0"
            f" sinr={row.sinr_db:.1f}dB t=90.0us"
        )
        yield ocudu_line("PHY", row.slot, text, **start), row
        if (db := after.get(id(row))) is not None:
            text = f"UL {rnti} ue={row.ue} subPDUs: [SE_PHR: ph=[{db}..{db + 1})dB, PAD: len=9]"
            yield ocudu_line("MAC", row.slot, text, **start), None


def oai_log(rows, with_symbols=True):
    """The same. Each grant comes `k2` slots before its result."""
    events = []
    for row in rows:
        rnti, sent = f"{FIRST_RNTI + row.ue:04x}", frame_and_slot(row.slot)
        symbols = f"startSymbol  0 nb_symbol {row.num_symbols:2}" if with_symbols else "TDA  0"
        dmrs = {12: 0x4, 24: 0x804, 36: 0x884}[row.dmrs_res_per_prb]
        table = list(STANDARD_TABLES).index(getattr(row, "table", "qam64"))
        grant = (
            "ULSCH/PUSCH: {:4}.{:2} RNTI {} UL sched {:4}.{:2} DCI L 2 ".format(
                *frame_and_slot(row.slot - row.k2), rnti, *sent
            )
            + f"start {row.start_prb:2} RBS {row.num_prbs:3} {symbols} dmrs_pos {dmrs:x} "
            f"MCS Table {table:2} MCS {row.mcs:2} nrOfLayers {row.layers:2} "
            f"num_dmrs_cdm_grps_no_data  2 TBS {row.tbs_bits // 8:4} HARQ PID {row.harq:2} "
            f"round {row.round} RV {row.rv} NDI 1 est   100 sched   200 est BSR   300 TPC 1"
        )
        result = (
            f"[gNB {getattr(row, 'cell', 0)}][PUSCH {row.harq}] CC_id 0 {sent[0]}.{sent[1]} "
            f"Received ULSCH sdu from PHY (rnti {rnti}) ul_cqi {round(2 * row.sinr_db) + 128} "
            f"TA 31 sduP {'0x7f3c5a00' if row.crc else '(nil)'}, rssi 900"
        )
        events += [(row.slot - row.k2, grant, row), (row.slot + 2, result, None)]
    for _, text, row in sorted(events, key=lambda event: event[0]):
        yield f"\x1b[0m[NR_MAC]   {text}\n", row


def write_log(path, pairs):
    """Returns the rows by their lines."""
    pairs = list(pairs)
    content = "".join(line for line, _ in pairs).encode()
    path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
    return {number: row for number, (_, row) in enumerate(pairs, 1) if row}


def read_grants(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def true_gain(by_line, grants):
    """By `top_mcs`: the gain of these grants, and their BLER."""
    pairs = [(by_line[int(one["line"])], int(one["mcs_index"])) for one in grants]
    pairs = [(row, mcs) for row, mcs in pairs if row.top_mcs is not None]
    ours = [tbs_bits(row, mcs) * (mcs <= row.top_mcs) for row, mcs in pairs]
    theirs = sum(row.tbs_bits * row.crc for row, _ in pairs)
    return sum(ours) / theirs, ours.count(0) / len(ours)


if __name__ == "__main__":
    sample = [row for row in read_trace(CELLS / "bursty_8ue_10Hz.csv.gz") if row.slot < 10_000]
    label = [(line, None) for line in SAMPLE_LABEL.splitlines(keepends=True)]
    write_log(ROOT / "examples/ocudu_sample.log.gz", [*label, *ocudu_log(sample)])
