"""Calibrates the CER table to a user's decoder, from its measured AWGN curves."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from linkadapt.errors import InvalidInputError, quoted
from linkadapt.files.measured_curves import Point, read_points
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import PROBITS, Correction
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.segmentation import (
    MAX_EFFECTIVE_RATE,
    MAX_INFO_BITS,
    Code,
    base_graph,
    code_block_target,
    segment,
)
from linkadapt.offline.tables.curve_fit import measured_probits

MAX_CURVES = 2000
_MAX_TBS_BITS = 1_400_000
# A gap beyond these is a wrong MCS table or SNR definition, not another decoder.
_LEAST_EXTRA_DB, _MOST_EXTRA_DB = -3.0, 10.0
_TABLE_NUMBERS = {"1": "qam64", "2": "qam256", "3": "qam64_low_se"}


def import_curves(
    path: Path, table: CerTable, mcs_table: str
) -> tuple[list[Correction], list[str]]:
    """A correction for each curve, and a note on each curve that could give none."""
    table, curves = table.uncorrected(), dict[tuple[Code, int], list[Point]]()
    for point in read_points(path):
        curves.setdefault(_code(f"{path}, line {point.line}", point, mcs_table), []).append(point)
        if len(curves) > MAX_CURVES:
            raise InvalidInputError(str(path), f"has more than the limit of {MAX_CURVES} curves")
    corrections, notes = [], []
    for (code, blocks), points in curves.items():
        where = f"{path}, line {points[0].line} (MCS {points[0].mcs}, {points[0].size_bits} bits)"
        if code.rate > MAX_EFFECTIVE_RATE or table.snr_db(code, 0.1) > 40:
            notes.append(f"{where}: left out, since its rate of {code.rate:.3f} is never granted")
        elif useful := [point for point in points if 0 < point.bler < 0.98]:
            corrections.append(_correction(where, table, code, blocks, useful))
        else:
            notes.append(f"{where}: left out, since no BLER of it lies between 0 and 0.98")
    if not corrections:
        raise InvalidInputError(str(path), f"has no usable curve. {notes[0]}")
    return corrections, notes


def _code(where: str, point: Point, default_table: str) -> tuple[Code, int]:
    """The code block, and how many of them each measured block has."""
    name = point.mcs_table or default_table
    if (rows := STANDARD_TABLES.get(_TABLE_NUMBERS.get(name, name))) is None:
        known = ", ".join(STANDARD_TABLES)
        raise InvalidInputError(where, f"the MCS table {quoted(name)} is not one of {known}")
    if point.mcs >= len(rows):
        raise InvalidInputError(where, f"MCS {point.mcs} is reserved or beyond table {name}")
    mcs, bits = rows[point.mcs], point.size_bits
    symbols = max(round((point.coded_bits or bits / mcs.code_rate) / mcs.modulation_order), 1)
    graph = base_graph(bits - 16, mcs.code_rate)
    if not 24 <= bits <= (limit := MAX_INFO_BITS[graph] if point.is_code_block else _MAX_TBS_BITS):
        raise InvalidInputError(where, f"a block of {bits} bits is outside 24 to {limit}")
    if point.is_code_block:
        return Code(graph, bits, symbols * mcs.modulation_order, mcs.modulation_order), 1
    codes = segment(bits, mcs, symbols, 1).codes
    if codes[0].coded_bits == 0:
        raise InvalidInputError(where, f"{point.coded_bits} coded bits cannot carry {bits}")
    return codes[0], len(codes)


def _correction(
    where: str, table: CerTable, code: Code, blocks: int, points: Sequence[Point]
) -> Correction:
    """A shift and a stretch of the simulated curve, by weighted least squares."""
    cer = np.array([code_block_target(point.bler, blocks) for point in points])
    # Without counts, take it that each point ran to 100 errors.
    trials = np.array(
        [p.trials * blocks if p.trials else 100 / c for p, c in zip(points, cer, strict=True)]
    )
    z, error = measured_probits(trials, cer * (trials + 1) - 0.5)
    nodes, weights = table.snr_nodes_db(code), 1 / (error**2 + 0.03**2)
    extra_db = np.array([point.snr_db for point in points]) - np.interp(z, PROBITS, nodes)
    centre, shift_db = np.average(z, weights=weights), np.average(extra_db, weights=weights)
    stretch = (weights * (z - centre) * extra_db).sum() / ((weights * (z - centre) ** 2).sum() + 1)
    if not _LEAST_EXTRA_DB <= shift_db <= _MOST_EXTRA_DB:
        raise InvalidInputError(
            where,
            f"lies {shift_db:+.1f} dB from the simulated decoder. "
            "Check --mcs-table, and that the SNR is Es/N0 in dB",
        )
    if np.ptp(z) > 1 and np.cov(z, [point.snr_db for point in points])[0, 1] < 0:
        raise InvalidInputError(where, "its BLER rises with the SNR: is it a success rate?")
    # Past the lowest measured BLER a flatter curve goes on flatter; a steeper one earns nothing.
    reach = np.clip(PROBITS, z.min(), np.inf if stretch > 0 else z.max())
    return Correction.model_validate(
        {
            "modulation_order": code.modulation_order,
            "code_rate": code.rate,
            "info_bits": code.info_bits,
            "extra_snr_db": (shift_db + stretch * (reach - centre)).round(3).tolist(),
        }
    )
