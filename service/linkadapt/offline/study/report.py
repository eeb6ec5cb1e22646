"""Writes a study's results: JSON, CSV, the figures, and one self-contained HTML page."""

import base64
import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path

import numpy as np

from linkadapt.files.storage import write_bytes
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.stored import FORMAT_VERSION, Provenance
from linkadapt.offline.study import plots, tally
from linkadapt.offline.study.figures_of_merit import (
    LinkRow,
    Mean,
    SchemeRow,
    UeSums,
    link_rows,
    scheme_rows,
    trade_off,
)
from linkadapt.offline.study.run import Measurements
from linkadapt.offline.study.schemes import PRESETS, SCHEMES

HEADINGS = (
    *("α", "settings", "scheme", "mean Mbit/s", "geometric", "UEs in target", "pooled CER"),
    *(
        "in target, if met",
        "CER, if met",
        "codewords/UE",
        "abstraction p95",
        "p99",
        "by chance",
        "LMMSE chosen",
    ),
)
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:1100px;margin:2em auto;padding:0 1em}"
    "img{max-width:100%}table{border-collapse:collapse;font-size:13px}"
    "td,th{padding:3px 8px;text-align:right;border-bottom:1px solid #ddd}td{white-space:nowrap}"
)


def cells(row: SchemeRow) -> tuple[str, ...]:
    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    def mean(one: Mean) -> str:
        return f"{one.value:.3f} ± {shown(one.half_interval_90, '.3f')}"

    return (
        *(
            f"{row.alpha:g}",
            row.preset,
            row.scheme,
            mean(row.arithmetic_mean),
            mean(row.geometric_mean),
        ),
        *(f"{row.ues_within_target:.1%}", f"{row.pooled_cer:.1e}"),
        *(shown(row.met_ues_within_target, ".1%"), shown(row.met_pooled_cer, ".1e")),
        *(f"{row.median_codewords_per_ue:.0f}", f"{row.abstraction_error_p95:.1%}"),
        f"{row.abstraction_error_p99:.1%}",
        f"{row.chance_error_p95:.1%}, {row.chance_error_p99:.1%}",
        shown(row.kbest_avoided, ".1%"),
    )


def write_results(
    out: Path, measured: Measurements, bundle: Bundle, made: Provenance
) -> list[SchemeRow]:
    rows, links, scenario = scheme_rows(measured), link_rows(measured), measured.scenario
    document = {
        "format_version": FORMAT_VERSION,
        "provenance": made.model_dump(),
        "model_version": bundle.version,
        "scenario": scenario.model_dump(),
        "schemes": [asdict(row) for row in rows],
        "link_level": [asdict(row) for row in links],
        "trade_off": [
            {"alpha": alpha, "preset": preset, "gamma": gamma, "cost": cost, "bits_per_re": bits}
            for a, alpha in enumerate(scenario.alphas)
            for p, preset in enumerate(PRESETS)
            for gamma, cost, bits in zip(tally.WEIGHTS, *trade_off(measured, a, p), strict=True)
        ],
    }
    write_bytes(out / "study.json", (json.dumps(document, indent=1) + "\n").encode())
    write_bytes(out / "ues.csv", _ue_csv(measured).encode())
    page = [
        f"<!doctype html><html lang=en><meta charset=utf-8><title>{escape(scenario.name)}</title>",
        f"<style>{_STYLE}</style><h1>{escape(scenario.name)}</h1>",
        f"<p>{scenario.drops} drops of {scenario.slots} slots, {scenario.ues} UEs, target CER "
        f"{scenario.target_cer:g}, model {bundle.version}. <code>{escape(made.command)}</code></p>",
        "<p><b>paper</b>: kbest32-plain, Algorithm 2, no margin. <b>defaults</b>: kbest32, the "
        "joint search, the calibrated margin. <b>if met</b>: only grants that had target_met. "
        "<b>by chance</b>: the p95 and p99 of an abstraction that is exactly right.</p>",
        _table(HEADINGS, map(cells, rows)),
    ]
    for name, caption, figure in plots.figures(measured, bundle.table):
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
        write_bytes(out / f"{name}.png", picture.getvalue())
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        page.append(f'<h2>{escape(caption)}</h2><img alt="{escape(caption)}" src="{source}">')
    page += [
        "<h2>The SNR at CER 10%, in dB</h2>",
        _table(
            ("detector", "mapping", "UE", "MCS", "decoded", "abstracted"), map(_link_cells, links)
        ),
        "<h2>The scenario</h2>",
        _table(("key", "value"), scenario.model_dump().items()),
    ]
    write_bytes(out / "report.html", "\n".join(page).encode())
    return rows


def _link_cells(row: LinkRow) -> tuple[object, ...]:
    levels = ("-" if value is None else f"{value:.2f}" for value in (row.real_db, row.abstract_db))
    return row.detector, row.mapping, row.ue + 1, row.mcs, *levels


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def _ue_csv(measured: Measurements) -> str:
    writer = csv.writer(text := io.StringIO())
    keys, counts = ("alpha", "preset", "scheme", "drop", "ue"), ("codewords", "errors")
    writer.writerow([*keys, *counts, *(f"met_{name}" for name in counts), "mbps", "abstract_mbps"])
    columns = [tally.CODEWORDS, tally.ERRORS, tally.MET_CODEWORDS, tally.MET_ERRORS]
    for place, alpha in enumerate(measured.scenario.alphas):
        for index, scheme in enumerate(SCHEMES):
            ues = UeSums(measured, place, index)
            for drop, ue in np.argwhere(ues.served):
                sums = ues.sums[drop, ue]
                rates = ues.mbps(sums[[tally.BITS, tally.ABSTRACT_BITS]]).round(6)
                writer.writerow(
                    [
                        alpha,
                        scheme.preset,
                        scheme.name,
                        drop,
                        ue,
                        *sums[columns].astype(int),
                        *rates,
                    ]
                )
    return text.getvalue()
