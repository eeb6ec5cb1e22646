"""A picture of a bundle: its table, and its predictors' coverage and accuracy."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.qam import NAMES
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import Allocation


def plot_bundle(bundle: Bundle, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InvalidInputError("--plot", "must end in .png, .svg or .pdf")
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplot_mosaic([["table", "table"], ["coverage", "accuracy"]])
    _waterfalls(panels["table"], bundle)
    _networks(panels["coverage"], panels["accuracy"], bundle)
    figure.suptitle(f"Bundle {bundle.version}")
    figure.savefig(path, dpi=90)


def _waterfalls(axes: Axes, bundle: Bundle) -> None:
    cer = ndtr(-np.array(PROBITS))
    simulated = PROBITS.index(3.09) + 1
    lines = {}
    for mcs in STANDARD_TABLES["qam256"]:
        bmdr, _ = bundle.table.bmdr_nodes(transport_block(Allocation(4), mcs, 1).codes[0])
        colour = f"C{mcs.modulation_order // 2 - 1}"
        axes.semilogy(bmdr, cer, ":", color=colour)
        name = NAMES[mcs.modulation_order]
        lines[name] = axes.semilogy(bmdr[:simulated], cer[:simulated], color=colour)[0]
    axes.set(xlim=(0, 1), ylim=(1e-5, 1), xlabel="BMDR", ylabel="CER")
    axes.set_title("Each MCS of qam256 on 4 PRBs (dotted: extrapolated)")
    axes.legend(lines.values(), lines.keys(), loc="upper left")


def _networks(coverage: Axes, accuracy: Axes, bundle: Bundle) -> None:
    networks = {
        f"{name}, up to {network.max_layers} layers": network
        for name, entry in bundle.manifest.detectors.items()
        for network in entry.networks
    }
    rows = np.arange(len(networks))
    for shift, field, label in ((-0.2, "snr_db", "SNR"), (0.2, "lmmse_sinr_db", "LMMSE SINR")):
        ends = np.array([getattr(network, field) for network in networks.values()]).reshape(-1, 2)
        coverage.barh(rows + shift, ends[:, 1] - ends[:, 0], 0.4, left=ends[:, 0], label=label)
    for shift, kind in ((-0.2, "selective"), (0.2, "flat")):
        held = [network.held_out.get(kind) for network in networks.values()]
        accuracy.barh(rows + shift, [one.mean if one else 0 for one in held], 0.4, label=kind)
        accuracy.plot([one.p99 if one else np.nan for one in held], rows + shift, "k|")
    coverage.set(title="Training range of a layer", xlabel="dB", yticks=rows, yticklabels=networks)
    accuracy.set(title="Held-out BMDR error: mean (bar), p99 (tick)", yticks=[])
    for axes in (coverage, accuracy):
        axes.set_ylim(len(rows) - 0.4, -1.3)
        axes.legend(loc="upper right", ncols=2, frameon=False)
