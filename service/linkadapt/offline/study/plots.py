"""The study's figures."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from linkadapt.arrays import Real
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import Mcs
from linkadapt.nr.qam import NAMES
from linkadapt.offline.study import link_level, tally
from linkadapt.offline.study.codewords import code_of
from linkadapt.offline.study.figures_of_merit import UeSums, trade_off
from linkadapt.offline.study.run import Measurements
from linkadapt.offline.study.schemes import PRESETS, SCHEMES, SINGLES

_COLOURS = {"LMMSE-EESM": "C7", "LMMSE-BMDR": "C0", "32-best-BMDR": "C1", "Hybrid-BMDR": "C2"}
_ORDER = (0, 1, 2, 5, 3, 4, 6)  # EESM, then each preset's three


def _style(scheme: int) -> dict[str, Any]:
    one = SCHEMES[scheme]
    label = one.name if one.preset == "both" else f"{one.name}, {one.preset}"
    return {
        "color": _COLOURS[one.name],
        "ls": "--" if one.preset == "paper" else "-",
        "label": label,
    }


def figures(measured: Measurements, table: CerTable) -> Iterator[tuple[str, str, Figure]]:
    """Each figure's file name, caption and picture."""

    def by_alpha(draw: Callable[[Axes, Measurements, int], None], height: float = 3.8) -> Figure:
        alphas = measured.scenario.alphas
        figure = Figure(figsize=(5.5 * len(alphas), height), layout="constrained")
        for place, axes in enumerate(figure.subplots(1, len(alphas), squeeze=False)[0]):
            draw(axes, measured, place)
            axes.set_title(f"α = {alphas[place]:g}")
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(
            handles, labels, loc="outside lower center", ncols=2 * len(alphas), frameon=False
        )
        return figure

    yield "bmdr_cer", "BMDR against CER on AWGN", _bmdr_cer(table)
    yield (
        "throughput",
        "Mean UE throughput with 90% intervals, real and abstracted",
        by_alpha(_means, 4.4),
    )
    yield "cer", "The share of UEs with at most this CER; the line is the target", by_alpha(_cer)
    yield "mcs", "The share of grants with at most this MCS", by_alpha(_mcs)
    yield (
        "confusion",
        "The hybrid's choice against the detector that delivered more",
        _confusion(measured),
    )
    yield "abstraction", "Each UE's abstracted against its real throughput", by_alpha(_scatter)
    yield "abstraction_error", "The abstraction's error in a UE's throughput", by_alpha(_errors)
    yield (
        "link_level",
        "CER against power: decoded (dots) and abstracted (lines)",
        _link_level(measured),
    )
    yield (
        "trade_off",
        "Spectral efficiency against detector cost, γ from 0 to 1",
        by_alpha(_trade_off),
    )


def _bmdr_cer(table: CerTable) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    axes, shown = figure.subplots(), slice(PROBITS.index(3.09) + 1)
    for order, name in NAMES.items():
        for bits, line in ((1800, "-"), (6000, "--")):
            for rate in (1 / 5, 1 / 3, 1 / 2, 2 / 3, 5 / 6):
                bmdr, _ = table.bmdr_nodes(code_of(Mcs(0, order, 1024 * rate), bits))
                label = f"{name}, n = {bits}" if rate == 1 / 2 else None
                axes.semilogy(
                    bmdr[shown],
                    ndtr(-np.array(PROBITS[shown])),
                    line,
                    color=f"C{order // 2}",
                    label=label,
                )
    axes.set(xlabel="BMDR, for the rates 1/5, 1/3, 1/2, 2/3 and 5/6", ylabel="CER", ylim=(1e-3, 1))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _means(axes: Axes, measured: Measurements, alpha: int) -> None:
    for row, scheme in enumerate(_ORDER):
        ues = UeSums(measured, alpha, scheme)
        for geometric, name in enumerate(("arithmetic mean", "geometric mean")):
            real, abstract = (
                ues.mean(c, bool(geometric)) for c in (tally.BITS, tally.ABSTRACT_BITS)
            )
            place, colour = row - 0.2 + 0.4 * geometric, ("C0", "C9")[geometric]
            label = None if row else name
            axes.barh(
                place, real.value, 0.38, xerr=real.half_interval_90, color=colour, label=label
            )
            axes.plot(
                abstract.value, place, "C3x", label=None if row or geometric else "abstracted"
            )
    axes.set(
        yticks=range(len(_ORDER)), yticklabels=[_style(s)["label"] for s in _ORDER], xlabel="Mbit/s"
    )
    axes.invert_yaxis()


def _percentiles(axes: Axes, values: Real, scheme: int) -> None:
    shares = 100 * np.arange(1, len(values) + 1) / len(values)
    axes.step(np.sort(values), shares, where="post", **_style(scheme))
    axes.grid(alpha=0.3)


def _cer(axes: Axes, measured: Measurements, alpha: int) -> None:
    least, lowest = measured.scenario.target_cer / 10, 100.0
    for scheme in _ORDER:
        cer = UeSums(measured, alpha, scheme).cer().clip(least)
        _percentiles(axes, cer, scheme)
        lowest = min(lowest, 100 * float(np.mean(cer == least)))
    axes.axvline(measured.scenario.target_cer, color="k", lw=0.8)
    axes.set(
        xscale="log", xlim=(least, 1), ylim=(lowest - 3, 100.5), xlabel="CER", ylabel="% of UEs"
    )


def _mcs(axes: Axes, measured: Measurements, alpha: int) -> None:
    for scheme in _ORDER:
        counts = measured.tallies["mcs"][alpha, :, scheme].sum(0)
        axes.plot(100 * counts.cumsum() / counts.sum(), **_style(scheme))
    axes.set(xlabel="MCS index", ylabel="% of grants")
    axes.grid(alpha=0.3)


def _confusion(measured: Measurements) -> Figure:
    alphas, names = measured.scenario.alphas, ("LMMSE", "32-best")
    figure = Figure(figsize=(5.5 * len(alphas), 2.9), layout="constrained")
    panels = figure.subplots(1, len(alphas) * len(PRESETS)).reshape(len(alphas), -1)
    for (alpha, preset), axes in np.ndenumerate(panels):
        counts = measured.tallies["confusion"][alpha, :, preset].sum(0)
        axes.imshow(counts / counts.sum(), cmap="Blues", vmin=0, vmax=1.6)
        for (row, column), share in np.ndenumerate(counts / counts.sum()):
            axes.text(column, row, f"{share:.1%}", ha="center", va="center")
        axes.set(
            xticks=(0, 1), xticklabels=names, yticks=(0, 1), yticklabels=names, xlabel="chosen"
        )
        axes.set(ylabel="delivered more", title=f"α = {alphas[alpha]:g}, {list(PRESETS)[preset]}")
    return figure


def _scatter(axes: Axes, measured: Measurements, alpha: int) -> None:
    for scheme in PRESETS["defaults"].members:
        ues, style = UeSums(measured, alpha, scheme), _style(scheme) | {"ls": ""}
        real, abstract = (ues.mbps(ues.of(column)) for column in (tally.BITS, tally.ABSTRACT_BITS))
        axes.loglog(real.clip(1e-3), abstract.clip(1e-3), marker=".", ms=3, **style)
    axes.axline((1, 1), (2, 2), color="k", lw=0.5)
    axes.set(xlabel="real, Mbit/s", ylabel="abstracted, Mbit/s")


def _errors(axes: Axes, measured: Measurements, alpha: int) -> None:
    for scheme in range(len(SINGLES)):
        _percentiles(
            axes, 100 * UeSums(measured, alpha, scheme).abstraction_error().clip(1e-4), scheme
        )
    axes.set(xscale="log", xlim=(0.01, 100), ylim=(60, 100.5), xlabel="error, %", ylabel="% of UEs")


def _link_level(measured: Measurements) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    for (name, ue), curve in measured.waterfalls.items():
        axes, colour = panels[ue], f"C{link_level.DETECTORS.index(name)}"
        axes.semilogy(*curve["points"][curve["points"][:, 1] > 0].T, "o", color=colour, ms=4)
        axes.semilogy(*curve["bmdr"].T, color=colour, label=f"{name}, BMDR")
        if "eesm" in curve:
            axes.semilogy(*curve["eesm"].T, "--", color="C7", label=f"{name}, EESM")
        axes.set(ylim=(1e-3, 1), xlabel="SNR per antenna, dB", ylabel="CER")
        axes.set_title(f"UE {ue + 1}, qam64 MCS {link_level.MCS_INDICES[ue]}")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _trade_off(axes: Axes, measured: Measurements, alpha: int) -> None:
    for place, preset in enumerate(PRESETS):
        cost, efficiency = trade_off(measured, alpha, place)
        axes.plot(cost, efficiency, "o--" if preset == "paper" else "o-", ms=4, label=preset)
        # Each label goes to the lowest γ that reaches its part of the curve.
        _, firsts = np.unique(
            np.round(4 * (cost - cost[0]) / (np.ptp(cost) + 1e-9)), return_index=True
        )
        for count, at in enumerate(firsts):
            shift = (4, -12) if count % 2 == 0 else (-30, 7)
            label, place_of = f"γ = {tally.WEIGHTS[at]:g}", (cost[at], efficiency[at])
            axes.annotate(
                label, place_of, shift, textcoords="offset points", fontsize=8, color=f"C{place}"
            )
    axes.set(xlabel="mean detector cost (lmmse: 1)", ylabel="delivered bits per RE in a cell")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
